"""Running the kernel: giving it memory, and reading what it found."""

from dataclasses import dataclass

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.checkpoints import WORK_BETWEEN_CHECKPOINTS, checkpoint
from connectome_giss.solvers.columns import Columns, Levels
from connectome_giss.solvers.kernel import run_columns
from connectome_giss.solvers.lookout import SINGLES
from connectome_giss.solvers.records import Admissions, Answers, Goal, Progress, new_scratch
from connectome_giss.solvers.simd import aligned_copy, aligned_zeros, padded
from connectome_giss.solvers.system import System

ROOM_PER_COLUMN = 128  # At first. Memory that stays unused is never touched.


@dataclass(frozen=True)
class Trace:
    """A block of columns run as far as some lam, which holds the answer for every larger one."""

    solved: Columns
    admissions: Admissions
    progress: Progress

    def levels(self) -> Levels:
        level = self.admissions.level
        least = np.repeat(self.progress.least_residual, np.diff(self.admissions.start))
        used = level > least  # Not those past a stalled column's best step.
        return Levels(self.solved.column[used], self.solved.index[used], level[used])


def run_flow(
    system: System,
    columns: Ints,
    lams: Floats,
    rho: float,
    *,
    resumable: bool = False,
    earlier: Trace | None = None,
) -> Trace:
    """Solve these columns at each of the falling `lams`, in one pass.

    A `resumable` trace knows the level of each entry exactly, and can be given as `earlier` to go
    on to a smaller lam, or back to a larger one.
    """
    goal = Goal(columns, np.array(lams), float(rho), np.inf if resumable else float(lams[0]))
    trace = _run(system, goal, resumable, earlier)
    if not resumable and trace.progress.stalled.any():
        # A stalled column reports its best step, so the residual of each one is needed after all.
        trace = _run(system, goal._replace(watch_below=np.inf), resumable, earlier)
    return trace


def _run(system: System, goal: Goal, resumable: bool, earlier: Trace | None) -> Trace:
    count, p = len(goal.columns), len(system.gram)
    width = padded(p, SINGLES)
    if earlier is None:
        known = _admissions(count, 0)
        dual = aligned_zeros(count if resumable else 1, width, dtype=np.float32)
        progress = Progress(dual, np.zeros(count), np.ones(count), np.zeros(count, np.int64))
    else:  # Copies, since a task may run twice on the same input.
        known = Admissions._make(map(np.array, earlier.admissions))
        dual, *rest = earlier.progress
        progress = Progress._make([aligned_copy(dual), *map(np.array, rest)])
    room = p + max(count * min(p // 2, ROOM_PER_COLUMN), 2 * len(known.region))
    out, per_column = _admissions(count, room), (count, len(goal.lams))
    values = np.empty((room, len(goal.lams)))
    answers = Answers(values, np.empty(per_column), np.empty(per_column, np.int64))
    scratch = new_scratch(p)
    done = 0
    while done < count:
        checkpoint(f"column {goal.columns[done] + 1} of {p}")
        end = min(count, done + 1 + WORK_BETWEEN_CHECKPOINTS // p**3)  # At worst.
        done = run_columns(system, goal, done, end, known, progress, out, answers, scratch)
        if done < end:
            out = Admissions._make([out.start, *(np.concatenate([each] * 2) for each in out[1:])])
            answers = answers._replace(values=np.concatenate([answers.values] * 2))
    used = out.start[-1]
    out = Admissions._make([out.start, *(each[:used] for each in out[1:])])
    column = np.repeat(goal.columns, np.diff(out.start))
    solved = Columns(column, out.region, answers.values[:used], answers.residual, answers.steps)
    return Trace(solved, out, progress)


def _admissions(count: int, room: int) -> Admissions:
    regions, steps = np.empty((2, room), np.int64)
    return Admissions(np.zeros(count + 1, np.int64), regions, steps, np.empty(room), np.empty(room))
