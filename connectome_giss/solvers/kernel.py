"""The GISS flow for a block of columns.

Both flows minimise b'Ab / 2 - c'b over the active indices, so their slope is g = c - Ab. The
paper's has A = SS and c = Se; the whitened one has A = S and c = e. A step takes at most one pass
over the active rows of A, however many indices it admits.
"""

from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.active_set import ActiveSet, admit, largest_entry
from connectome_giss.solvers.compiling import compiled, inner
from connectome_giss.solvers.simd import (
    WIDE,
    larger,
    largest,
    load_wide,
    lowest_bit,
    magnitude,
    peek,
    reached,
    splat_wide,
    store,
)
from connectome_giss.solvers.slopes import Slopes, find_slopes, least_wait, minus_active_rows
from connectome_giss.solvers.system import System

AT_BOUND = 1 - 1e-10
# Past this size, in standard units, entries amplify the input's rounding and no longer its signal.
LARGEST_ENTRY = 1e5
# Anything this small beside a column's largest entry is rounding error.
ROUNDING = 1e-13


class Goal(NamedTuple):
    columns: Ints
    lams: Floats  # Falling.
    rho: float
    watch_below: float  # Levels above this need not be exact.


class Progress(NamedTuple):
    """How far each column has come. An active index has a NaN dual."""

    dual: Floats  # q: a row per column, or one row for all if they will not be resumed
    time: Floats  # t
    least_residual: Floats
    stalled: Ints  # 1 once the column can go no further.


class Admissions(NamedTuple):
    """The active indices in the order they came, column after column."""

    start: Ints  # Where each column's begin, and then where the last column's end.
    region: Ints
    step: Ints
    level: Floats  # The index is in the answer for every lam below this.


class Answers(NamedTuple):
    """The solution at each lam."""

    values: Floats  # (admissions, lams)
    residual: Floats  # (columns, lams)
    steps: Ints  # (columns, lams)


class Scratch(NamedTuple):
    active: ActiveSet
    slopes: Slopes
    unit: Floats  # e


@compiled
def run_columns(
    system: System,
    goal: Goal,
    first: int,
    end: int,
    earlier: Admissions,
    progress: Progress,
    out: Admissions,
    answers: Answers,
    scratch: Scratch,
) -> int:
    """Carry each column from number `first` up to `end`, from `earlier` to the last lam.

    Returns how many columns are done, which is fewer than `end` when `out` is full.
    """
    unit, target = scratch.unit, scratch.slopes.target
    for slot in range(first, end):
        if out.start[slot] + len(system.deviation) > len(out.region):
            return slot
        column = goal.columns[slot]
        unit[column] = 1.0
        for j in range(len(target)):
            target[j] = unit[j] if system.whiten else system.covariance[column, j]
        k = _resume(system, slot, earlier, out, scratch)
        k = _advance(system, goal, slot, k, progress, out, scratch)
        out.start[slot + 1] = out.start[slot] + k
        least = progress.least_residual[slot]
        _write_answers(system, goal, slot, least, out, answers, scratch.active)
        unit[column] = 0.0
    return end


@inner
def _resume(
    system: System, slot: int, earlier: Admissions, out: Admissions, scratch: Scratch
) -> int:
    """Admit again the indices already found, which takes no pass over A."""
    source, begin = earlier.start[slot], out.start[slot]
    count = earlier.start[slot + 1] - source
    for k in range(count):
        j = out.region[begin + k] = earlier.region[source + k]
        out.step[begin + k] = earlier.step[source + k]
        out.level[begin + k] = earlier.level[source + k]
        admit(system, scratch.slopes.target[j], j, k, scratch.active)
    return count


