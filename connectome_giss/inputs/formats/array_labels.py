"""Region labels that an array file keeps in a variable beside the series."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.region_labels import Labels, region_keys

# From the surest name to the least sure.
_NAMES = (
    r"(?:roi|region|parcel|node|atlas|column)s?_?(?:label|name)s?",
    r"labels?",
    r"names|regions|rois|parcels|columns",
)


def names_labels(variable: str) -> bool:
    """Whether a variable's name says that it may hold region labels."""
    return _rank(variable) < len(_NAMES)


def _rank(variable: str) -> int:
    name = variable.rpartition("/")[2].lower()
    return next((k for k, each in enumerate(_NAMES) if re.fullmatch(each, name)), len(_NAMES))


def with_labels(table: Table, variables: Mapping[str, Any]) -> Table:
    """Label the axis that is as long as a list of distinct names or codes among `variables`."""
    rows, columns = table.values.shape
    for name in sorted(variables, key=lambda name: (_rank(name), name)):
        labels = _as_labels(variables[name])
        if len(labels) in (rows, columns) and len(set(region_keys(labels)) - {""}) == len(labels):
            return replace(
                table,
                row_labels=labels if len(labels) == rows else None,
                column_labels=labels if len(labels) == columns else None,
            )
    if not variables:
        return table
    note = f"{min(variables)} is not one distinct label for each region, so it was not used"
    return replace(table, notes=(*table.notes, note))


def _as_labels(array: Any) -> Labels:
    items = np.squeeze(array)
    return tuple(map(_text, items.tolist())) if items.ndim == 1 else ()


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace").strip()
    if isinstance(item, int | float):
        return str(int(item)) if float(item).is_integer() else ""
    return item.strip() if isinstance(item, str) else ""
