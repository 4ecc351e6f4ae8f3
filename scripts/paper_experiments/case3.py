"""Case 3: the time to reach a density on real scans, and the overlap with CLIME's edges."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from connectome_giss.arrays import Bools, Floats
from connectome_giss.simulate import edge_f1
from connectome_giss.solvers import baselines
from connectome_giss.solvers.paper import giss
from pages import Section, table

from .measuring import Solver, edges, noise_level, timed

TOLERANCE = 0.005
MOST_TRIES = 12
ADMM, CLIME, WHITENED = "ADMM-CLIME", "CLIME (LP)", "GISS, whitened (not the paper's)"
SOLVERS: dict[str, Solver] = {
    "GISS, rho 1": giss,
    "GISS, rho 2": partial(giss, rho=2),
    WHITENED: partial(giss, whiten=True),
    "HTP": baselines.htp,
    ADMM: baselines.admm_clime,
}


class Fit(NamedTuple):
    lam: float
    edges: Bools
    seconds: float


# (cohort, method) -> for each scan, a fit for each density.
Fits = dict[tuple[str, str], list[list[Fit]]]


def find_scans(data: Path) -> dict[str, list[Path]]:
    patterns = {"KKI": "kki/*/timeseries_aal.csv", "ADHD-200": "adhd200_aal/*_timeseries.tsv"}
    found = {cohort: sorted(data.glob(pattern)) for cohort, pattern in patterns.items()}
    return {cohort: paths for cohort, paths in found.items() if paths}


def run(data: Path, quick: bool) -> Section:
    densities = (0.1, 0.2) if quick else (0.1, 0.3, 0.5)
    most_scans = {"HTP": 1, ADMM: 1} if quick else {"HTP": 6, ADMM: 6}
    fits: Fits = defaultdict(list)
    for cohort, paths in list(find_scans(data).items())[: 1 if quick else None]:
        covariances = [_covariance(path) for path in paths[: 3 if quick else None]]
        for label, solve in SOLVERS.items():
            guesses = [0.02 / density for density in densities]
            for covariance in covariances[: most_scans.get(label)]:
                targets = zip(densities, guesses, strict=True)
                found = [fit_at_density(solve, covariance, *target) for target in targets]
                fits[cohort, label].append(found)
                guesses = [fit.lam for fit in found]
        # The same problem as ADMM's, so its lams serve, and save a slow search.
        lams = [fit.lam for fit in fits[cohort, ADMM][0]]
        fits[cohort, CLIME].append([_fit(baselines.clime, covariances[0], lam) for lam in lams])
    return Section(_overlap_table(fits, densities), _figure(fits, densities))


def fit_at_density(solve: Solver, covariance: Floats, density: float, lam: float) -> Fit:
    """Search from `lam` for a density within TOLERANCE, and return the closest fit."""
    low, high, tried = 0.0, 1.0, []
    for _ in range(MOST_TRIES):
        tried.append(_fit(solve, covariance, lam))
        reached = tried[-1].edges.mean()
        if abs(reached - density) <= TOLERANCE:
            break
        low, high = (lam, high) if reached > density else (low, lam)
        # Density goes roughly as 1 / lam, which makes a better guess than halving does.
        guess = lam * reached / density
        lam = guess if low < guess < high and len(tried) < MOST_TRIES // 2 else (low + high) / 2
    return min(tried, key=lambda fit: abs(fit.edges.mean() - density))


def _fit(solve: Solver, covariance: Floats, lam: float) -> Fit:
    solution, seconds = timed(solve, covariance, lam)
    return Fit(lam, edges(solution.precision), seconds)


def _covariance(path: Path) -> Floats:
    """The correlation matrix with the paper's ridge. KKI's files are regions by time."""
    is_kki = path.suffix == ".csv"
    regions = np.loadtxt(path, delimiter=",") if is_kki else np.loadtxt(path, skiprows=1).T
    return np.corrcoef(regions) + noise_level(*regions.shape) * np.eye(len(regions))


def _milliseconds(scans: list[list[Fit]]) -> Floats:
    return 1000 * np.median([[fit.seconds for fit in scan] for scan in scans], axis=0)


def _overlap_table(fits: Fits, densities: tuple[float, ...]) -> str:
    overlaps = defaultdict(list)
    for (cohort, label), scans in fits.items():
        overlaps[label] += [
            [edge_f1(ours.edges, theirs.edges) for ours, theirs in zip(*pair, strict=True)]
            for pair in zip(scans, fits[cohort, ADMM], strict=False)
        ]
    rows = [
        [label, len(each), *(f"{x:.2f}" for x in np.mean(each, axis=0))]
        for label, each in overlaps.items()
        if label != ADMM
    ]
    header = ["Dice overlap with ADMM-CLIME", "Scans", *(f"{density:.0%}" for density in densities)]
    return table(header, rows)


def _figure(fits: Fits, densities: tuple[float, ...]) -> Figure:
    cohorts = list(dict.fromkeys(cohort for cohort, _ in fits))
    percentages = 100 * np.array(densities)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, len(cohorts), sharey=True, squeeze=False)[0]
    for axes, cohort in zip(panels, cohorts, strict=True):
        for label, marker in zip([*SOLVERS, CLIME], "os^Dvx", strict=True):
            axes.semilogy(
                percentages, _milliseconds(fits[cohort, label]), marker=marker, label=label
            )
        axes.set(title=cohort, xlabel="Edge density (%)", xticks=percentages)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Median time for one fit (ms)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
