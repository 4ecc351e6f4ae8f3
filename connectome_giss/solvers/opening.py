"""A column's first steps, with every index followed exactly, as the panel follows its own.

That is the quickest way while the active indices are few, and the slopes turn too much for leaps.
"""

import math

import numpy as np

from connectome_giss.solvers.active_set import row_start
from connectome_giss.solvers.compiling import ZERO, inner
from connectome_giss.solvers.panel import least_wait, move
from connectome_giss.solvers.records import (
    LARGEST_ENTRY,
    ROUNDING,
    Admissions,
    Column,
    Scratch,
    State,
    record,
)
from connectome_giss.solvers.simd import WIDE, load_wide, peek, splat_wide, store
from connectome_giss.solvers.steps import own_residual
from connectome_giss.solvers.system import System

# An index that is less new than this can make b large, and only the other steps watch b.
CLEARLY_NEW = 1e-3


@inner
def open_column(system: System, column: Column, out: Admissions, scratch: Scratch) -> State:
    """Admit one index at a time, up to the first step whose residual may matter."""
    slope, dual, active, p = scratch.slope, scratch.dual, scratch.active, len(system.gram)
    for at in range(0, p, WIDE):
        store(slope, at, load_wide(scratch.target, at))
        store(dual, at, splat_wide(0.0))
    for j in range(p):
        store(scratch.pivot, j, peek(system.gram, j * system.gram.shape[1] + j))
    k, time, watch = ZERO, 0.0, min(1.0, column.watch_below) + ROUNDING * LARGEST_ENTRY
    while k < len(scratch.projection):
        wait, steepest = least_wait(slope, dual, p)
        is_watched = (steepest if system.whiten else own_residual(k, active)) <= watch
        if is_watched or wait == np.inf or move(slope, dual, p, wait, scratch.arrivals) != 1:
            break
        j = peek(scratch.arrivals, 0)
        if not _admit(system, j, k, time + wait, scratch):
            break
        dual[j] = column.dual[j] = np.nan
        record(column.begin, k, k + 1, 1.0, active, out)
        k, time = k + 1, time + wait
    return State(k, time, 1.0, 0.0)


@inner
def _admit(system: System, j: int, k: int, time: float, scratch: Scratch) -> bool:
    """The sums are the panel's, in its order, so the factor has the same bits."""
    gram, rows, active = system.gram, scratch.projection, scratch.active
    start, width, pivot = row_start(k), rows.shape[1], peek(scratch.pivot, j)
    if not pivot > CLEARLY_NEW * peek(gram, j * gram.shape[1] + j):
        return False
    for m in range(k):
        store(active.factor, start + m, peek(rows, m * width + j))
    inverse = 1 / math.sqrt(pivot)
    gain = peek(scratch.slope, j) * inverse
    for at in range(0, width, WIDE):
        explained = splat_wide(0.0)
        for m in range(k):
            overlaps = splat_wide(peek(active.factor, start + m))
            explained = explained + overlaps * load_wide(rows, m * width + at)
        row = (load_wide(gram, j * gram.shape[1] + at) - explained) * splat_wide(inverse)
        store(rows, k * width + at, row)
        store(scratch.slope, at, load_wide(scratch.slope, at) - splat_wide(gain) * row)
        store(scratch.pivot, at, load_wide(scratch.pivot, at) - row * row)
    store(active.factor, start + k, inverse)
    active.region[k], active.time[k], active.gain[k] = j, time, gain
    return True
