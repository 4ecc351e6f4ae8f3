"""Case 1: recover a tridiagonal precision matrix from its exact covariance."""

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.simulate import case1_covariance
from connectome_giss.solvers.baselines import solve_columns
from pages import ABSENT, Section, table, three_figures

from . import printed
from .measuring import METHODS, timed

LAM, ZERO = 1e-10, 1e-8
SAMPLE = 16
HEADER = (
    *("p", "Method", "Nonzeros over 1e-8", "printed"),
    *("Relative error", "printed", "Seconds", "printed"),
)


def run(quick: bool) -> Section:
    sizes, cap = ((200,), 1.0) if quick else ((200, 2000), 10.0)
    rows = [_row(p, method, cap) for p in sizes for method in METHODS]
    note = (
        f"\\* Projected to take over {cap:g} s, so only the middle {SAMPLE} columns were solved. "
        "The counts and the error are of those columns, and the time is extrapolated."
    )
    return Section(f"{table(HEADER, rows)}\n\n{note}")


def true_precision(p: int) -> Floats:
    precision = (5 * np.eye(p) - 2 * np.eye(p, k=1) - 2 * np.eye(p, k=-1)) / 3
    precision[0, 0] = precision[-1, -1] = 4 / 3
    return precision


def _row(p: int, method: str, cap: float) -> list[object]:
    covariance, truth = case1_covariance(p), true_precision(p)
    label, solve = METHODS[method]
    columns = p // 2 + np.arange(SAMPLE)
    sample, seconds = (None, 0.0) if method == "giss" else _sample(method, covariance, columns)
    if seconds > cap:
        estimate, truth = sample, truth[columns]
        count = f"{(np.abs(estimate) > ZERO).sum() / SAMPLE:g} a column"
        label += "\\*"
    else:
        solution, seconds = timed(solve, covariance, LAM)
        estimate = solution.precision
        count = str((np.abs(estimate) > ZERO).sum())
    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    their_count = their_error = their_time = ABSENT
    if theirs := printed.CASE1[p].get(method):
        their_count, their_time, their_error = (
            theirs[0],
            three_figures(theirs[1]),
            f"{theirs[2]:.2e}",
        )
    ours = f"{error:.2e}", their_error, three_figures(seconds), their_time
    return [p, label, count, their_count, *ours]


def _sample(method: str, covariance: Floats, columns: Ints) -> tuple[Floats, float]:
    """Some columns, and the time that all would take. The set-up is counted once."""
    _, set_up = timed(solve_columns, method, covariance, [], LAM)
    found, seconds = timed(solve_columns, method, covariance, columns, LAM)
    return found.values, set_up + (seconds - set_up) * len(covariance) / len(columns)
