"""Case 2: recover a random sparse precision matrix from samples, with n > p and with p > n."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.solvers.paper import giss
from pages import Section, table, three_figures

from . import printed
from .measuring import (
    METHODS,
    NORM_NAMES,
    Solver,
    case2_sample,
    noise_level,
    norms,
    recovery,
    thresholded,
    timed,
)

BASELINES = ("htp", "admm", "admm-clime")
REPLICATIONS = 20
NORM_KEY = (
    "Each cell holds the **norm of the error**, then the difference between "
    "the norms of the estimate and of the truth, then the printed number."
)


@dataclass
class Entrant:
    """A method on one size of problem, and its measures in each replication."""

    method: str
    label: str
    solve: Solver
    ridge: float = 0.0
    errors: list[Floats] = field(default_factory=list)
    differences: list[Floats] = field(default_factory=list)
    rates: list[Floats] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    converged: list[float] = field(default_factory=list)

    def measure(self, covariance: Floats, truth: Floats, lam: float, threshold: float) -> None:
        solution, seconds = timed(self.solve, covariance + self.ridge * np.eye(len(truth)), lam)
        estimate = thresholded(solution.precision, threshold)
        self.errors.append(norms(estimate - truth))
        self.differences.append(np.abs(norms(estimate) - norms(truth)))
        self.rates.append(recovery(estimate, truth))
        self.seconds.append(seconds)
        self.converged.append(100 * solution.converged.mean())

    def norm_cells(self, p: int) -> list[str]:
        theirs = printed.CASE2_NORMS[p][self.method]
        columns = np.transpose(self.errors), np.mean(self.differences, axis=0), theirs
        return [
            f"{_mean(errors)}/{difference:.2f}/{number:.2f}"
            for errors, difference, number in zip(*columns, strict=True)
        ]

    def recovery_cells(self, p: int) -> list[str]:
        tp, tn = np.mean(self.rates, axis=0)
        their_tp, their_tn, their_seconds = printed.CASE2_RECOVERY[p][self.method]
        percentages = [f"{rate:.2f}" for rate in (tp, their_tp, tn, their_tn)]
        return [*percentages, three_figures(np.mean(self.seconds)), three_figures(their_seconds)]


def run(quick: bool) -> Section:
    sizes = {200: 3000} if quick else {200: 3000, 600: 8000}
    count, cap = (3, 1.0) if quick else (REPLICATIONS, 10.0)
    recovery_rows, norm_rows = [], []
    for p, n in sizes.items():
        entrants = [Entrant("giss", f"GISS, rho {r:g}", partial(giss, rho=r)) for r in (1.2, 2)]
        entrants += [Entrant(method, *METHODS[method]) for method in BASELINES]
        _replicate(entrants, p, n, 0.7 * noise_level(p, n), 0.05, count, cap)
        recovery_rows += [[p, e.label, len(e.seconds), *e.recovery_cells(p)] for e in entrants]
        if not norm_rows:
            norm_rows = [[e.label, *e.norm_cells(p)] for e in entrants]
            known = [_error_on_true_graph(*case2_sample(p, n, k)) for k in range(count)]
            norm_rows.append(["Told the true graph", *map(_mean, np.transpose(known))])
    header = ["p", "Method", "Runs", "TP %", "printed", "TN %", "printed"]
    parts = [
        _cap_note(count, cap),
        table([*header, "Seconds", "printed"], recovery_rows),
        NORM_KEY,
        table([f"p = {min(sizes)}", *NORM_NAMES], norm_rows),
    ]
    return Section("\n\n".join(parts))


def run_wide(quick: bool) -> Section:
    count, cap = (3, 0.5) if quick else (REPLICATIONS, 5.0)
    p, n = 100, 50
    level = noise_level(p, n)
    entrants = [Entrant("giss", "GISS, no ridge", giss)]
    entrants += [Entrant(name, *METHODS[name], ridge=level) for name in ("giss", *BASELINES)]
    _replicate(entrants, p, n, 0.001 * level, 0.01, count, cap)
    rows = [
        [e.label, len(e.seconds), f"{np.mean(e.converged):.0f}", *e.norm_cells(p)] for e in entrants
    ]
    return Section(table([f"p = {p}", "Runs", "Converged %", *NORM_NAMES], rows))


def _replicate(
    entrants: list[Entrant], p: int, n: int, lam: float, threshold: float, count: int, cap: float
) -> None:
    for replication in range(count):
        truth, series = case2_sample(p, n, replication)
        covariance = np.cov(series.T)
        for entrant in entrants:
            if entrant.method == "giss" or sum(entrant.seconds) < cap:
                entrant.measure(covariance, truth, lam, threshold)


def _error_on_true_graph(truth: Floats, series: Floats) -> Floats:
    """The error when each region is regressed on its true neighbours, and pairs are averaged."""
    covariance, estimate = np.cov(series.T), np.zeros_like(truth)
    for column, row in enumerate(truth):
        kept = np.flatnonzero(row)
        estimate[column, kept] = np.linalg.solve(covariance[np.ix_(kept, kept)], kept == column)
    return norms((estimate + estimate.T) / 2 - truth)


def _mean(values: Floats) -> str:
    return f"**{values.mean():.2f}**"


def _cap_note(count: int, cap: float) -> str:
    return (
        f"Means of {count} runs. A baseline starts no new run at a size once it has used {cap:g} s."
    )
