"""The scikit-learn estimator."""

import os
import warnings
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpotrf, dpotri
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from connectome_giss.arrays import Floats
from connectome_giss.estimator.fitting import Fit, fit
from connectome_giss.estimator.reference import Reference
from connectome_giss.estimator.sample import FEWEST_FRAMES, Sample
from connectome_giss.estimator.settings import Settings
from connectome_giss.region_labels import first_position
from connectome_giss.solvers.refit import log_determinant


class GISS(BaseEstimator):
    """A sparse precision matrix, and its graph, from one scan's region time series.

    The defaults are this package's. The published estimator is
    ``GISS(whiten=False, refit=False, ridge="paper")``.

    Parameters
    ----------
    lam : float or {"auto", "cv", "ebic", "stars"}, default "auto"
        The stopping level, below 1; smaller is denser. "auto" is ``sqrt(log(p) / n)``. The other
        words choose it by cross-validation on stretches of time, the extended BIC, or StARS.
    density : float, optional
        The share of region pairs to join, in place of `lam`.
    rho : float, default 1
        Above 1, a step admits several indices at once, and the same lam gives a denser graph.
    ridge : float or {"auto", "paper", "cv"}, default "auto"
        Added to the covariance's diagonal. "auto" follows how noisy the scan's correlations are,
        "paper" is ``sqrt(log(p) / n)``, and "cv" goes with ``lam="cv"``.
    whiten : bool, default True
        Run the whitened flow in place of the paper's.
    refit : bool, default True
        Keep the graph and fit its values by likelihood, which makes them positive definite.
    standardize : bool, default True
        Scale each region to unit variance. The matrices are then those of the scaled series.
    threshold : float, default 0
        Drop edges whose precision entry, before the refit, is smaller than this in magnitude.
    shrinkage : float, default 1
        How firmly the refit holds back weakly correlated edges. 0 is plain maximum likelihood.
    method : {"giss", "htp", "admm", "admm-clime", "clime", "aiss"}, default "giss"
        Solve the columns by one of the paper's baselines. These ignore `whiten`.
    random_state : int, default 0
        Seeds the subsamples of ``lam="stars"``.
    fdr : float, optional
        Take as the graph the pairs with ``edge_q_ <= fdr``, in place of `lam` or `density`. About
        this share of its edges, or fewer, are then false. At most 0.5.
    reference : Reference or path, optional
        From `Store.reference`. Fit on its graph, leaning on its mean as far as the scan is short.
        A DataFrame's columns are matched to its regions by label, and an array's by position.

    Attributes
    ----------
    precision_, partial_correlation_ : ndarray of shape (p, p)
        NaN in the rows and columns of `missing_regions_`.
    covariance_ : ndarray of shape (p, p)
        The inverse of `precision_`.
    edges_ : boolean ndarray of shape (p, p)
    edge_q_ : ndarray of shape (p, p)
        The least false discovery rate at which each pair is an edge, whatever the settings. It is
        1 on the diagonal and in place of any value above 0.5, and NaN for `missing_regions_`.
    lam_, ridge_, density_ : float
        With `fdr` or `reference`, `lam_` and `residual_` are NaN.
    residual_ : ndarray of shape (p,)
        Each column's ``max|e - S b|``. One above `lam_` also raises a ConvergenceWarning.
    missing_regions_ : list
        The names, or else the positions, of the constant and all-NaN regions.
    selection_ : dict or None
        For "cv", "ebic" and "stars", the grid "lam" and its "score". With ``ridge="cv"`` also the
        grid "ridge", and "score_by_ridge" of shape (ridges, lams).
    location_, scale_ : ndarray of shape (p,)
        What was subtracted from each region, and what it was then divided by.
    """

    def __init__(
        self,
        lam: float | str = "auto",
        density: float | None = None,
        rho: float = 1.0,
        ridge: float | str = "auto",
        whiten: bool = True,
        refit: bool = True,
        standardize: bool = True,
        threshold: float = 0.0,
        *,
        shrinkage: float = 1.0,
        method: str = "giss",
        random_state: int = 0,
        fdr: float | None = None,
        reference: Reference | str | os.PathLike[str] | None = None,
    ) -> None:
        self.lam = lam
        self.density = density
        self.rho = rho
        self.ridge = ridge
        self.whiten = whiten
        self.refit = refit
        self.standardize = standardize
        self.threshold = threshold
        self.shrinkage = shrinkage
        self.method = method
        self.random_state = random_state
        self.fdr = fdr
        self.reference = reference

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit to a series of shape (time, regions). `y` is ignored."""
        settings = Settings.of(self)
        # For a small scan, scikit-learn's checks of an array would be a tenth of the fit.
        is_ready = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2
        series = validate_data(
            self,
            X,
            skip_check_array=is_ready and min(np.shape(X)) >= FEWEST_FRAMES,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_min_samples=FEWEST_FRAMES,
            ensure_min_features=2,
        )
        if reference := settings.reference:
            labels = getattr(X, "columns", ())
            has_labels = len(labels) and first_position(tuple(map(str, labels))) is None
            by_label = has_labels and first_position(reference.regions) is None
            regions = tuple(map(str, labels)) if by_label else series.shape[1]
            settings = replace(settings, reference=reference.for_regions(regions))
        sample = Sample.of_series(series, settings.standardize)
        result, evidence = fit(sample, settings)
        present = sample.present
        self.precision_ = result.precision
        self.covariance_ = sample.on_all_regions(
            _inverse(_among(result.precision, present)), np.nan
        )
        self.partial_correlation_ = result.partial_correlation
        self.edges_ = result.edges
        self.edge_q_ = evidence.on_all_regions(sample)
        self.lam_, self.ridge_ = result.choice.lam, result.choice.ridge
        self.density_ = result.density
        self.selection_ = result.choice.selection
        per_region = np.full((3, len(present)), np.nan)
        per_region[:, present] = result.residual, sample.location, sample.scale
        self.residual_, self.location_, self.scale_ = per_region
        names = getattr(self, "feature_names_in_", np.arange(len(present)))
        self.missing_regions_ = names[~present].tolist()
        self._warn_of(result, sample.copies_note(names.tolist()))
        return self

    def score(self, X: ArrayLike, y: None = None) -> float:
        """The mean Gaussian log-likelihood of the frames of `X`, over the regions fitted.

        It is in the units of `X`, like that of scikit-learn's covariance estimators, and is minus
        infinity if `precision_` is not positive definite.
        """
        check_is_fitted(self)
        series = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, reset=False)
        present = np.isfinite(self.scale_)
        scaled = (series[:, present] - self.location_[present]) / self.scale_[present]
        if not np.isfinite(scaled).all():
            raise ValueError("X must be finite in the regions fitted; got NaN or infinity.")
        precision = _among(self.precision_, present)
        distance = np.vdot(scaled @ precision, scaled) / len(scaled)
        normaliser = np.log(2 * np.pi * self.scale_[present] ** 2).sum()
        return float(log_determinant(precision) - distance - normaliser) / 2

    def _warn_of(self, result: Fit, copies: str) -> None:
        if self.missing_regions_:
            message = f"Constant or missing regions were left out: {self.missing_regions_}"
            warnings.warn(message, stacklevel=3)
        if result.unmet_columns:
            warnings.warn(result.unmet_note, ConvergenceWarning, stacklevel=3)
        for note in filter(None, (copies, *result.choice.notes)):
            warnings.warn(note, stacklevel=3)


def _among(matrix: Floats, present: np.ndarray) -> Floats:
    return matrix if present.all() else matrix[np.ix_(present, present)]


def _inverse(precision: Floats) -> Floats:
    factor, is_indefinite = dpotrf(precision.T, lower=True)
    if not is_indefinite:
        triangle = dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(inverse, triangle.diagonal())
        return inverse
    try:
        inverse = np.linalg.inv(precision)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(precision, hermitian=True)
    return (inverse + inverse.T) / 2
