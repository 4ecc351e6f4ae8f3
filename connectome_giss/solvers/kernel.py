"""The GISS flow for a block of columns.

Both flows minimise b'Ab / 2 - c'b over the active indices, so their slope is g = c - Ab. The
paper's has A = SS and c = Se; the whitened one has A = S and c = e.

A plain step takes a pass over the active rows of A, and can admit any number of indices. A leap is
several steps of one index each, taken on the panel and then checked against all other indices.
"""

from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.active_set import (
    ActiveSet,
    ask_for,
    ask_for_steps,
    largest_entries,
    minus_active_rows,
    solve,
)
from connectome_giss.solvers.compiling import compiled, inner, shared
from connectome_giss.solvers.lookout import (
    SINGLE_ROUNDING,
    Lookout,
    choose_panel,
    exact_steepest,
    find_slopes,
    follow,
    look_ahead,
)
from connectome_giss.solvers.panel import Panel, admit, fill, least_wait, move
from connectome_giss.solvers.simd import (
    LANES,
    WIDE,
    larger,
    largest,
    load_wide,
    magnitude,
    peek,
    splat_wide,
    store,
)
from connectome_giss.solvers.system import System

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
    """How far each column has come."""

    # q in single precision, and NaN for an index that has arrived. A row per column, or one row
    # for all if they will not be resumed.
    dual: Floats
    time: Floats  # t
    least_residual: Floats
    stalled: Ints  # 1 once the column can go no further.


class Admissions(NamedTuple):
    """The active indices in the order they came, column after column."""

    start: Ints  # Where each column's begin, and then where the last column's end.
    region: Ints
    step: Ints
    time: Floats
    level: Floats  # The index is in the answer for every lam below this.


class Answers(NamedTuple):
    """The solution at each lam."""

    values: Floats  # (admissions, lams)
    residual: Floats  # (columns, lams)
    steps: Ints  # (columns, lams)


class Scratch(NamedTuple):
    active: ActiveSet
    panel: Panel
    lookout: Lookout
    unit: Floats  # e
    target: Floats  # c
    slope: Floats  # g, in a plain step
    dual: Floats  # q, likewise
    arrivals: Ints
    # For each step of a leap: its interval, the panel's max|g| before it, and max|b|.
    intervals: Floats
    steepest: Floats
    sizes: Floats


class _State(NamedTuple):
    """Where a column is."""

    k: int  # Active indices.
    time: float
    least: float  # The least residual so far.
    drift: float  # How far the single-precision duals may be off.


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
    unit, target, p = scratch.unit, scratch.target, len(system.gram)
    for slot in range(first, end):
        if out.start[slot] + p > len(out.region):
            return slot
        column, dual = goal.columns[slot], progress.dual[slot % len(progress.dual)]
        unit[column] = 1.0
        for j in range(p):
            target[j] = unit[j] if system.whiten else system.covariance[column, j]
            scratch.lookout.target[j] = target[j]
        k = _resume(system, slot, earlier, out, scratch)
        if k == 0:
            for j in range(len(dual)):
                dual[j] = 0.0 if j < p else np.nan
        state = _State(k, progress.time[slot], progress.least_residual[slot], 0.0)
        if not progress.stalled[slot]:
            state = _advance(system, goal, slot, state, dual, out, scratch)
        progress.time[slot], progress.least_residual[slot] = state.time, state.least
        progress.stalled[slot] |= state.least > goal.lams[-1]
        out.start[slot + 1] = out.start[slot] + state.k
        _write_answers(system, goal, slot, state.least, out, answers, scratch)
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
        scratch.arrivals[k] = earlier.region[source + k]
    _admit_arrivals(system, count, np.int64(0), 0.0, scratch)
    for k in range(count):
        scratch.active.time[k] = earlier.time[source + k]
        _record(begin, k, earlier.step[source + k], earlier.level[source + k], scratch.active, out)
    return count


@inner
def _advance(
    system: System,
    goal: Goal,
    slot: int,
    state: _State,
    dual: Floats,
    out: Admissions,
    scratch: Scratch,
) -> _State:
    """Algorithm 1's loop."""
    going, plain_steps, patience = True, 1, 1
    while going and state.least > goal.lams[-1]:
        before = state.k
        if plain_steps or goal.rho > 1:
            state, going = _step(system, goal, slot, state, dual, out, scratch)
            plain_steps -= 1
        else:
            state = _leaps(system, goal, slot, state, dual, out, scratch)
            # Where ties or rounding errors keep stopping the leaps, they are tried ever less often.
            plain_steps = patience = 1 if state.k > before + 1 else 2 * patience
    return state


