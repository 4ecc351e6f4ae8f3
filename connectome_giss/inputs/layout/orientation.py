"""Weigh the evidence on which axis of a table is time."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.inputs.formats.headers import is_ramp
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.region_labels import Labels, first_position

_TIME_LABEL = re.compile(
    r"(?:t|tp|tr|time|timepoint|vol|volume|frame|scan|sample)[-_ =]?[\d.]+s?|[\d.]+ ?s|"
    r"\d+\[.*\]|[\d\-/T ]*\d:\d\d.*",
    re.I,
)
_SHORTEST_AXIS = 8
_SHORTEST_SPECTRUM = 24
_MOST_CELLS_EACH_WAY = 1024


class Evidence(NamedTuple):
    time_axis: int
    reason: str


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


def signal_axis(values: Floats) -> Evidence | None:
    """What the numbers alone show, if every sign that is clear points the same way.

    Neighbouring regions are often more alike than neighbouring frames, so plain smoothness
    counts only along an axis that is also the longer.
    """
    values = _informative_part(values)
    if min(values.shape) < 3 or max(values.shape) < _SHORTEST_AXIS:
        return None
    views = (values, values.T)
    signs = [
        Evidence(axis, reason)
        for test, reason in (
            (_is_band_limited, "the signals are low-pass filtered along that axis"),
            (_is_centred, "each region has a mean of zero"),
            (_has_baselines, "each region keeps a baseline of its own"),
        )
        for axis in (0, 1)
        if test(views[axis]) and not test(views[1 - axis])
    ]
    longer = int(values.shape[1] > values.shape[0])
    along, across = _smoothness(views[longer]), _smoothness(views[1 - longer])
    needed = 0.5 if max(values.shape) >= 2 * min(values.shape) else 0.7
    if not signs and values.shape[0] != values.shape[1] and along >= max(needed, across + 0.3):
        return Evidence(longer, "the signals are smooth along the longer axis")
    return signs[0] if len({sign.time_axis for sign in signs}) == 1 else None


def _informative_part(values: Floats) -> Floats:
    """A table without its missing and constant lines."""
    for _ in range(2):
        lowest, highest = (f.reduce(values, axis=1) for f in (np.fmin, np.fmax))
        values = values[highest > lowest].T
        if not values.size:
            return values
    values = values[np.isfinite(values).all(axis=1)]
    return values / np.abs(values).max() if values.size else values


def _standardised(series: Floats) -> Floats:
    series = series[:_MOST_CELLS_EACH_WAY, :_MOST_CELLS_EACH_WAY]
    series = series - series.mean(axis=0)
    series = series - series.mean(axis=1, keepdims=True)
    return series / np.maximum(series.std(axis=0), 1e-300)


def _smoothness(series: Floats) -> float:
    """The correlation of neighbours along the first axis."""
    scores = _standardised(series)
    return float(np.mean(scores[1:] * scores[:-1]))


def _is_band_limited(series: Floats) -> bool:
    if len(series) < _SHORTEST_SPECTRUM:
        return False
    scores = _standardised(series)
    spectrum = np.fft.rfft(scores * np.hanning(len(scores))[:, None], axis=0)
    power = np.mean(np.abs(spectrum) ** 2, axis=1)
    return bool(power[-len(power) // 5 :].mean() < 0.015 * power.mean())


def _is_centred(series: Floats) -> bool:
    """Whether the means are far nearer zero than chance would leave them."""
    offsets = np.abs(series.mean(axis=0)) / np.maximum(series.std(axis=0), 1e-300)
    return bool(np.quantile(offsets, 0.9) < 0.01 / np.sqrt(len(series)))


def _has_baselines(series: Floats) -> bool:
    """Whether the columns' levels differ by much more than a column varies."""
    levels = np.median(series, axis=0)
    lower, upper = np.quantile(levels, [0.25, 0.75])
    return bool(upper - lower > 4 * np.median(series.std(axis=0)))


def cohort_axis(tables: Sequence[Table]) -> Evidence | None:
    """The orientation of tables that do not state theirs, or None where the evidence is weak."""
    signs = [sign for table in tables if (sign := signal_axis(table.values))]
    votes = Counter(sign.time_axis for sign in signs)
    shapes = [table.values.shape for table in tables]
    shared = _shared_axis(shapes)
    if votes:
        axis, count = votes.most_common(1)[0]
        reason = next(sign.reason for sign in signs if sign.time_axis == axis)
        if shared and shared.time_axis == axis:
            return Evidence(axis, f"{shared.reason}, and {reason}")
        # One odd file makes time look like the shared axis; many different lengths do not.
        contradicted = shared and len({shape[shared.time_axis] for shape in shapes}) > 3
        if 2 * count >= len(tables) and not contradicted:
            return Evidence(axis, reason)
        if shared and 2 * count >= len(tables):
            return None
    return shared if shared and _lengths_really_vary(shapes, shared.time_axis) else None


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
