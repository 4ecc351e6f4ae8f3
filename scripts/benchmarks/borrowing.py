"""A scan's false and found edges when a reference weights its tests."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import real_scans
from benchmarks.planted import (
    false_share,
    fitted_precision,
    planted,
    truth_of,
    with_random_phases,
)
from connectome_giss import GISS, Reference
from connectome_giss.arrays import Bools, Floats
from connectome_giss.estimator.reference_choice import ScanCorrelation, make_reference
from connectome_giss.estimator.sample import Sample
from pages import Section, table

FDR, PEOPLE = 0.1, 40
Generator = np.random.Generator


def run(data: Path, quick: bool) -> Section:
    count, columns = 3 if quick else 40, {}
    for name in ("ADHD-200", "KKI") if quick else ("ADHD-200", "KKI", "ABIDE"):
        scans = real_scans(data, name)
        scans = [each for each in scans if each.shape[1] == max(s.shape[1] for s in scans)]
        columns[name] = _figures(scans, count, np.random.default_rng(0))
    rows = [[case, *(each[case] for each in columns.values())] for case in columns["KKI"]]
    return Section(table([f"False / found, at {FDR}", *columns], rows))


def reference_from(scans: Sequence[Floats], density: float | None = None) -> Reference:
    """As `Store.reference` makes it, with each scan a person."""
    samples = [Sample.of_series(each, standardize=True) for each in scans]
    people = [partial(list, [ScanCorrelation(s.correlation(), s.n_free)]) for s in samples]
    regions = tuple(map(str, range(1, samples[0].p + 1)))
    return make_reference(regions, people, float(np.median([s.n_free for s in samples])), density)


def _found(series: Floats, reference: Reference | None) -> Bools:
    return np.asarray(GISS(fdr=FDR, reference=reference).fit(series).edge_q_ <= FDR)


def _figures(scans: list[Floats], count: int, rng: Generator) -> dict[str, str]:
    graph = fitted_precision(scans)
    truth = truth_of(graph)

    def draw(precision: Floats, n: int) -> list[Floats]:
        return [planted(precision, scans[rng.integers(len(scans))], rng) for _ in range(n)]

    def rates(found: Sequence[Bools], truths: Sequence[Bools]) -> str:
        each = [(false_share(f, t), f[t].mean()) for f, t in zip(found, truths, strict=False)]
        return "{:.1%} / {:.0%}".format(*np.mean(each, axis=0))

    def of_new(reference: Reference | None) -> str:
        return rates([_found(each, reference) for each in new], [truth] * count)

    def of_members(size: int) -> str:
        cohorts = [draw(graph, size) for _ in range(-(-count // size))]
        references = (reference_from(cohort, 0.05) for cohort in cohorts)
        found = [_found(s, on) for on, own in zip(references, cohorts, strict=True) for s in own]
        return rates(found, [truth] * count)

    new, shared = draw(graph, count), reference_from(draw(graph, PEOPLE), 0.05)
    order = rng.permutation(len(graph))
    other = reference_from(draw(graph[np.ix_(order, order)], PEOPLE), 0.05)
    graphs = [_with_own_edges(graph, rng) for _ in range(count)]
    series, truths = [draw(each, 1)[0] for each in graphs], list(map(truth_of, graphs))
    alone, helped = ([_found(each, on) for each in series] for on in (None, shared))
    own = [
        np.mean([f[t & ~truth].mean() for f, t in zip(found, truths, strict=True)])
        for found in (alone, helped)
    ]
    real = reference_from(scans, 0.05)
    nulls = [
        _found(with_random_phases(scans[k % len(scans)], rng), real) for k in range(25 * count)
    ]
    return {
        "Alone": of_new(None),
        f"A reference of {PEOPLE} others": of_new(shared),
        f"One of the reference's {PEOPLE}": of_members(PEOPLE),
        "One of the reference's 3": of_members(3),
        "A reference of another graph": of_new(other),
        "A quarter of the edges are the person's own": rates(helped, truths),
        "Own edges found, alone and then with it": "{:.0%}, {:.0%}".format(*own),
        "Real scans with random phases: any edge": f"{np.mean([f.any() for f in nulls]):.1%}",
    }


def _with_own_edges(precision: Floats, rng: Generator) -> Floats:
    """A quarter of the edges move to other pairs, with their sizes."""
    scale = precision.diagonal() ** -0.5
    upper = np.triu_indices(len(precision), 1)
    values = (precision * np.outer(scale, scale))[upper]
    edges, free = np.flatnonzero(np.abs(values) > 1e-12), np.flatnonzero(np.abs(values) <= 1e-12)
    moved = rng.choice(edges, len(edges) // 4, replace=False)
    values[rng.choice(free, len(moved), replace=False)], values[moved] = values[moved], 0
    own = np.zeros_like(precision)
    own[upper] = own.T[upper] = values
    least = np.linalg.eigvalsh(precision * np.outer(scale, scale))[0]
    return np.asarray(own + (least - np.linalg.eigvalsh(own)[0]) * np.eye(len(own)))
