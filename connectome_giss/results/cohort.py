"""What the scans have in common, and how far each is from it, in two passes over the store."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.store import StoreReader
from connectome_giss.store.layout import CONFIDENT
from connectome_giss.store.reader import edge_q_or_nan

SKETCH_SIZE = 64
CONSENSUS = 0.5  # The share of the cohort that must have an edge.


@dataclass(frozen=True)
class Cohort:
    mean: Floats  # (pairs,): partial correlation, over the scans that have both regions.
    frequency: Floats  # (pairs,): the share of those scans with the edge.
    holds: Floats  # (pairs,): the share of scans with q-values in which it holds; NaN with none.
    degree: Floats  # (regions,): the mean number of edges, over the scans that have the region.
    likeness: Floats  # (scans,): correlation with the mean of the other scans.
    sketches: Floats  # (scans, SKETCH_SIZE): projections that keep the distances between scans.


def summarise(store: StoreReader, scans: pd.Index) -> Cohort:
    p = len(store.regions)
    upper = np.triu_indices(p, 1)
    total, known, edges, holding, tested = np.zeros((5, len(upper[0])))
    degree, present = np.zeros((2, p))
    rng = np.random.default_rng(0)
    slots, signs = rng.permutation(len(total)) % SKETCH_SIZE, rng.choice([-1.0, 1.0], len(total))
    sketches = np.empty((len(scans), SKETCH_SIZE))
    for row, scan in enumerate(scans):
        partial, adjacency = store.partial_correlation(scan), store.adjacency(scan)
        values = partial[upper]
        has = np.isfinite(values)
        values[~has] = 0
        total += values
        known += has
        edges += adjacency[upper] & has
        q = edge_q_or_nan(store, scan)[upper]
        holding += q <= CONFIDENT
        tested += ~np.isnan(q)
        degree += adjacency.sum(axis=0)
        present += ~np.isnan(partial.diagonal())
        sketches[row] = np.bincount(slots, signs * values, SKETCH_SIZE)
    with np.errstate(divide="ignore", invalid="ignore"):
        likeness = [_likeness(store.partial_correlation(s)[upper], total, known) for s in scans]
        return Cohort(
            total / known,
            edges / known,
            holding / tested,
            degree / present,
            np.array(likeness),
            sketches,
        )


def _likeness(values: Floats, total: Floats, known: Floats) -> float:
    """The scan is left out of the mean, or small cohorts would resemble themselves."""
    shared = np.isfinite(values) & (known > 1)
    if shared.sum() < 3:
        return np.nan
    own = values[shared]
    others = (total[shared] - own) / (known[shared] - 1)
    own, others = own - own.mean(), others - others.mean()
    return float(own @ others / np.sqrt((own @ own) * (others @ others)))