@inner
def _advance(
    system: System,
    goal: Goal,
    slot: int,
    k: int,
    progress: Progress,
    out: Admissions,
    scratch: Scratch,
) -> int:
    """Algorithm 1's loop. Returns the number of active indices."""
    column, lam, begin = goal.columns[slot], goal.lams[-1], out.start[slot]
    active, slopes, width = scratch.active, scratch.slopes, len(scratch.unit)
    dual, dual_at = progress.dual, slot % len(progress.dual) * width
    time, least = progress.time[slot], progress.least_residual[slot]
    step = first_step = out.step[begin + k - 1] if k else 0
    found_from = found_to = k  # The slopes at hand are those for so many active indices.
    if k == 0:
        for j in range(width):
            store(dual, dual_at + j, 0.0 if j < len(system.deviation) else np.nan)
    while least > lam and not progress.stalled[slot]:
        size = largest_entry(k, active) * system.deviation[column]
        if not size <= LARGEST_ENTRY:
            break
        if k >= found_to:
            may_guess = goal.rho == 1 and step > first_step
            found_from, found_to = k, k + find_slopes(system, k, may_guess, active, slopes)
        which = k - found_from
        wait, residual = least_wait(which, dual, dual_at, slopes)
        if not system.whiten:
            residual = _paper_residual(system, column, k, goal.watch_below, scratch)
        least = min(least, residual)
        if least <= lam or residual <= ROUNDING * size or wait == np.inf:
            break

        interval = goal.rho * wait + (goal.rho - 1) * time if step else wait
        time += interval
        step += 1
        before = k
        for at in range(0, width, WIDE):
            g = load_wide(slopes.found, which * width + at)
            q = load_wide(dual, dual_at + at) + splat_wide(interval) * g
            store(dual, dual_at + at, q)
            arrived = reached(magnitude(q), splat_wide(AT_BOUND))
            while arrived:
                j = at + lowest_bit(arrived)
                arrived &= arrived - 1
                store(dual, dual_at + j, np.nan)
                store(slopes.waits, j, np.nan)
                guessed = k + 1 < found_to and active.rows[k] == j * system.gram.shape[1]
                if not guessed:
                    found_to = k
                if guessed or admit(system, slopes.target[j], j, k, active):
                    out.region[begin + k], out.step[begin + k] = j, step
                    out.level[begin + k] = least
                    k += 1
        if k == before:  # The slope pointed out of the range of S.
            break
    progress.time[slot], progress.least_residual[slot] = time, least
    if least > lam:
        progress.stalled[slot] = 1
    return k


@inner
def _paper_residual(
    system: System, column: int, k: int, watch_below: float, scratch: Scratch
) -> float:
    """max|e - Sb|, or infinity where the column's own entry shows that it is still too large."""
    active, own = scratch.active, 1.0
    for m in range(k):
        own -= active.b[k, m] * peek(system.covariance, peek(active.rows, m) + column)
    if own > watch_below:
        return np.inf
    residual = splat_wide(0.0)
    for at in range(0, len(scratch.unit), WIDE):
        r = minus_active_rows(scratch.unit, system.covariance, at, k, active)
        residual = larger(residual, magnitude(r))
    return largest(residual)


@inner
def _write_answers(
    system: System,
    goal: Goal,
    slot: int,
    least: float,
    out: Admissions,
    answers: Answers,
    active: ActiveSet,
) -> None:
    """Copy out b as it was on passing each lam. A stalled column gives its best."""
    begin, end = out.start[slot], out.start[slot + 1]
    k, count = 0, len(goal.lams)
    for which in range(count):
        while begin + k < end and out.level[begin + k] > max(goal.lams[which], least):
            k += 1
        dust = ROUNDING * largest_entry(k, active)  # Left where later steps cancelled an entry.
        for m in range(end - begin):
            entry = peek(active.b, k * active.b.shape[1] + m)
            kept = abs(entry) * peek(active.deviations, m) > dust
            store(
                answers.values, (begin + m) * count + which, entry / system.scale if kept else 0.0
            )
        answers.residual[slot, which] = out.level[begin + k] if begin + k < end else least
        answers.steps[slot, which] = out.step[begin + k - 1] if k else 0
