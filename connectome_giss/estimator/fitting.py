"""The steps of a fit, which the estimator and the Dask graph share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import ScanError
from connectome_giss.estimator.choosing_lam import ByCrossValidation, ByEbic, ByStars, ToDensity
from connectome_giss.estimator.defaults import default_lam, ridge_for, shrunken_refit
from connectome_giss.estimator.edge_tests import EdgeTests, QValues
from connectome_giss.estimator.reference import blend
from connectome_giss.estimator.rounds import AtChoice, ByBaseline, Choice, Round, Solved, carry_out
from connectome_giss.estimator.sample import Sample
from connectome_giss.estimator.settings import Settings
from connectome_giss.notes import NOT_IN_REFERENCE, SHORT_OF_LAM, Notes
from connectome_giss.solvers.refit import RefitError
from connectome_giss.solvers.solution import symmetrise_columns
from connectome_giss.solvers.system import prepare

SELECTIONS: dict[str, Callable[[Sample, Settings, float], Round]] = {
    "cv": ByCrossValidation.plan,
    "ebic": ByEbic.plan,
    "stars": ByStars.plan,
}
MORE_RIDGE = "Use a larger ridge, or ridge='auto'."


@dataclass(frozen=True)
class Fit:
    """The matrices cover all regions, with NaN (or no edge) for those left out."""

    precision: Floats
    partial_correlation: Floats
    edges: Bools
    density: float  # Among the regions present.
    residual: Floats  # Per region present.
    choice: Choice

    @property
    def unmet_columns(self) -> int:
        return int(np.sum(self.residual > self.choice.lam))

    @property
    def notes(self) -> Notes:
        if not (unmet := self.unmet_columns):
            return self.choice.notes
        short = SHORT_OF_LAM(unmet=unmet, columns=len(self.residual), residual=self.residual.max())
        return (*self.choice.notes, short)


def fit(sample: Sample, settings: Settings) -> tuple[Fit, QValues]:
    """The whole fit and the tests of its pairs, with all columns as one block."""
    _keep_freed_memory()
    q_values = carry_out(EdgeTests.plan(sample, settings.test_reference), sample)
    solved = carry_out(first_round(sample, settings), sample)
    return finish(sample, settings, solved, q_values), q_values


@cache
def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc stops handing smaller ones back to Linux.

    Faulting them in again is a sixth of a fit of 400 regions.
    """
    np.empty(30 * 2**20, np.uint8)


def first_round(sample: Sample, settings: Settings) -> Round | Solved:
    if reference := settings.graph_reference:
        unknown = np.isnan(reference.correlation.diagonal()) & sample.present
        names = [reference.regions[k] for k in np.flatnonzero(unknown)]
        notes = (NOT_IN_REFERENCE(regions=names),) if names else ()
        return Solved(Choice(np.nan, reference.ridge, notes=notes), None)
    ridge = ridge_for(sample, settings)
    if settings.fdr is not None:
        return Solved(Choice(np.nan, ridge), None)
    if isinstance(settings.lam, str) and settings.lam in SELECTIONS:
        return SELECTIONS[settings.lam](sample, settings, ridge)
    choice = Choice(default_lam(sample) if settings.lam == "auto" else float(settings.lam), ridge)
    if settings.method != "giss":
        return ByBaseline(choice, settings.method, sample.covariance)
    system = prepare(sample.covariance, settings.whiten, ridge)
    if settings.density is not None:
        return ToDensity(settings.density, ridge, system, settings.rho)
    return AtChoice(choice, system, settings.rho)


def finish(sample: Sample, settings: Settings, solved: Solved, q_values: QValues | None) -> Fit:
    """Take the graph, and refit on it. Only `fdr` needs the q-values."""
    covariance, shrinkage, frames = sample.covariance, settings.shrinkage, sample.n_effective
    residual = np.full(sample.p, np.nan)
    if reference := settings.graph_reference:
        mean, edges = reference.among(sample.present)
        covariance = blend(covariance, mean, sample.n_free, reference.prior_frames)
        shrinkage, frames = reference.shrinkage, sample.n_free + reference.prior_frames
    elif solved.columns is None:
        assert q_values
        assert settings.fdr
        edges = q_values.matrix(sample.p) <= settings.fdr
    else:
        precision = _thresholded(symmetrise_columns(solved.columns), settings.threshold)
        edges, residual = precision != 0, solved.columns.residual[:, 0]
        np.fill_diagonal(edges, False)
    if settings.refit:
        precision = np.empty(0)  # Its memory is wanted.
        precision = _refit(covariance, edges, solved.choice.ridge, frames, shrinkage)
    return Fit(
        sample.on_all_regions(precision, np.nan),
        sample.on_all_regions(_partial_correlation(precision), np.nan),
        sample.on_all_regions(edges, False),
        np.count_nonzero(edges) / (sample.p * (sample.p - 1)),
        residual,
        solved.choice,
    )


def _thresholded(precision: Floats, threshold: float) -> Floats:
    if threshold:
        weak = np.abs(precision) < threshold
        np.fill_diagonal(weak, False)
        precision[weak] = 0.0
    return precision


def _refit(
    covariance: Floats, edges: Bools, ridge: float, frames: float, shrinkage: float
) -> Floats:
    try:
        return shrunken_refit(covariance, edges, ridge, frames, shrinkage)
    except RefitError as error:
        raise ScanError(f"With a ridge of {ridge:.3g}, {error}. {MORE_RIDGE}") from error


def _partial_correlation(precision: Floats) -> Floats:
    diagonal = precision.diagonal()
    if not (diagonal > 0).all():
        raise ScanError(
            f"{np.sum(diagonal <= 0)} regions got no positive diagonal entry, so they have no "
            f"partial correlations. {MORE_RIDGE} A smaller lam, or the refit, also avoids this."
        )
    inverse_root = 1 / np.sqrt(diagonal)
    partial = np.outer(inverse_root, inverse_root)
    partial *= precision
    np.subtract(0.0, partial, out=partial)  # Negating would write the zeros as -0.
    np.fill_diagonal(partial, 1.0)
    return partial
