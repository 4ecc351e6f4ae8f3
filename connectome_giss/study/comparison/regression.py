"""A regression's matrices, and least squares on a block of tests against many regressors."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.sparse import csr_array

from connectome_giss.arrays import Bools, Floats, Ints

# Sums of squares below this share of the whole are rounding error.
NEGLIGIBLE = 1e-10
CONFIDENCE = 0.95
# Of what each cell adds to an excess by itself. The rest keeps the rate in groups of four or five.
SHARE_OF_NOISE = 0.75


def numbered(labels: Any) -> Ints:
    """The same groups, numbered from 0 with no gap."""
    return np.unique(labels, return_inverse=True)[1].ravel()


def indicator(groups: Ints) -> csr_array:
    """Shape (groups, cells): its product with values is each group's sum."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def less_means(values: Floats, groups: Ints) -> Floats:
    """Values of shape (cells, columns), less the mean of each one's group."""
    return values - (indicator(groups) @ values / np.bincount(groups)[:, None])[groups]


@dataclass(frozen=True)
class Model:
    """Values come by cell: a person, or within people one person on one occasion."""

    tested: Floats  # (cells, q)
    blocks: Ints  # (cells,): each has a mean of its own. Within people, they are the people.
    nuisance: Floats  # (cells, k): an orthonormal basis of what the covariates add to the blocks.

    @classmethod
    def of(cls, tested: Floats, covariates: Floats, blocks: Any) -> "Model":
        blocks = numbered(blocks)
        scale = np.abs(covariates).max(axis=0, initial=0)
        varying = covariates[:, np.ptp(covariates, axis=0) > 1e-12 * scale]
        scaled = less_means((varying - varying.mean(axis=0)) / varying.std(axis=0), blocks)
        basis, strength, _ = np.linalg.svd(scaled, full_matrices=False)
        return cls(tested, blocks, basis[:, strength > 1e-8 * np.sqrt(len(blocks))])

    def among(self, known: Bools) -> "Model":
        return Model.of(self.tested[known], self.nuisance[known], self.blocks[known])

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.blocks)

    @property
    def n_rows(self) -> int:
        """The independent values that the blocks' means leave."""
        return len(self.blocks) - len(self.sizes)

    @property
    def dof(self) -> int:
        return self.n_rows - self.nuisance.shape[1] - self.tested.shape[1]

    @cached_property
    def own(self) -> Floats:
        """What the blocks and the covariates leave of the tested columns."""
        return self.unexplained(self.tested)

    @property
    def is_estimable(self) -> bool:
        least = np.linalg.svd(self.own, compute_uv=False)[-1]
        return bool(least > 1e-6 * max(float(np.linalg.norm(self.tested)), 1e-6))

    def unexplained(self, values: NDArray[Any]) -> NDArray[Any]:
        """What the blocks and covariates leave, of an array whose first axis is the cells."""
        flat = values.reshape(len(values), -1)
        if len(self.sizes) == 1:
            left = flat - flat.mean(axis=0)
        else:
            left = flat - (self._averaging.astype(flat.dtype) @ flat)[self.blocks]
        if self.nuisance.size:
            nuisance = self.nuisance.astype(flat.dtype)
            left -= nuisance @ (nuisance.T @ left)
        return left.reshape(values.shape)

    @cached_property
    def _averaging(self) -> csr_array:
        return csr_array(indicator(self.blocks) / self.sizes[:, None])


def _patterns_of(missing: Bools) -> list[Ints]:
    """The columns that lack any value, in sets that lack the same."""
    patterns: dict[bytes, list[int]] = {}
    for test in np.flatnonzero(missing.any(axis=0)).tolist():
        patterns.setdefault(missing[:, test].tobytes(), []).append(test)
    return list(map(np.array, patterns.values()))


