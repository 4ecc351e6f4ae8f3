"""Lists of names that an array file keeps in a variable beside the series."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.formats.variables import Variables
from connectome_giss.region_labels import Labels, region_keys

# From the surest name to the least sure.
_OF_REGIONS = (
    r"(?:roi|region|parcel|node|atlas|column)s?_?(?:label|name)s?",
    r"labels?",
    r"names|regions|rois|parcels|columns",
)
_OF_PEOPLE = (r"(?:sub|subj|subject|participant)s?_?(?:ids?|names?|list)?", r"ids?")


def with_labels(table: Table, variables: Variables) -> Table:
    """Label the axis that is as long as a list of distinct names or codes among `variables`."""
    rows, columns = table.values.shape
    lists = _lists(variables, _OF_REGIONS)
    for labels in lists.values():
        if len(labels) in (rows, columns) and len(set(region_keys(labels)) - {""}) == len(labels):
            return replace(
                table,
                row_labels=labels if len(labels) == rows else None,
                column_labels=labels if len(labels) == columns else None,
            )
    if not lists:
        return table
    note = f"{min(lists)} is not one distinct label for each region, so it was not used"
    return replace(table, notes=(*table.notes, note))


def lists_of_people(variables: Variables) -> list[Labels]:
    """The lists of distinct ids that the file has."""
    lists = _lists(variables, _OF_PEOPLE).values()
    return [ids for ids in lists if len(ids) == len(set(ids) - {""}) > 1]


def as_labels(array: Any) -> Labels:
    items = np.squeeze(array)
    return tuple(map(_text, items.tolist())) if items.ndim == 1 else ()


def _lists(variables: Variables, patterns: tuple[str, ...]) -> dict[str, Labels]:
    return {
        name: as_labels(variables.read(name))
        for pattern in patterns
        for name in sorted(variables.names)
        if re.fullmatch(pattern, name.rpartition("/")[2].lower())
        and sum(length > 1 for length in variables.numbers.get(name, ())) < 2
    }


def _text(item: Any) -> str:
    if isinstance(item, np.ndarray):
        return _text(item.item()) if item.size == 1 else ""
    if isinstance(item, bytes):
        try:
            return item.decode().strip()
        except UnicodeDecodeError:
            raise ScanError(f"its label {item!r} is not UTF-8. Save the labels as that.") from None
    if isinstance(item, int | float):
        return str(int(item)) if float(item).is_integer() else ""
    return item.strip() if isinstance(item, str) else ""
