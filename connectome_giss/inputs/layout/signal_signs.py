"""What the numbers of a table show of which axis is time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats

FEWEST_FRAMES = 10
_SHORTEST_SPECTRUM = 24
_MOST_CELLS_EACH_WAY = 1024
_MOST_LINES_COMPARED = 300


class Evidence(NamedTuple):
    time_axis: int
    reason: str


def signal_axis(values: Floats) -> Evidence | None:
    """What the numbers alone show, if every sign that is clear points the same way.

    Neighbouring regions are often more alike than neighbouring frames, so plain smoothness
    counts only along an axis that is also the longer.
    """
    values = _informative_part(values)
    if min(values.shape) < 3 or max(values.shape) < FEWEST_FRAMES - 2:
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
        signs = [Evidence(longer, "the signals are smooth along the longer axis")]
    return signs[0] if len({sign.time_axis for sign in signs}) == 1 else None


def recurring_axis(tables: Sequence[Floats]) -> Evidence | None:
    """Regions correlate in one pattern in everybody; frames only by how far apart they are."""
    recurrence = [_recurrence([each.T if axis else each for each in tables]) for axis in (0, 1)]
    axis = int(recurrence[1] > recurrence[0])
    if recurrence[axis] > 0.1 + 2 * abs(recurrence[1 - axis]):
        return Evidence(axis, "the regions correlate in the same pattern in each scan")
    return None


def _recurrence(tables: list[Floats]) -> float:
    """How well the columns' correlations agree between tables, beyond what distance explains."""
    width = min(_MOST_LINES_COMPARED, *(table.shape[1] for table in tables))
    if len(tables) < 2 or width < FEWEST_FRAMES:
        return 0.0
    # The first frames of every scan may share a transient.
    first = width // 8
    i, j = np.triu_indices(width - first, 1)
    patterns = []
    for table in tables:
        scores = np.nan_to_num(table[:, first:width], posinf=0, neginf=0)
        scores = scores - scores.mean(axis=0)
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
        pattern = (scores.T @ scores)[i, j]
        pattern -= (np.bincount(j - i, pattern) / np.maximum(np.bincount(j - i), 1))[j - i]
        patterns.append(pattern / max(np.linalg.norm(pattern), 1e-300))
    return float(np.median(np.sum(np.multiply(patterns[1:], patterns[:-1]), axis=1)))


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
    """Whether the columns' levels differ by much more than a column varies.

    Read the wrong way, a strong signal that all regions share looks like that too. But it swings
    about zero, or by little about a level that all share, and it is smooth.
    """
    levels = np.median(series, axis=0)
    lowest, lower, middle, upper = np.quantile(levels, [0.02, 0.25, 0.5, 0.75])
    ratio = (upper - lower) / max(np.median(series.std(axis=0)), 1e-300)
    if lowest > 0 and upper - lower > 0.05 * middle:
        return bool(ratio > 4)
    is_smooth = np.var(np.diff(levels)) < np.var(levels)
    return bool(ratio > 30 and not is_smooth and len(series) >= FEWEST_FRAMES)