class Gap:
    """Tests that the same cells lack, and what taking those cells out does to a regression."""

    def __init__(self, tests: Ints, absent: Ints, model: Model) -> None:
        self.tests, self.absent, self._model = tests, absent, model
        # Of an orthonormal basis of the blocks and covariates, only these touch those cells.
        self._touched, place = np.unique(model.blocks[absent], return_inverse=True)
        of_blocks = np.eye(len(self._touched))[place] / np.sqrt(model.sizes[self._touched])
        self._basis = np.hstack([of_blocks, model.nuisance[absent]])
        scales, axes = np.linalg.eigh(np.eye(self._basis.shape[1]) - self._basis.T @ self._basis)
        kept = scales > NEGLIGIBLE
        self._root = axes[:, kept] / np.sqrt(scales[kept])
        self.dof_lost = len(absent) - int(np.sum(~kept))

    def residuals(self, unexplained: Floats) -> Floats:
        """From the model's residuals with any values in the absent cells, to the others' own."""
        model, n_touched = self._model, len(self._touched)
        refit = self._root @ self._overlap(unexplained[self.absent])
        means = np.zeros((len(model.sizes), refit.shape[1]))
        means[self._touched] = refit[:n_touched] / np.sqrt(model.sizes[self._touched])[:, None]
        residuals = unexplained + means[model.blocks] + model.nuisance @ refit[n_touched:]
        residuals[self.absent] = 0
        return np.asarray(residuals)

    def lost_gram(self, regressors: NDArray[Any]) -> Floats:
        """What the Gram matrices of unexplained regressors, (cells, batch, q), lose by it."""
        lost = regressors[self.absent].astype(np.float64)
        overlap = self._overlap(lost.reshape(len(lost), -1)).reshape(-1, *lost.shape[1:])
        return _gram(lost) + _gram(overlap)

    def _overlap(self, lost: Floats) -> Floats:
        return self._root.T @ (self._basis.T @ lost)


class Regression:
    """Values with their covariates regressed out. Each test is fitted on all its known cells.

    Parameters
    ----------
    values : ndarray of shape (n_cells, n_tests)
        NaN where unknown.
    """

    def __init__(self, values: Floats, model: Model) -> None:
        self.model, self.missing = model, np.isnan(values)
        filled = np.where(self.missing, 0, values)
        squares = np.einsum("ij,ij->j", filled, filled)
        rows = model.unexplained(filled)
        self.dof = np.full(values.shape[1], model.dof)
        self.gaps = [
            Gap(tests, np.flatnonzero(self.missing[:, tests[0]]), model)
            for tests in _patterns_of(self.missing)
        ]
        for gap in self.gaps:
            rows[:, gap.tests] = gap.residuals(rows[:, gap.tests])
            self.dof[gap.tests] -= gap.dof_lost
        self.spread = np.linalg.norm(rows, axis=0)
        self.spread[~(self.spread**2 > NEGLIGIBLE * squares) | (self.dof < 2)] = np.nan
        rows /= np.where(np.isnan(self.spread), np.inf, self.spread)
        self.unit_residuals = rows

    def of_tests(self, tests: Ints) -> "Regression":
        """The same fit for some of the tests."""
        if len(tests) == len(self.dof):
            return self
        some, place = copy(self), np.full(len(self.dof), -1)
        place[tests] = np.arange(len(tests))
        some.missing, some.unit_residuals = self.missing[:, tests], self.unit_residuals[:, tests]
        some.dof, some.spread, some.gaps = self.dof[tests], self.spread[tests], []
        for gap in map(copy, self.gaps):
            gap.tests = place[gap.tests][place[gap.tests] >= 0]
            some.gaps += [gap] if gap.tests.size else []
        return some

    def observed(self) -> Floats:
        return np.asarray(self.statistics(self.model.tested[:, None])[0])

    def statistics(self, regressors: NDArray[Any], excess: Floats | None = None) -> NDArray[Any]:
        """From (cells, batch, q) to (batch, tests): t if q is 1, and otherwise the root of F.

        It works in the regressors' precision. NaN where the values or the regressors do not vary,
        or too few cells are left. `excess` is that of `excess_of_flips`.
        """
        own, precision = self.model.unexplained(regressors), regressors.dtype
        n, batch, q = own.shape
        residuals = self._single if precision == np.float32 else self.unit_residuals
        # Absent cells have residuals of zero, so they add nothing to these products.
        products = (own.reshape(n, -1).T @ residuals).reshape(batch, q, -1)
        gram = _gram(own)
        floor = max(NEGLIGIBLE, 100 * np.finfo(precision).eps) * (self.model.own**2).sum(axis=0)
        correlation = _correlation(products, gram, floor)
        for gap in self.gaps:
            left = gram - gap.lost_gram(own)
            correlation[:, gap.tests] = _correlation(products[..., gap.tests], left, floor)
        factor = np.square(correlation)
        if excess is not None:
            factor *= (1 + excess).astype(precision)
        np.maximum(np.subtract(1, factor, out=factor), NEGLIGIBLE, out=factor)
        dof = np.where(np.isnan(self.spread), np.nan, self.dof / q).astype(precision)
        correlation *= np.sqrt(np.divide(dof, factor, out=factor), out=factor)
        return correlation

    def excess_of_flips(self, units: Ints) -> Floats:
        """For each test, what blocks and covariates would take of flipped values, per r squared.

        Where a small group varies more, its chance mean also moves the common one, which takes
        more from the residuals than the effect does. The observed t has that gain, and the flips
        must have it too. It is near zero with equal variances, and with equal groups.
        """
        model, units = self.model, numbered(units)
        leverage = 1 / model.sizes[model.blocks] + (model.nuisance**2).sum(axis=1)
        taken, whole = np.zeros((2, len(self.dof)))
        for direction in np.linalg.svd(model.own, full_matrices=False)[0].T:
            of_units = indicator(units) @ (direction[:, None] * self.unit_residuals)
            moved, squares = of_units[units] * self.unit_residuals, (of_units**2).sum(axis=0)
            explained = (moved**2 - model.unexplained(moved) ** 2).sum(axis=0)
            explained -= SHARE_OF_NOISE * leverage @ moved**2
            taken += explained / np.maximum(squares, NEGLIGIBLE)
            whole += squares
        return np.maximum(taken, 0) / np.maximum(whole, NEGLIGIBLE)

    def own_regressors(self) -> Floats:
        """Shape (cells, tests): the first tested column, unexplained among each test's cells."""
        first = self.model.own[:, :1]
        own = np.repeat(first, len(self.dof), axis=1)
        for gap in self.gaps:
            own[:, gap.tests] = gap.residuals(first)
        return own

    def slopes(self, units: Ints) -> tuple[Floats, Floats]:
        """Each test's slope on the one tested column, and half its confidence interval.

        The standard error is the larger of the usual one and the sandwich estimate. That allows for
        unequal variance, and for any likeness among the cells of a unit: a person or a family.
        """
        own, known, dof = self.own_regressors(), ~self.missing, np.maximum(self.dof, 1)
        squares = np.einsum("ij,ij->j", own, own)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.einsum("ij,ij->j", own, self.unit_residuals) / squares
            errors = self.unit_residuals - own * slope
            usual = np.einsum("ij,ij->j", errors, errors) / dof / squares
            errors *= own
            n_units = n_rows = known.sum(axis=0)
            if units.max() + 1 < len(units):
                errors = indicator(units) @ errors
                n_units, n_rows = self._counts_by_unit(known, units)
            sandwich = np.einsum("ij,ij->j", errors, errors) / squares**2
            sandwich *= n_units / (n_units - 1) * (n_rows - 1) / dof
            error = np.sqrt(np.maximum(usual, sandwich))
        quantile = stats.t.ppf((1 + CONFIDENCE) / 2, np.clip(n_units - 1, 1, dof))
        return slope * self.spread, error * self.spread * quantile

    def _counts_by_unit(self, known: Bools, units: Ints) -> tuple[Ints, Ints]:
        """For each test, the units that have a value, and their values less any own means."""
        blocks = self.model.blocks
        in_blocks = indicator(blocks) @ known
        if len(self.model.sizes) > 1 and len(np.unique(blocks + len(blocks) * units)) == len(
            in_blocks
        ):
            usable = known & (in_blocks > 1)[blocks]
            n_rows = np.maximum(in_blocks - 1, 0).sum(axis=0)
            return np.count_nonzero(indicator(units) @ usable, axis=0), n_rows
        return np.count_nonzero(indicator(units) @ known, axis=0), known.sum(axis=0)

    @cached_property
    def _single(self) -> NDArray[np.float32]:
        return self.unit_residuals.astype(np.float32)


