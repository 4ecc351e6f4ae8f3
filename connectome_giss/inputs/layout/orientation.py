"""Weigh the evidence on which axis of a table is time."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from connectome_giss.inputs.formats.headers import is_ramp
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.layout.signal_signs import (
    FEWEST_FRAMES,
    Evidence,
    recurring_axis,
    signal_axis,
)
from connectome_giss.region_labels import Labels, first_position

_TIME_LABEL = re.compile(
    r"(?:t|tp|tr|time|timepoint|vol|volume|frame|scan|sample)[-_ =]?[\d.]+s?|[\d.]+ ?s|"
    r"\d+\[.*\]|[\d\-/T ]*\d:\d\d.*",
    re.I,
)
_LARGE_ATLAS = 1200


def stated_axis(table: Table) -> Evidence | None:
    """What a file says of itself, by its format or by the labels along one axis."""
    if table.time_axis is not None:
        return Evidence(table.time_axis, table.stated_by)
    rows, columns = (_label_kind(table.labels(axis)) for axis in (0, 1))
    if rows == columns:
        return None
    # Names outrank codes, which may be the numbers of the frames that were not censored.
    for kind in ("names", "codes"):
        if kind in (rows, columns):
            named = "columns" if columns == kind else "rows"
            return Evidence(int(named == "rows"), f"the {named} carry region labels")
    timed = "rows" if rows == "time" else "columns"
    # Regions can be called T1, T2 too, so clear signals outrank such labels.
    return signal_axis(table.values) or Evidence(
        int(timed == "columns"), f"the {timed} carry times"
    )


@lru_cache(maxsize=64)
def _label_kind(labels: Labels | None) -> str | None:
    if labels is None or first_position(labels) is not None:
        return None
    if all(_TIME_LABEL.fullmatch(label) for label in labels):
        return "time"
    try:
        numbers = np.array([label.lstrip("VX") for label in labels], dtype=np.float64)
    except ValueError:
        return "names"
    if np.any(numbers != np.round(numbers)):
        return "time"
    # Even steps could be a clock, frames after the first few, or an atlas's codes.
    return None if is_ramp(numbers) else "codes"


def cohort_axis(tables: Sequence[Table]) -> Evidence | None:
    """The orientation of tables that do not state theirs, or None where the evidence is weak."""
    signs = [sign for table in tables if (sign := signal_axis(table.values))]
    votes = Counter(sign.time_axis for sign in signs)
    shapes = [table.values.shape for table in tables]
    shared, possible = _shared_axis(shapes), _only_possible_axis(shapes)
    recurring = recurring_axis([table.values for table in tables])
    if votes:
        axis, count = votes.most_common(1)[0]
        reason = next(sign.reason for sign in signs if sign.time_axis == axis)
        if shared and shared.time_axis == axis:
            return Evidence(axis, f"{shared.reason}, and {reason}")
        # One odd file makes time look like the shared axis; many different lengths do not.
        contradicted = shared and len({shape[shared.time_axis] for shape in shapes}) > 3
        if 2 * count >= len(tables):
            is_doubted = contradicted or (recurring and recurring.time_axis != axis)
            return None if is_doubted else Evidence(axis, reason)
    if shared and _lengths_really_vary(shapes, shared.time_axis):
        return shared
    weaker = [evidence for evidence in (recurring, possible) if evidence]
    return weaker[0] if len({evidence.time_axis for evidence in weaker}) == 1 else None


def _only_possible_axis(shapes: Sequence[tuple[int, ...]]) -> Evidence | None:
    """A handful of lines beside many times as many is too few to be the frames.

    A lone scan may have been cut that short, though, if the long axis is the size of an atlas.
    """
    for axis in (0, 1):
        few, many = max(shape[1 - axis] for shape in shapes), min(shape[axis] for shape in shapes)
        if few < FEWEST_FRAMES and many >= (15 * few if shapes[1:] else _LARGE_ATLAS):
            return Evidence(axis, "the other axis is too short to be time")
    return None


def _shared_axis(shapes: Sequence[tuple[int, ...]]) -> Evidence | None:
    commonest = [Counter(shape[axis] for shape in shapes).most_common(1)[0] for axis in (0, 1)]
    for axis in (0, 1):
        regions, count = commonest[1 - axis]
        lengths = {shape[axis] for shape in shapes if shape[1 - axis] == regions}
        if count >= 0.75 * len(shapes) and count > commonest[axis][1] and len(lengths) > 1:
            kind = ("columns", "rows")[axis]
            return Evidence(axis, f"the scans share {regions} {kind} and differ in length")
    return None


def _lengths_really_vary(shapes: Sequence[tuple[int, ...]], time_axis: int) -> bool:
    """Whether the varying axis is time, and not regions of which some scans lost a few."""
    lengths = {shape[time_axis] for shape in shapes}
    regions = Counter(shape[1 - time_axis] for shape in shapes).most_common(1)[0][0]
    spread = max(lengths) - min(lengths)
    return min(lengths) > regions or (len(lengths) > 2 and spread > max(4, max(lengths) / 10))
