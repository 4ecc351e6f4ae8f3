"""The kernel against the graphical lasso: one thread, one ridged matrix, one density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.common import best_seconds, real_scans, within
from connectome_giss import GISS, giss, giss_path, simulate
from connectome_giss.arrays import Floats
from connectome_giss.estimator.defaults import ridge_for, shrunken_refit
from connectome_giss.estimator.sample import Sample
from connectome_giss.estimator.settings import Settings
from pages import ABSENT, Section, table, three_figures

WHITENED, PAPER, RHO_2 = "GISS, whitened", "GISS, paper's flow", "GISS, whitened, rho 2"
FLOWS = {WHITENED: (1.0, True), PAPER: (1.0, False), RHO_2: (2.0, True)}
SCANS = {"ADHD-200": 5, "ABIDE": 3, "STAGES": 2}
CAP_SECONDS = 30
SEARCH_CAP_SECONDS = 90  # For our own flows to find the lam of a density.
BUDGET = 1.0  # Seconds of repeats, of which the quickest counts.


@dataclass
class Problem:
    name: str
    series: Floats
    density: float
    ridge_rule: str

    def __post_init__(self) -> None:
        self.sample = Sample.of_series(self.series, standardize=True)
        self.p = self.sample.p
        self.ridge = ridge_for(self.sample, Settings(ridge=self.ridge_rule))
        self.covariance = self.sample.covariance + self.ridge * np.eye(self.p)

    def lam_for_density(self, rho: float, whiten: bool) -> float:
        settings = {"rho": rho, "whiten": whiten, "ridge": self.ridge, "refit": False}
        return GISS(density=self.density, **settings).fit(self.series).lam_


def run(data: Path, quick: bool) -> Section:
    counts = {"ADHD-200": 1, "ABIDE": 1} if quick else SCANS
    groups = [
        [Problem(name, series, 0.1, "paper") for series in real_scans(data, name, count)]
        for name, count in counts.items()
    ]
    if not quick:
        groups += [[_simulated(1000, 0.1)]]
    largest_first = [problem for group in groups for problem in group][::-1]
    outcomes = Parallel(n_jobs=2, batch_size=1, max_nbytes=None)(
        map(delayed(_measure), largest_first)
    )
    measured = [[outcomes.pop() for _ in group] for group in groups]
    seconds = _medians([[times for times, _ in group] for group in measured])
    details = _medians([[figures for _, figures in group] for group in measured])
    problems = [max(group, key=lambda problem: problem.p) for group in groups]

    header = [f"p = {each.p:,}, {each.name}, {each.density:.0%}" for each in problems]
    ratios = [
        [name, *map(_ratio, times, seconds[WHITENED])]
        for name, times in seconds.items()
        if name != WHITENED
    ]
    figures = [[name, *map(three_figures, row)] for name, row in details.items()]
    parts = [
        table(["Times as long as GISS, whitened", *header], ratios),
        table([WHITENED, *header], [["Milliseconds", *map(_ms, seconds[WHITENED])], *figures]),
        f"{_machine_rate()} {_case_1(500 if quick else 2000)}",
    ]
    return Section("\n\n".join(parts), _plot(problems, seconds))


def _simulated(p: int, density: float) -> Problem:
    rng = np.random.default_rng(p)
    precision = simulate.precision_on(simulate.modular_graph(p, rng), weight=-0.5)
    return Problem("simulated", simulate.sample_series(precision, 1200, rng), density, "auto")


def _measure(problem: Problem) -> tuple[dict[str, float], dict[str, float]]:
    """Every method's seconds, and the details of the whitened flow."""
    GISS().fit(problem.series[:, :5])  # Loads the kernel, before the forks.
    seconds, lams = {}, {}
    for name, settings in FLOWS.items():
        try:
            lams[name] = within(SEARCH_CAP_SECONDS, problem.lam_for_density, *settings)
        except TimeoutError:
            seconds[name] = np.nan
        else:
            solve = partial(giss, problem.covariance, lams[name], *settings)
            seconds[name] = best_seconds(solve, BUDGET)
    click.echo(f"p = {problem.p}: {seconds}", err=True)
    figures = _details(problem, lams[WHITENED], seconds[WHITENED]) if WHITENED in lams else {}
    return seconds | _peer_seconds(problem), figures


