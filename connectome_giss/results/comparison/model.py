"""The matrices of a regression, and which of its rows may be exchanged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import block_diag, csr_array, eye_array

from connectome_giss.arrays import Floats, Ints

# More blocks than this are taken out by contrasts, since a covariate for each would be too slow.
MOST_BLOCK_COVARIATES = 100
SHUFFLED_VALUES = 5_000_000  # In one batch.


@dataclass(frozen=True)
class Model:
    """Values come by cell: a person, or within people one person on one occasion."""

    contrasts: csr_array  # (rows, cells): orthonormal; the identity between people.
    tested: Floats  # (rows, q)
    nuisance: Floats  # (rows, k): an orthonormal basis of the intercept and the covariates.
    blocks: Ints  # (cells,): only cells of one block are exchanged.

    @classmethod
    def of(cls, tested: Floats, covariates: Floats, blocks: Ints, within: bool) -> "Model":
        covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
        scaled = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
        if within or blocks.max() >= MOST_BLOCK_COVARIATES:
            contrasts = _contrasts_within(blocks)
        else:
            contrasts = eye_array(len(blocks), format="csr")
            scaled = np.column_stack([blocks[:, None] == np.unique(blocks), scaled])
        basis, strength, _ = np.linalg.svd(contrasts @ scaled, full_matrices=False)
        nuisance = basis[:, strength > 1e-8 * np.sqrt(len(blocks))]
        return cls(contrasts, contrasts @ tested, nuisance, blocks)

    def unexplained(self, rows: Floats) -> Floats:
        """What the covariates leave, of an array whose first axis is the rows."""
        flat = rows.reshape(len(rows), -1)
        return (flat - self.nuisance @ (self.nuisance.T @ flat)).reshape(rows.shape)

    def shuffles(self, count: int, seed: int) -> Iterator[tuple[int, Floats]]:
        """Batches of shape (rows, batch, q) with their offsets; the same ones at every call.

        Shuffling only what the covariates leave unexplained keeps the test valid beside them.
        """
        own = self.contrasts.T @ self.unexplained(self.tested)
        order, sizes = np.argsort(self.blocks, kind="stable"), np.bincount(self.blocks)
        # Blocks of one size are shuffled in one call.
        alike = [order[sizes[self.blocks[order]] == n].reshape(-1, n) for n in np.unique(sizes)]
        rng, batch = np.random.default_rng(seed), int(np.clip(SHUFFLED_VALUES // own.size, 1, 500))
        for start in range(0, count, batch):
            drawn = np.empty((len(own), min(batch, count - start)), np.intp)
            for cells in alike:
                copies = np.tile(cells, (drawn.shape[1], 1, 1))
                rng.permuted(copies, axis=2, out=copies)
                drawn[cells.ravel()] = copies.reshape(len(copies), -1).T
            rows = self.contrasts @ own.take(drawn, axis=0).reshape(len(own), -1)
            yield start, rows.reshape(len(rows), -1, own.shape[1])


def _contrasts_within(blocks: Ints) -> csr_array:
    """Each cell against those before it in its block, which takes out the blocks' means."""
    sizes = np.bincount(blocks)
    of_size = {size: csr_array(helmert(size)) for size in np.unique(sizes)}
    in_order = csr_array(block_diag([of_size[size] for size in sizes]))
    return in_order[:, np.argsort(np.argsort(blocks, kind="stable"))]
