"""Which axis of a 3-D array counts scans: the one along which the signals are unrelated."""

from itertools import permutations
from typing import Any

import numpy as np

_MOST_OF_AN_AXIS = 200
_FEWEST_FRAMES = 30
_RELATED, _MARGIN = 0.2, 2.5


def scan_axis(array: Any) -> int | None:
    """None unless every plausible reading of the axes agrees on it."""
    corner = np.nan_to_num(array[(slice(_MOST_OF_AN_AXIS),) * 3].astype(np.float64))
    for axis in range(3):
        corner -= corner.mean(axis=axis, keepdims=True)
    # Roots keep one scan on a large scale from deciding for all.
    likeness = [_likeness(np.sign(corner) * np.abs(corner) ** 0.5, axis) for axis in range(3)]
    related = [value > max(_RELATED, _MARGIN * min(likeness)) for value in likeness]
    readings = {
        scans
        for scans, time, _ in permutations(range(3))
        if not related[scans] and array.shape[time] >= _FEWEST_FRAMES
    }
    return readings.pop() if len(readings) == 1 and any(related) else None


def _likeness(centred: Any, axis: int) -> float:
    """How much a typical slice correlates with the slice that is most like it."""
    slices = np.moveaxis(centred, axis, 0).reshape(centred.shape[axis], -1)
    slices = slices / np.maximum(np.linalg.norm(slices, axis=1, keepdims=True), 1e-300)
    # Centring alone makes n slices correlate by -1 / (n - 1).
    correlation = slices @ slices.T + 1 / (len(slices) - 1)
    np.fill_diagonal(correlation, 0)
    return float(np.median(correlation.max(axis=1)))
