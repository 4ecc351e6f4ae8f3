"""How good the graphs are: prediction, reliability, identification, and recovery of known edges."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.covariance import EmpiricalCovariance, GraphicalLassoCV, LedoitWolf

from benchmarks.common import density_of, log_likelihood, real_scans
from connectome_giss import GISS, simulate
from connectome_giss.arrays import Bools, Floats
from connectome_giss.estimator.settings import PRESETS
from pages import ABSENT, Section, table

DEFAULT, LASSO, CORRELATION = "Default", "`GraphicalLassoCV`", "Plain correlation"
UNSHRUNKEN = "`--shrinkage 0`"
METHODS: dict[str, Callable[[], Any]] = {
    DEFAULT: GISS,
    UNSHRUNKEN: lambda: GISS(shrinkage=0),
    "`--lam cv`": lambda: GISS(lam="cv"),
    "`--lam ebic`": lambda: GISS(lam="ebic"),
    "`--preset paper`": lambda: GISS(**PRESETS["paper"]),
    LASSO: GraphicalLassoCV,
    "Ledoit-Wolf": LedoitWolf,
    CORRELATION: EmpiricalCovariance,
    "CLIME": lambda: GISS(method="admm-clime", **PRESETS["paper"]),
}
DENSE = ("Ledoit-Wolf", CORRELATION)
BAND = (0.02, 0.2)


@dataclass
class Estimate:
    precision: Floats
    weights: Floats  # For each pair of regions: the partial correlation, or the plain one.


def run(data: Path, quick: bool) -> Section:
    count, repeats = (3, 1) if quick else (None, 3)
    cohorts = ("ADHD-200", "KKI") if quick else ("ADHD-200", "KKI", "ABIDE")
    measured = [_split_halves(real_scans(data, cohort, count)) for cohort in cohorts]
    rows = [
        [name, *("/".join(filter(None, cells)) for cells in zip(*each, strict=True))]
        for name in METHODS
        for each in [[cohort[name] for cohort in measured]]
    ]
    header = ["/".join(cohorts), "Likelihood", "Density, %", "Edge Dice", "Weight r"]
    real = table([*header, "Identified, %", "Crashes"], rows)
    return Section(f"{real}\n\n{_simulated(repeats)}")


def _fit_all(scans: Sequence[Floats]) -> dict[str, list[Estimate | None]]:
    fits = Parallel(n_jobs=2)(delayed(_fit_every_method)(series) for series in scans)
    return {name: [each[name] for each in fits] for name in METHODS}


def _fit_every_method(series: Floats) -> dict[str, Estimate | None]:
    """None where a method crashed. All get the same standardised series."""
    series = (series - series.mean(axis=0)) / series.std(axis=0)
    estimates: dict[str, Estimate | None] = {}
    for name, make in METHODS.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                fitted = make().fit(series)
        except (FloatingPointError, ValueError):
            estimates[name] = None
            continue
        precision = fitted.precision_
        deviation = np.sqrt(np.abs(precision.diagonal()))
        partial = -precision / np.outer(deviation, deviation)
        weights = fitted.covariance_ if name == CORRELATION else partial
        estimates[name] = Estimate(precision, weights[np.triu_indices(len(weights), 1)])
    return estimates


def _split_halves(scans: list[Floats]) -> dict[str, list[str]]:
    """ABIDE's scans differ in their regions, so they are used for prediction alone."""
    paired = len({series.shape[1] for series in scans}) == 1
    first_halves = [series[: len(series) // 2] for series in scans]
    second_halves = [series[len(series) // 2 :] for series in scans]
    firsts, seconds = _fit_all(first_halves), _fit_all(second_halves if paired else [])
    held_out = [np.corrcoef(half.T) for half in second_halves]
    rows = {}
    for name, fits in firsts.items():
        pairs = [(fit, tested) for fit, tested in zip(fits, held_out, strict=True) if fit]
        scores = [log_likelihood(fit.precision, tested) for fit, tested in pairs]
        score = np.median(scores) if pairs and name != CORRELATION else -np.inf
        density = np.median([density_of(fit.precision) for fit, _ in pairs])
        rows[name] = [
            f"{score:.3f}" if np.isfinite(score) else ABSENT,
            f"{100 * density:.0f}",
            *(_agreement(name, fits, seconds[name]) if paired else [""] * 3),
            str(sum(fit is None for fit in fits + seconds[name])),
        ]
    return rows


def _agreement(
    name: str, firsts: list[Estimate | None], seconds: list[Estimate | None]
) -> list[str]:
    """Among the people for whom both fits exist. Identification is the mean of both directions."""
    pairs = [(a.weights, b.weights) for a, b in zip(firsts, seconds, strict=True) if a and b]
    if len(pairs) < 2:
        return [ABSENT] * 3
    count = len(pairs)
    likeness = np.corrcoef(*map(np.array, zip(*pairs, strict=True)))[:count, count:]
    identified = np.mean([likeness.argmax(axis) == np.arange(count) for axis in (0, 1)])
    dice = np.median([simulate.edge_f1(a != 0, b != 0) for a, b in pairs])
    weight = np.median(likeness.diagonal())
    return [ABSENT if name in DENSE else f"{dice:.2f}", f"{weight:.2f}", f"{100 * identified:.0f}"]


def _simulated(repeats: int) -> str:
    p, n, rng = 100, 300, np.random.default_rng(0)
    graphs: dict[str, Callable[[], Bools]] = {
        "Band": lambda: simulate.band_graph(p),
        "Random": lambda: simulate.random_graph(p, 0.04, rng),
        "Hub": lambda: simulate.hub_graph(p),
        "Modular": lambda: simulate.modular_graph(p, rng),
    }
    cells: dict[str, list[str]] = {}
    for make in graphs.values():
        for band in (None, BAND):
            truths = [make() for _ in range(repeats)]
            precisions = (simulate.precision_on(truth, weight=-0.5) for truth in truths)
            scans = [simulate.sample_series(precision, n, rng, band) for precision in precisions]
            for name, fits in _fit_all(scans).items():
                scores = [_f1(fit, t, name) for fit, t in zip(fits, truths, strict=True) if fit]
                label = f"{name}, strongest edges at the true density" if name in DENSE else name
                cells.setdefault(label, []).append(f"{np.mean(scores):.2f}" if scores else "crash")
            scores = list(map(_f1_at_true_density, scans, truths))
            cells.setdefault("`--density`, the true one", []).append(f"{np.mean(scores):.2f}")
    rows = [
        [name, *(f"{a}/{b}" for a, b in zip(row[::2], row[1::2], strict=True))]
        for name, row in cells.items()
        if name != UNSHRUNKEN  # Its edges are the default's.
    ]
    return table([f"Edge F1, simulated {n} x {p}: independent/band-passed", *graphs], rows)


def _f1(fit: Estimate, truth: Bools, name: str) -> float:
    pairs, size = truth[np.triu_indices(len(truth), 1)], np.abs(fit.weights)
    return simulate.edge_f1(size > (np.sort(size)[-pairs.sum() - 1] if name in DENSE else 0), pairs)


def _f1_at_true_density(series: Floats, truth: Bools) -> float:
    density = truth.sum() / (len(truth) * (len(truth) - 1))
    return simulate.edge_f1(GISS(density=density).fit(series).edges_, truth)