@inner
def _step(
    system: System,
    goal: Goal,
    slot: int,
    state: _State,
    dual: Floats,
    out: Admissions,
    scratch: Scratch,
) -> tuple[_State, bool]:
    """One plain step. Also returns whether another can follow."""
    k, time, least, _ = state
    column, begin, active, p = goal.columns[slot], out.start[slot], scratch.active, len(system.gram)
    _find_slope_and_dual(system, k, time, dual, scratch)
    size = scratch.sizes[0] * system.deviation[column]
    if not size <= LARGEST_ENTRY:
        return state, False
    wait, residual = least_wait(scratch.slope, scratch.dual, p)
    if not system.whiten:
        residual = _paper_residual(system, column, k, np.int64(0), goal.watch_below, scratch)
    least = min(least, residual)
    if least <= goal.lams[-1] or residual <= ROUNDING * size or wait == np.inf:
        return _State(k, time, least, 0.0), False

    interval = goal.rho * wait + (goal.rho - 1) * time if k else wait
    count = move(scratch.slope, scratch.dual, p, interval, scratch.arrivals)
    for j in range(p):
        store(dual, j, np.float32(peek(scratch.dual, j)))
        store(scratch.lookout.slopes, j, np.float32(peek(scratch.slope, j)))
    for arrival in range(count):
        dual[scratch.arrivals[arrival]] = np.nan
    after = _admit_arrivals(system, count, k, time + interval, scratch)
    step = out.step[begin + k - 1] + 1 if k else 1
    for m in range(k, after):
        _record(begin, m, step, least, active, out)
    # If none was admitted, the slope pointed out of the range of S.
    return _State(after, time + interval, least, SINGLE_ROUNDING), after > k


@inner
def _find_slope_and_dual(
    system: System, k: int, time: float, dual: Floats, scratch: Scratch
) -> None:
    """The dual is t c - A B, where B is the integral of b over time. Lane 1 of b gets B."""
    active, gram = scratch.active, system.gram
    ask_for_steps(k, k, active)
    for m in range(k):
        active.b[m, 1] *= time - active.time[m]
    solve(active.factor, active.b, k)
    largest_entries(system.deviation, k, active, scratch.sizes)
    for at in range(0, len(gram), WIDE):
        c = load_wide(scratch.target, at)
        store(scratch.slope, at, minus_active_rows(c, gram, at, k, 0, active))
        store(scratch.dual, at, minus_active_rows(splat_wide(time) * c, gram, at, k, 1, active))
    for j in range(len(dual)):
        store(scratch.dual, j, np.nan if np.isnan(peek(dual, j)) else peek(scratch.dual, j))


@shared
def _admit_arrivals(system: System, count: int, k: int, time: float, scratch: Scratch) -> int:
    """Returns the number of active indices afterwards."""
    active, panel = scratch.active, scratch.panel
    for first in range(0, count, WIDE):
        lanes = min(count - first, WIDE)
        for lane in range(lanes):
            panel.index[lane] = scratch.arrivals[first + lane]
        fill(system.gram, scratch.target, lanes, k, time, active, panel)
        for lane in range(lanes):
            k += admit(system.gram, lane, lanes, k, time, active, panel)
    return k


@inner
def _leaps(
    system: System,
    goal: Goal,
    slot: int,
    state: _State,
    dual: Floats,
    out: Admissions,
    scratch: Scratch,
) -> _State:
    """Leap on one panel after another, until the last lam or until a plain step is needed."""
    active, panel, p = scratch.active, scratch.panel, len(system.gram)
    is_whole, lane = len(panel.index) >= p, 0
    while True:
        before = state.k
        if is_whole:
            count = p
            for j in range(p):
                panel.index[j] = j
        else:
            soon = state.time * min(LANES / state.k, 1.0)
            count = choose_panel(
                lane, 1 - 2 * state.drift, soon, dual, scratch.lookout, panel.index
            )
        fill(system.gram, scratch.target, count, state.k, state.time, active, panel)
        for at in range(count):
            if np.isnan(dual[panel.index[at]]):
                panel.dual[at] = np.nan
        taken = LANES
        while taken == LANES:
            start, floor = state.k, goal.lams[-1] if is_whole and system.whiten else -1.0
            steps = _try_steps(system, count, state, floor, scratch)
            state = _check_steps(system, goal, slot, state, steps, dual, out, scratch)
            taken = state.k - start
            lane = min(taken, steps - 1) if steps else lane
        if is_whole or state.k == before or state.least <= goal.lams[-1]:
            return state