def _median(values: list[float]) -> float:
    measured = [value for value in values if not np.isnan(value)]
    return float(np.median(measured)) if measured else np.nan


def _medians(groups: list[list[dict[str, float]]]) -> dict[str, list[float]]:
    """For each name, the median within each group, leaving out errors."""
    return {
        name: [_median([each.get(name, np.nan) for each in group]) for group in groups]
        for name in groups[0][0]
    }


def _peer_seconds(problem: Problem) -> dict[str, float]:
    """Infinity where a peer passed the cap, and NaN where it raised an error."""
    pairs = np.abs(problem.covariance[np.triu_indices(problem.p, 1)])
    guess, seconds = float(np.quantile(pairs, 1 - problem.density)), {}
    for peer in peers.PEERS:
        if not peers.is_installed(peer):
            click.echo(f"Passing over {peer}: it is not installed.", err=True)
            continue
        try:
            timing = peers.at_density(peer, problem.covariance, problem.density, guess, CAP_SECONDS)
        except TimeoutError:
            seconds[peer] = np.inf
        except FloatingPointError:
            seconds[peer] = np.nan
        else:
            seconds[peer] = timing.seconds
            guess = guess if "huge" in peer else timing.penalty  # huge penalises the diagonal too.
            click.echo(f"p = {problem.p}, {peer}: {timing}", err=True)
    return seconds


def _details(problem: Problem, lam: float, kernel_seconds: float) -> dict[str, float]:
    sample, covariance, lams = problem.sample, problem.covariance, np.geomspace(0.9, lam, 20)
    solution = giss(covariance, lam, whiten=True)
    edges = (solution.precision != 0) & ~np.eye(problem.p, dtype=bool)

    def relative(work: Callable[[], object]) -> float:
        return best_seconds(work, BUDGET) / kernel_seconds

    # With k active indices, a plain step needs 2kp operations for the slope and 2kk to admit one.
    k = solution.steps.astype(float)
    operations = np.sum(k**2 * problem.p + 2 * k**3 / 3)
    refit = (sample.covariance, edges, problem.ridge, sample.n_effective, 1.0)
    return {
        "GFLOP/s, counted as for plain steps": operations / kernel_seconds / 1e9,
        "Refit / kernel": relative(lambda: shrunken_refit(*refit)),
        "20-point path / its smallest lam": relative(lambda: giss_path(covariance, lams, 1, True)),
    }


def _machine_rate() -> str:
    square = np.ones((1000, 1000))
    rate = 2 * 1000**3 / best_seconds(lambda: square @ square)
    return f"On the same thread, NumPy multiplies matrices of doubles at {rate / 1e9:.0f} GFLOP/s."


def _case_1(p: int) -> str:
    covariance = simulate.case1_covariance(p)
    inverse = best_seconds(lambda: np.linalg.inv(covariance), BUDGET)
    paper, whitened = (
        best_seconds(partial(giss, covariance, 1e-9, whiten=whiten), BUDGET) / inverse
        for whiten in (False, True)
    )
    return (
        f"The paper's Case 1 at p = {p:,} takes {paper:.2f} of the time of `numpy.linalg.inv` with "
        f"the paper's flow, and {whitened:.2f} with the whitened one."
    )


def _ms(seconds: float) -> str:
    if np.isfinite(seconds):
        return three_figures(seconds * 1000)
    return ABSENT if np.isnan(seconds) else f"over {CAP_SECONDS} s"


def _ratio(theirs: float, ours: float) -> str:
    if np.isnan(theirs) or np.isnan(ours):
        return ABSENT
    return three_figures(theirs / ours) if theirs < np.inf else f"over {CAP_SECONDS / ours:.2g}"


def _plot(problems: list[Problem], seconds: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, sizes = figure.subplots(), [problem.p for problem in problems]
    for name, times in seconds.items():
        style = {"linewidth": 2.5} if name in FLOWS else {"linewidth": 1, "linestyle": "--"}
        axes.loglog(sizes, times, marker="o", label=name, **style)
    axes.axhline(CAP_SECONDS, color="grey", linewidth=0.5)
    axes.set_xticks(sizes, [f"{each.p:,}\n{each.name}" for each in problems])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Regions", ylabel="Seconds a scan, on one thread")
    figure.legend(loc="outside right center", frameon=False)
    return figure
