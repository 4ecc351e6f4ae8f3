"""What shuffled labels give, gathered a block of tests and a batch of shuffles at a time."""

import numpy as np
from scipy.stats import false_discovery_control

from connectome_giss.arrays import Floats, Ints

# A shuffle that repeats the observed labels must count as a tie despite rounding.
TIE = 1 - 1e-9
BINS_PER_T = 1000
N_BINS = 100 * BINS_PER_T


class NullDistribution:
    def __init__(self, permutations: int, n_edges: int) -> None:
        self.permutations = permutations
        self._largest = np.zeros(permutations)  # Each shuffle's, over all edges.
        self._as_large = np.zeros(n_edges, np.int64)  # How many shuffles match each edge's own.
        self._pooled = np.zeros(N_BINS, np.int64)  # A histogram over shuffles and edges.

    def add(self, start: int, edges: Ints, shuffled_t: Floats, observed_t: Floats) -> None:
        """Count t of shape (batch, len(edges)), from the shuffles that begin at `start`."""
        size = np.nan_to_num(np.abs(shuffled_t), copy=False)
        largest = self._largest[start : start + len(size)]
        np.maximum(largest, size.max(axis=1), out=largest)
        self._as_large[edges] += (size >= np.abs(observed_t) * TIE).sum(axis=0)
        self._pooled += np.bincount(_bin(size).ravel(), minlength=N_BINS)

    def p_values(self, t: Floats) -> dict[str, Floats]:
        """Two-sided p-values for each edge, NaN where t is. The observed labels count once."""
        tested = ~np.isnan(t)
        size, draws = np.abs(t[tested]) * TIE, len(self._largest) + 1
        own = (self._as_large[tested] + 1) / draws
        family = (draws - np.searchsorted(np.sort(self._largest), size)) / draws
        # An edge's own p cannot go below 1 / draws, which is too coarse for thousands of tests,
        # and Student's t does not hold for values that are mostly zero. So pool the edges' nulls.
        shuffled_above = np.cumsum(self._pooled[::-1])[::-1][_bin(size)]
        observed_above = len(size) - np.searchsorted(np.sort(np.abs(t[tested])), size)
        pooled = (shuffled_above + observed_above) / (draws * len(size))
        found = {
            "p": own,
            "p_fdr": np.maximum(false_discovery_control(pooled), own),
            "p_fwe": family,
        }
        columns = {name: np.full(len(t), np.nan) for name in found}
        for name, values in found.items():
            columns[name][tested] = values
        return columns


def _bin(size: Floats) -> Ints:
    return np.minimum(size * BINS_PER_T, N_BINS - 1).astype(np.int64)
