"""The network-based statistic (Zalesky, Fornito and Bullmore, 2010)."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from connectome_giss.arrays import Floats, Ints
from connectome_giss.results.comparison.model import Model
from connectome_giss.results.comparison.null import TIE

COLUMNS = ["component", "sign", "n_edges", "n_regions", "strongest", "p_fwe", "regions", "edges"]


class Components:
    """Edges that pass a threshold with one sign, and are connected, make a component."""

    def __init__(self, model: Model, threshold: float, permutations: int, p: int) -> None:
        (n, k), q = model.nuisance.shape, model.tested.shape[1]
        # F is cut where it is as rare as that t.
        rarity = 2 * stats.t.sf(threshold, n - k - q)
        self._cut = TIE * (threshold if q == 1 else np.sqrt(stats.f.isf(rarity, q, n - k - q)))
        self._p, self._ends = p, np.array(np.triu_indices(p, 1))
        # For each shuffle, the edges that passed, as +-(edge + 1).
        self._passed: list[list[Ints]] = [[] for _ in range(permutations)]

    def add(self, start: int, tests: Ints, shuffled: Floats) -> None:
        for passed, statistics in zip(self._passed[start:], shuffled, strict=False):
            passed.append(self._passing(tests, statistics))

    def test(self, edges: pd.DataFrame, observed: Floats) -> tuple[pd.DataFrame, pd.Series]:
        """A row for each component, largest first, and the number of each edge's component."""
        largest = np.array(
            [
                np.bincount(self._label(np.concatenate(own)), minlength=1).max()
                for own in self._passed
            ]
        )
        signed = self._passing(np.arange(len(observed)), observed)
        passing = edges.iloc[np.abs(signed) - 1].assign(size=np.abs(observed[np.abs(signed) - 1]))
        parts = [part for _, part in passing.groupby(self._label(signed))]
        parts.sort(key=lambda part: (-len(part), -part["size"].max()))
        rows, numbers = [], pd.Series(pd.NA, edges.index, "Int64")
        for number, part in enumerate(parts, 1):
            numbers[part.index] = number
            part = part.sort_values("size", ascending=False)
            pairs = list(part["name_i"] + " -- " + part["name_j"])
            ends = np.unique(self._ends[:, part.index])
            names = pd.concat([part["name_i"], part["name_j"]]).value_counts().index
            p_fwe = (np.count_nonzero(largest >= len(part)) + 1) / (len(largest) + 1)
            sign = int(np.sign(observed[part.index[0]]))
            rows.append(
                [
                    number,
                    sign,
                    len(part),
                    len(ends),
                    pairs[0],
                    p_fwe,
                    *map("; ".join, (names, pairs)),
                ]
            )
        return pd.DataFrame(rows, columns=COLUMNS).astype({"p_fwe": float}), numbers

    def _passing(self, tests: Ints, statistics: Floats) -> Ints:
        passes = np.abs(statistics) >= self._cut
        return np.asarray((tests[passes] + 1) * np.sign(statistics[passes]), np.int32)

    def _label(self, signed: Ints) -> Ints:
        """Negative edges join a second copy of the regions, so that signs never mix."""
        i, j = self._ends[:, np.abs(signed) - 1] + self._p * (signed < 0)
        graph = coo_array((np.ones(len(i)), (i, j)), shape=(2 * self._p,) * 2)
        return np.asarray(connected_components(graph, directed=False)[1][i])
