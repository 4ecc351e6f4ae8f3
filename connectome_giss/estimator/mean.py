"""The mean of matrices that lack different regions, gathered one matrix at a time."""

from collections.abc import Iterable

import numpy as np

from connectome_giss.arrays import Floats


class Mean:
    """Each pair's mean over the matrices that have it."""

    def __init__(self, p: int, matrices: Iterable[Floats] = ()) -> None:
        self.total, self.count = np.zeros((2, p, p))
        for matrix in matrices:
            self.add(matrix)

    def add(self, matrix: Floats, times: int = 1) -> None:
        known = ~np.isnan(matrix)
        self.total += times * np.where(known, matrix, 0)
        self.count += times * known

    def value(self) -> Floats:
        return np.where(self.count > 0, self.total / np.maximum(self.count, 1), np.nan)

    def correlation(self) -> Floats:
        """The value as a correlation matrix, which means over different people need not be."""
        mean = self.value()
        pairs = np.ix_(*[~np.isnan(mean.diagonal())] * 2)
        block = np.nan_to_num(mean[pairs])
        values, vectors = np.linalg.eigh(block)
        if values[0] < -1e-6:
            block = vectors * np.maximum(values, 0) @ vectors.T
            block /= np.sqrt(np.outer(block.diagonal(), block.diagonal()))
        mean[pairs] = (block + block.T) / 2
        return mean