@inner
def _try_steps(system: System, count: int, state: _State, floor: float, scratch: Scratch) -> int:
    """Step on the panel while one index arrives at a time. Returns how many steps that was."""
    panel, time = scratch.panel, state.time
    for step in range(LANES):
        wait, steepest = least_wait(panel.slope, panel.dual, count)
        time += wait
        scratch.intervals[step], scratch.steepest[step] = wait, steepest
        if steepest <= floor:  # The check will end the column before this step.
            return step + 1
        if wait == np.inf or move(panel.slope, panel.dual, count, wait, scratch.arrivals) != 1:
            return step
        lane = scratch.arrivals[0]
        if not admit(system.gram, lane, count, state.k + step, time, scratch.active, panel):
            return step
    return LANES


@inner
def _check_steps(
    system: System,
    goal: Goal,
    slot: int,
    state: _State,
    steps: int,
    dual: Floats,
    out: Admissions,
    scratch: Scratch,
) -> _State:
    """Keep the steps that plain ones would have taken too."""
    if not steps:
        return state
    k, time, least, drift = state
    column, begin, active, lookout = (
        goal.columns[slot],
        out.start[slot],
        scratch.active,
        scratch.lookout,
    )
    last, is_whole = k + steps - 1, len(scratch.panel.index) >= len(system.gram)
    ask_for_steps(k, last, active)
    solve(active.factor, active.b, last)
    largest_entries(system.deviation, last, active, scratch.sizes)
    if not is_whole:
        find_slopes(system, last, active, lookout)
    for lane in range(steps):
        interval, residual = scratch.intervals[lane], scratch.steepest[lane]
        size, error, farthest = scratch.sizes[lane] * system.deviation[column], 0.0, 0.0
        if not size <= LARGEST_ENTRY:
            break
        if not is_whole:
            error = lookout.errors[lane]
            residual, farthest = look_ahead(lane, interval, dual, lookout)
            if system.whiten and residual - error < least:
                floor, slopes = residual - 2 * error, lookout.slopes
                residual = exact_steepest(
                    system.gram, scratch.target, k, lane, floor, active, slopes
                )
        if not system.whiten:
            residual = _paper_residual(system, column, k, lane, goal.watch_below, scratch)
        least, later_drift = min(least, residual), drift + interval * error + 2 * SINGLE_ROUNDING
        if least <= goal.lams[-1] or residual <= ROUNDING * size or not farthest < 1 - later_drift:
            break
        if not is_whole:
            follow(lane, interval, dual, lookout)
        dual[active.index[k]] = np.nan
        _record(begin, k, out.step[begin + k - 1] + 1, least, active, out)
        k, time, drift = k + 1, time + interval, later_drift
    return _State(k, time, least, drift)


@inner
def _record(
    begin: int, k: int, step: int, level: float, active: ActiveSet, out: Admissions
) -> None:
    out.region[begin + k], out.time[begin + k] = active.index[k], active.time[k]
    out.step[begin + k], out.level[begin + k] = step, level


@shared
def _paper_residual(
    system: System, column: int, k: int, lane: int, watch_below: float, scratch: Scratch
) -> float:
    """max|e - Sb|, or infinity where the column's own entry shows that it is still too large."""
    active, own = scratch.active, 1.0
    for m in range(k):
        own -= peek(active.gain, m) ** 2
    if own > watch_below + ROUNDING * LARGEST_ENTRY:
        return np.inf
    residual = splat_wide(0.0)
    for at in range(0, len(system.gram), WIDE):
        r = minus_active_rows(load_wide(scratch.unit, at), system.covariance, at, k, lane, active)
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
    scratch: Scratch,
) -> None:
    """Give b as it was on passing each lam. A stalled column gives its best."""
    begin, end, active = out.start[slot], out.start[slot + 1], scratch.active
    k, count = 0, len(goal.lams)
    for first in range(0, count, LANES):
        ask_for_steps(end - begin, end - begin, active)
        for which in range(first, min(first + LANES, count)):
            while begin + k < end and out.level[begin + k] > max(goal.lams[which], least):
                k += 1
            ask_for(which - first, k, end - begin, active)
            answers.residual[slot, which] = out.level[begin + k] if begin + k < end else least
            answers.steps[slot, which] = out.step[begin + k - 1] if k else 0
        solve(active.factor, active.b, k)
        largest_entries(system.deviation, k, active, scratch.sizes)
        for m in range(end - begin):
            deviation = peek(system.deviation, peek(active.index, m))
            for lane in range(min(LANES, count - first)):
                entry = peek(active.b, m * LANES + lane)
                # Dust is left where later steps cancelled an entry.
                kept = abs(entry) * deviation > ROUNDING * peek(scratch.sizes, lane)
                at = (begin + m) * count + first + lane
                store(answers.values, at, entry / system.scale if kept else 0.0)
