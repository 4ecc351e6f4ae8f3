"""Reading a measure from a store, and the means over people that a tangent or reference needs."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pkgutil import resolve_name

import numpy as np
import pandas as pd

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import RefusedError
from connectome_giss.estimator.reference import Mean, Reference
from connectome_giss.estimator.settings import Settings
from connectome_giss.store import StoreReader
from connectome_giss.store.reader import read_matrix
from connectome_giss.study.columns import people_of
from connectome_giss.study.options import MEASURES, TANGENT_RIDGE, WEIGHTS, Measure
from connectome_giss.wording import counted

GivenReference = Reference | str | os.PathLike[str] | None
Read = Callable[[str], Floats]  # To a scan's matrix, NaN for the regions that it lacks.


@dataclass(frozen=True)
class MeasureReader:
    """One of `options.MEASURES`, for the scans of one store."""

    name: str
    read: Read
    origin: str = ""  # What it is taken at, in words.

    @property
    def declared(self) -> Measure:
        return MEASURES[self.name]

    def on_pairs(self, store: StoreReader, scan: str) -> tuple[Floats, Bools]:
        """A scan's matrix, and the pairs to list: its edges, or all for a dense measure."""
        matrix = self.read(scan)
        if self.declared.is_sparse:
            return matrix, store.adjacency(scan)
        return matrix, np.triu(~np.isnan(matrix), 1)


def measure_of(
    store: StoreReader,
    name: str,
    scans: pd.DataFrame,
    reference: GivenReference = None,
    allowed: Collection[str] = WEIGHTS,
) -> MeasureReader:
    if name not in allowed:
        raise RefusedError(f"measure must be one of {list(allowed)}, got {name!r}.")
    measure = MEASURES[name]
    if reference is not None and not measure.takes_reference:
        raise RefusedError(f"Only the tangent takes a reference, but the measure is {name}.")
    if not measure.computed_by:
        return MeasureReader(name, partial(read_matrix, store, name))
    return MeasureReader(name, *resolve_name(measure.computed_by)(store, scans, reference))


def tangent(store: StoreReader, scans: pd.DataFrame, reference: GivenReference) -> tuple[Read, str]:
    """How to read it for the chosen `scans`, and what it is taken at, in words."""
    if reference is None and people_of(scans).nunique() == len(scans) == 1:
        raise RefusedError(
            f"The tangent of {scans.index[0]} at its own mean is zero. Choose more scans, or take "
            "it at a cohort's mean with --reference, which `connectome-giss reference` makes."
        )
    if reference is None:
        mean = mean_of_people(store.correlation, scans, len(store.regions)).correlation()
        origin = f"the mean of the {counted(people_of(scans).nunique(), 'person', 'people')} chosen"
    else:
        given = Reference.of(reference).for_regions(tuple(store.regions["label"]))
        mean, origin = given.correlation, f"a reference of {given.n_people:,} people"
    project = tangent_at(mean)
    return lambda scan: project(store.correlation(scan)), origin


def mean_of_people(read: Read, scans: pd.DataFrame, p: int) -> Mean:
    """Each person counts once, however many scans they have."""
    people = scans.groupby(people_of(scans), sort=False).groups.values()
    return Mean(p, (Mean(p, map(read, own)).value() for own in people))


def tangent_at(mean: Floats) -> Callable[[Floats], Floats]:
    """From a correlation to log(G^(-1/2) W G^(-1/2)), on the regions that both have."""

    @lru_cache(maxsize=8)
    def inverse_root(regions: tuple[int, ...]) -> Floats:
        values, vectors = np.linalg.eigh(mean[np.ix_(regions, regions)])
        return np.asarray(vectors / np.sqrt(values + TANGENT_RIDGE) @ vectors.T)

    def project(correlation: Floats) -> Floats:
        regions = np.flatnonzero(~np.isnan(correlation.diagonal() + mean.diagonal()))
        pairs, root = np.ix_(regions, regions), inverse_root(tuple(regions))
        widened = correlation[pairs] + TANGENT_RIDGE * np.eye(len(regions))
        values, vectors = np.linalg.eigh(root @ widened @ root)
        tangent = np.full(mean.shape, np.nan)
        tangent[pairs] = vectors * np.log(values) @ vectors.T
        return (tangent + tangent.T) / 2

    return project


def reference_of(store: StoreReader, scans: pd.DataFrame, density: float | None) -> Reference:
    # These load the compiler, which an export has no use for.
    from connectome_giss.estimator.reference_choice import ScanCorrelation, make_reference
    from connectome_giss.estimator.sample import free_frames

    Settings(density=density)  # Refuses one that cannot be.
    counts = scans[["n_effective", "degrees_of_freedom"]].join(scans["n_regressors"].fillna(0))
    frames = pd.Series([free_frames(*row) for row in counts.to_numpy()], scans.index)

    def read(own: Sequence[str]) -> Iterator[ScanCorrelation]:
        return (ScanCorrelation(store.correlation(scan), frames[scan]) for scan in own)

    by_person = frames.groupby(people_of(scans))
    people = [partial(read, list(own)) for own in by_person.groups.values()]
    typical = float(np.median(by_person.sum()))
    return make_reference(tuple(store.regions["label"]), people, typical, density)
