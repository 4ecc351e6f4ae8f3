"""One column's active indices, as a Cholesky factor L of A[active, active].

With gains y = inv(L) c[active], the solution on the first k indices is b = inv(L') y[:k]. Admitting
an index adds a row to L and a gain, so going back to an earlier step is only a smaller k.
"""

from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.compiling import inner, shared
from connectome_giss.solvers.simd import (
    LANES,
    aligned_empty,
    larger,
    load,
    load_wide,
    magnitude,
    peek,
    splat,
    splat_wide,
    store,
)


class ActiveSet(NamedTuple):
    """Working memory, of which the first k entries or rows are in use."""

    region: Ints
    time: Floats  # When each was admitted.
    gain: Floats
    factor: Floats  # L, row after row, with the reciprocals of its diagonal
    b: Floats  # (indices, LANES): as many solutions side by side


def new_active_set(p: int) -> ActiveSet:
    time, gain = np.empty((2, p))
    factor = np.empty(p * (p + 1) // 2)
    return ActiveSet(np.empty(p, np.int64), time, gain, factor, aligned_empty(p, LANES))


@inner
def row_start(m: int) -> int:
    return m * (m + 1) >> 1


@inner
def ask_for(lane: int, count: int, k: int, active: ActiveSet) -> None:
    """Have `solve` give, in this lane, the solution on the first `count` of k indices."""
    for m in range(k):
        store(active.b, m * LANES + lane, peek(active.gain, m) if m < count else 0.0)


@inner
def ask_for_all(k: int, active: ActiveSet) -> None:
    for m in range(k):
        store(active.b, m * LANES, splat(peek(active.gain, m)))


@inner
def ask_for_means(k: int, ends: Ints, intervals: Floats, active: ActiveSet) -> None:
    """The same for b's mean over each of the stretches of time that follow k admissions."""
    last = ends[-1] - 1
    ask_for_all(last, active)
    for lane, end in enumerate(ends):
        for m in range(k, last):
            share = (
                (active.time[end - 1] - active.time[m]) / intervals[lane] if m < end - 1 else 0.0
            )
            store(active.b, m * LANES + lane, share * peek(active.gain, m))
        k = end


@shared
def solve(factor: Floats, b: Floats, k: int) -> None:
    """Replace b with inv(L') b. Taking four rows at a time changes no bit."""
    while k:
        low = max(k - 4, 0)
        for row in range(k - 1, low - 1, -1):
            x = load(b, row * LANES) * splat(peek(factor, row_start(row) + row))
            store(b, row * LANES, x)
            for m in range(low, row):
                store(b, m * LANES, _minus(load(b, m * LANES), factor, row_start(row) + m, x))
        if low:
            r0, r1, r2, r3 = (
                row_start(low),
                row_start(low + 1),
                row_start(low + 2),
                row_start(k - 1),
            )
            x0, x1 = load(b, low * LANES), load(b, (low + 1) * LANES)
            x2, x3 = load(b, (low + 2) * LANES), load(b, (low + 3) * LANES)
            for m in range(low):
                rest = _minus(_minus(load(b, m * LANES), factor, r3 + m, x3), factor, r2 + m, x2)
                store(b, m * LANES, _minus(_minus(rest, factor, r1 + m, x1), factor, r0 + m, x0))
        k = low


@inner
def _minus(rest: Floats, factor: Floats, at: int, x: Floats) -> Floats:
    return rest - splat(peek(factor, at)) * x


@inner
def largest_entries(deviation: Floats, k: int, active: ActiveSet, out: Floats) -> None:
    """max|b| of each lane, with each entry scaled by its region's standard deviation."""
    size = splat(0.0)
    for m in range(k):
        entries = magnitude(load(active.b, m * LANES))
        size = larger(size, entries * splat(peek(deviation, peek(active.region, m))))
    store(out, 0, size)


@inner
def minus_active_rows(
    start: Floats, matrix: Floats, at: int, k: int, lane: int, active: ActiveSet
) -> Floats:
    """start - (b' matrix[active])[at : at + WIDE], with the b of this lane."""
    for m in range(k):
        row = load_wide(matrix, peek(active.region, m) * matrix.shape[1] + at)
        start = start - splat_wide(peek(active.b, m * LANES + lane)) * row
    return start
