"""A reference from a store's chosen scans."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from connectome_giss.estimator.reference import Reference
from connectome_giss.estimator.reference_choice import Scan, make_reference
from connectome_giss.estimator.sample import free_frames
from connectome_giss.estimator.settings import Settings
from connectome_giss.results.columns import people_of
from connectome_giss.store import StoreReader


def reference_of(store: StoreReader, scans: pd.DataFrame, density: float | None) -> Reference:
    Settings(density=density)  # Refuses one that cannot be.
    counts = scans[["n_effective", "degrees_of_freedom"]].join(scans["n_regressors"].fillna(0))
    frames = pd.Series([free_frames(*row) for row in counts.to_numpy()], scans.index)

    def read(own: Sequence[str]) -> Iterator[Scan]:
        return (Scan(store.correlation(scan), frames[scan]) for scan in own)

    by_person = frames.groupby(people_of(scans))
    people = [partial(read, list(own)) for own in by_person.groups.values()]
    typical = float(np.median(by_person.sum()))
    return make_reference(tuple(store.regions["label"]), people, typical, density)
