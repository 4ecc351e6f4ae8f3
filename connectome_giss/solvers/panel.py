"""The panel: the indices that are followed exactly, step by step, and so can be admitted.

For each it holds inv(L) A[active, index], from which its slope, dual and pivot follow. These have
the same bits whenever the index joined, so the choice of the panel changes only the speed.
"""

import math
from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.active_set import ActiveSet, row_start
from connectome_giss.solvers.compiling import inner, shared
from connectome_giss.solvers.simd import (
    TILE,
    WIDE,
    aligned_empty,
    larger,
    largest,
    load_tile,
    load_wide,
    lowest_bit,
    magnitude,
    padded,
    peek,
    reached,
    smaller,
    smallest,
    splat_tile,
    splat_wide,
    store,
    with_sign,
)

AT_BOUND = 1 - 1e-10
# An index is a combination of the active ones when less than this share of it is new.
DEPENDENT = 1e-13


class Panel(NamedTuple):
    """Working memory, with a lane for each index. Its first `count` lanes are in use."""

    index: Ints
    slope: Floats
    dual: Floats  # NaN in a lane that is empty, or whose index cannot arrive again
    pivot: Floats
    projection: Floats  # (strips of WIDE lanes, active indices, WIDE)


def new_panel(p: int, lanes: int) -> Panel:
    width = padded(lanes, WIDE)
    # An odd number of rows keeps the strips from competing for the same cache sets.
    projection = aligned_empty(width // WIDE, (p + 4) | 1, WIDE)
    return Panel._make([np.zeros(width, np.int64), *aligned_empty(3, width), projection])


@shared
def fill(
    gram: Floats, target: Floats, count: int, k: int, time: float, active: ActiveSet, panel: Panel
) -> None:
    """Bring the panel's indices up to date with k active ones, at this time."""
    for lane in range((count + WIDE - 1) & -WIDE):
        is_used = lane < count
        j = peek(panel.index, lane) if is_used else len(gram)  # Rows are padded with zeros.
        store(panel.index, lane, j)
        store(panel.slope, lane, peek(target, j) if is_used else 0.0)
        store(panel.dual, lane, time * peek(target, j) if is_used else np.nan)
        store(panel.pivot, lane, peek(gram, j * gram.shape[1] + j) if is_used else 0.0)
    for at in range(0, count, WIDE):
        strip = at * panel.projection.shape[1]
        for m in range(k):
            _gather(gram, peek(active.index, m), at, panel, strip + m * WIDE)
        for tile in range(strip, strip + min(count - at, WIDE), TILE):
            _substitute(active.factor, k, panel.projection, tile)
        slope, dual = load_wide(panel.slope, at), load_wide(panel.dual, at)
        pivot = load_wide(panel.pivot, at)
        for m in range(k):
            row, gain = load_wide(panel.projection, strip + m * WIDE), peek(active.gain, m)
            slope, pivot = slope - splat_wide(gain) * row, pivot - row * row
            dual = dual - splat_wide(gain * (time - peek(active.time, m))) * row
        store(panel.slope, at, slope)
        store(panel.dual, at, dual)
        store(panel.pivot, at, pivot)


@inner
def _gather(gram: Floats, j: int, at: int, panel: Panel, to: int) -> None:
    for lane in range(WIDE):
        entry = peek(gram, j * gram.shape[1] + peek(panel.index, at + lane))
        store(panel.projection, to + lane, entry)


@inner
def _substitute(factor: Floats, k: int, rows: Floats, tile: int) -> None:
    """Replace a tile's lanes with inv(L) times them. Taking four rows at a time changes no bit."""
    for first in range(0, k, 4):
        at, end = tile + first * WIDE, min(first + 4, k)
        r0, r1 = row_start(first), row_start(min(first + 1, k - 1))
        r2, r3 = row_start(min(first + 2, k - 1)), row_start(end - 1)
        y0, y1 = load_tile(rows, at), load_tile(rows, at + WIDE)
        y2, y3 = load_tile(rows, at + 2 * WIDE), load_tile(rows, at + 3 * WIDE)
        for m in range(first):
            row = load_tile(rows, tile + m * WIDE)
            y0 = y0 - splat_tile(peek(factor, r0 + m)) * row
            y1 = y1 - splat_tile(peek(factor, r1 + m)) * row
            y2 = y2 - splat_tile(peek(factor, r2 + m)) * row
            y3 = y3 - splat_tile(peek(factor, r3 + m)) * row
        store(rows, at, y0)
        store(rows, at + WIDE, y1)
        store(rows, at + 2 * WIDE, y2)
        store(rows, at + 3 * WIDE, y3)
        for new in range(first, end):
            y, start = load_tile(rows, tile + new * WIDE), row_start(new)
            for m in range(first, new):
                y = y - splat_tile(peek(factor, start + m)) * load_tile(rows, tile + m * WIDE)
            store(rows, tile + new * WIDE, y * splat_tile(peek(factor, start + new)))


@shared
def admit(
    gram: Floats, lane: int, count: int, k: int, time: float, active: ActiveSet, panel: Panel
) -> bool:
    """Make this lane's index active index number k, unless it depends on the others."""
    j, pivot, rows = peek(panel.index, lane), peek(panel.pivot, lane), panel.projection
    store(panel.dual, lane, np.nan)
    if not pivot > DEPENDENT * peek(gram, j * gram.shape[1] + j):
        return False
    inverse, start = 1 / math.sqrt(pivot), row_start(k)
    gain = peek(panel.slope, lane) * inverse
    own = (lane & -WIDE) * rows.shape[1] + (lane & WIDE - 1)
    for m in range(k):
        store(active.factor, start + m, peek(rows, own + m * WIDE))
    store(active.factor, start + k, inverse)
    active.index[k], active.time[k], active.gain[k] = j, time, gain
    for at in range(0, count, WIDE):
        strip = at * rows.shape[1]
        if count == len(gram) > WIDE:  # It holds every index, in order.
            row = load_wide(gram, j * gram.shape[1] + at)
        else:
            _gather(gram, j, at, panel, strip + k * WIDE)
            row = load_wide(rows, strip + k * WIDE)
        for m in range(k):
            overlap = splat_wide(peek(active.factor, start + m))
            row = row - overlap * load_wide(rows, strip + m * WIDE)
        row = row * splat_wide(inverse)
        store(rows, strip + k * WIDE, row)
        store(panel.slope, at, load_wide(panel.slope, at) - splat_wide(gain) * row)
        store(panel.pivot, at, load_wide(panel.pivot, at) - row * row)
    return True


@inner
def least_wait(slope: Floats, dual: Floats, count: int) -> tuple[float, float]:
    """The wait until a dual reaches 1 or -1, and max|slope|."""
    least, steepest = splat_wide(np.inf), splat_wide(0.0)
    for at in range(0, count, WIDE):
        g = load_wide(slope, at)
        wait = (with_sign(splat_wide(1.0), g) - load_wide(dual, at)) / g
        least, steepest = smaller(least, wait), larger(steepest, magnitude(g))
    return max(smallest(least), 0.0), largest(steepest)


@inner
def move(slope: Floats, dual: Floats, count: int, interval: float, arrivals: Ints) -> int:
    """Let the duals run for an interval. Lists those at their bound, and returns how many."""
    found = 0
    for at in range(0, count, WIDE):
        q = load_wide(dual, at) + splat_wide(interval) * load_wide(slope, at)
        store(dual, at, q)
        arrived = reached(magnitude(q), splat_wide(AT_BOUND))
        while arrived:
            store(arrivals, found, at + lowest_bit(arrived))
            arrived &= arrived - 1
            found += 1
    return found