def _gram(columns: NDArray[Any]) -> Floats:
    """From shape (rows, batch, q) to (batch, q, q)."""
    if columns.shape[2] == 1:
        return np.asarray(
            np.einsum("ib,ib->b", columns[..., 0], columns[..., 0], dtype=float)[:, None, None]
        )
    return np.asarray(columns.transpose(1, 2, 0) @ columns.transpose(1, 0, 2), float)


def _correlation(products: NDArray[Any], gram: Floats, floor: Floats) -> NDArray[Any]:
    """Of unit residuals with q regressors: signed for one, and the multiple one for more.

    The regressors are made orthogonal one after another, in all of the batch at once.
    """
    q, parts = gram.shape[1], []
    for k in range(q):
        size = np.sqrt(np.where(gram[:, 0, 0] > floor[k], gram[:, 0, 0], np.nan))[:, None]
        parts.append(products[:, 0] / size.astype(products.dtype))
        overlap = (gram[:, 1:, 0] / size)[..., None]
        products = products[:, 1:] - overlap.astype(products.dtype) * parts[-1][:, None]
        gram = gram[:, 1:, 1:] - overlap * overlap.transpose(0, 2, 1)
    return np.asarray(parts[0] if q == 1 else np.sqrt(sum(part**2 for part in parts)))
