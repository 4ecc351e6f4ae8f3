"""The group graph's false and found edges where the truth is known, and on halves of ABIDE."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import false_discovery_control

from benchmarks.common import real_scans
from benchmarks.planted import false_share, fitted_precision, planted, truth_of
from connectome_giss import open_store, run_cohort
from connectome_giss.arrays import Bools, Floats
from connectome_giss.estimator.jackknife import Attendance, TooFewPeopleError, jackknife
from pages import Section, table

FDR = 0.05
SIZES = (10, 20, 40, 160, 400)
Generator = np.random.Generator


class Drawn(NamedTuple):
    correlations: list[Floats]
    truth: Bools
    present: Bools | None = None
    units: np.ndarray | None = None


Draw = Callable[[Floats, Sequence[Floats], int, Generator], Drawn]


def run(data: Path, quick: bool) -> Section:
    cohorts = {name: real_scans(data, name) for name in ("ADHD-200", "KKI", "ABIDE")}
    cohorts["ABIDE"] = [each for each in cohorts["ABIDE"] if each.shape[1] == 200]
    graphs = {name: fitted_precision(scans) for name, scans in cohorts.items()}
    sizes, people = (SIZES[:2], 20) if quick else (SIZES, 1200)
    shared = [
        [f"{name}, {len(graphs[name])} regions"]
        + [_rates(_shared, graphs[name], scans, n, people) for n in sizes]
        for name, scans in cohorts.items()
    ]
    harder = [
        [name, *(_rates(draw, graphs["KKI"], cohorts["KKI"], n, people) for n in sizes)]
        for name, draw in HARDER.items()
    ]
    columns = [f"{n} people" for n in sizes]
    parts = [table(["False / found", *columns], shared), table(["With KKI's", *columns], harder)]
    return Section("\n\n".join([*parts, _halves(data, 40 if quick else None)]))


def _rates(draw: Draw, precision: Floats, scans: list[Floats], n: int, people: int) -> str:
    """The means over as many cohorts as make up about that many people."""
    rng, rates = np.random.default_rng(n), []
    for _ in range(min(max(people // n, 2), 40)):
        drawn = draw(precision, scans, n, rng)
        try:
            found = edges_of(drawn)
        except TooFewPeopleError:
            continue
        rates.append([false_share(found, drawn.truth), found[drawn.truth].mean()])
    return "{:.1%} / {:.0%}".format(*np.mean(rates, axis=0)) if rates else "refused"


def edges_of(drawn: Drawn) -> Bools:
    n, p = len(drawn.correlations), len(drawn.truth)
    present = np.ones((n, p), bool) if drawn.present is None else drawn.present
    units = np.arange(n) if drawn.units is None else drawn.units
    estimate = jackknife(drawn.correlations.__getitem__, Attendance(present, np.ones(n), units))
    found, upper = np.zeros((p, p), bool), np.triu_indices(p, 1)
    found[upper] = false_discovery_control(estimate.p[upper]) <= FDR
    return found | found.T


def _scan(precision: Floats, scans: Sequence[Floats], rng: Generator, share: float = 1) -> Floats:
    series = planted(precision, scans[rng.integers(len(scans))], rng)
    return np.corrcoef(series[: int(share * len(series))].T)


def _shared(precision: Floats, scans: Sequence[Floats], n: int, rng: Generator) -> Drawn:
    return Drawn([_scan(precision, scans, rng) for _ in range(n)], truth_of(precision))


def _unequal(precision: Floats, scans: Sequence[Floats], n: int, rng: Generator) -> Drawn:
    shares = rng.uniform(0.25, 1, n)
    return Drawn([_scan(precision, scans, rng, share) for share in shares], truth_of(precision))


def _missing(precision: Floats, scans: Sequence[Floats], n: int, rng: Generator) -> Drawn:
    chance = np.where(np.arange(len(precision)) % 10 == 0, 0.3, 0.01)
    present = rng.random((n, len(precision))) > chance
    present[:5] = True  # A store leaves out a region that fewer have.
    return _shared(precision, scans, n, rng)._replace(present=present)


def _varied(precision: Floats, rng: Generator, spread: float) -> Floats:
    """Another graph in every pair, whose correlation is on average that of `precision`."""
    covariance = np.linalg.inv(precision)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    root, noise = np.linalg.cholesky(correlation), np.triu(rng.normal(size=precision.shape))
    change = root @ (noise + noise.T) @ root.T * spread / np.sqrt(len(root))
    change -= np.add.outer(change.diagonal(), change.diagonal()) / 2 * correlation
    return np.asarray(np.linalg.inv(correlation + change))


def _own_graphs(precision: Floats, scans: Sequence[Floats], n: int, rng: Generator) -> Drawn:
    own = (_varied(precision, rng, 0.2) for _ in range(n))
    return Drawn([_scan(each, scans, rng) for each in own], truth_of(precision))


def _in_sets(size: Callable[[int], int], together: bool) -> Draw:
    def draw(precision: Floats, scans: Sequence[Floats], n: int, rng: Generator) -> Drawn:
        sets = np.arange(n) // size(n)
        graphs = [_varied(precision, rng, 0.2) for _ in range(sets.max() + 1)]
        correlations = [_scan(graphs[k], scans, rng) for k in sets]
        return Drawn(correlations, truth_of(precision), units=sets if together else None)

    return draw


HARDER: dict[str, Draw] = {
    "Scans cut to a quarter or more": _unequal,
    "Missing regions": _missing,
    "Each person's own graph": _own_graphs,
    "Twins, with `--families`": _in_sets(lambda n: 2, together=True),
    "Ten sites, with `--families`": _in_sets(lambda n: n // 10, together=True),
    "Ten sites, without": _in_sets(lambda n: n // 10, together=False),
}


def _halves(data: Path, count: int | None) -> str:
    files = sorted(data.glob("abide_ho/*.1D.gz"))[:count]
    with tempfile.TemporaryDirectory() as folder:
        run_cohort(files, Path(folder, "abide.zarr"))
        store = open_store(Path(folder, "abide.zarr"))
        scans = store.scans.query("status == 'done'")["scan"].to_numpy()
        halves = np.array_split(np.random.default_rng(0).permutation(scans), 2)
        graphs = [store.group_graph(list(half)) for half in halves]
    upper = np.triu_indices(len(store.regions), 1)
    weights = np.array([graph.partial_correlation[upper] for graph in graphs])
    known = ~np.isnan(weights).any(axis=0)
    weights, found = weights[:, known], np.array([g.q[upper][known] <= FDR for g in graphs])
    agrees = np.sign(weights[0]) == np.sign(weights[1])
    row = [
        " and ".join(str(graph.n_people) for graph in graphs),
        " and ".join(f"{each.sum():,}" for each in found),
        f"{2 * found.all(axis=0).sum() / found.sum():.2f}",
        f"{np.mean([agrees[each].mean() for each in found]):.1%}",
        f"{np.corrcoef(weights)[0, 1]:.2f}",
    ]
    header = ["Halves of ABIDE, people", "Edges", "Dice", "Same sign in the other", "Weights' r"]
    return table(header, [row])
