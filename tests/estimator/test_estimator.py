import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from connectome_giss import GISS, simulate
from connectome_giss.estimator.sample import Sample
from connectome_giss.solvers import baselines
from tests.reference import reference_giss
from tests.support import simulated_series


@pytest.fixture
def series():
    return simulated_series(0, n=150, p=20)


@parametrize_with_checks([GISS()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_published_estimator_is_the_papers_on_the_ridged_covariance(series):
    level = np.sqrt(np.log(20) / 150)
    fitted = GISS(whiten=False, refit=False, ridge="paper", standardize=False).fit(series)
    expected = reference_giss(np.cov(series.T) + level * np.eye(20), level)[0]
    assert_allclose(fitted.precision_, expected, atol=1e-8)
    assert fitted.lam_ == fitted.ridge_ == pytest.approx(level)


def test_the_attributes_agree_with_each_other(series):
    fitted = GISS().fit(series)
    precision, off_diagonal = fitted.precision_, ~np.eye(20, dtype=bool)
    assert_allclose(fitted.covariance_ @ precision, np.eye(20), atol=1e-10)
    assert_array_equal(fitted.edges_, (precision != 0) & off_diagonal)
    deviation = np.sqrt(precision.diagonal())
    expected = np.where(off_diagonal, -precision / np.outer(deviation, deviation), 1)
    assert_allclose(fitted.partial_correlation_, expected)
    assert fitted.density_ == fitted.edges_[off_diagonal].mean()
    assert fitted.edges_[simulate.band_graph(20, 1)].all()


def test_with_no_shrinkage_the_refit_is_maximum_likelihood(series):
    plain, shrunken = GISS(shrinkage=0).fit(series), GISS().fit(series)
    free = plain.edges_ | np.eye(20, dtype=bool)
    ridged = np.corrcoef(series.T) + plain.ridge_ * np.eye(20)
    assert_allclose(plain.covariance_[free], ridged[free], atol=1e-6)
    assert_array_equal(shrunken.edges_, plain.edges_)
    assert np.abs(shrunken.precision_).sum() < np.abs(plain.precision_).sum()


def test_score_is_the_gaussian_log_likelihood_in_the_datas_units(series):
    series = series * np.arange(1, 21) + 5
    train, test = series[:100], series[100:]
    fitted = GISS().fit(train)
    scale = train.std(axis=0, ddof=1)
    model = multivariate_normal(train.mean(axis=0), fitted.covariance_ * np.outer(scale, scale))
    assert fitted.score(test) == pytest.approx(model.logpdf(test).mean())


def test_it_serves_nilearn_as_a_covariance_estimator(series):
    measure = ConnectivityMeasure(GISS(), kind="partial correlation")
    found = measure.fit_transform([series, series[::2]])[0]
    assert_allclose(found, GISS().fit(series).partial_correlation_, atol=1e-7)


@pytest.mark.parametrize("cohort", ["adhd", "kki", "abide", "stages"])
def test_rescaling_regions_changes_no_edge(real_scans, rng, cohort):
    series = real_scans[cohort]
    rescaled = GISS().fit(series * 10.0 ** rng.uniform(-8, 8, series.shape[1]))
    fitted = GISS().fit(series)
    assert_array_equal(rescaled.edges_, fitted.edges_)
    assert_allclose(rescaled.precision_, fitted.precision_, atol=1e-6)


def test_constant_and_missing_regions_are_left_out_and_named(series):
    table = pd.DataFrame(series, columns=[f"r{j}" for j in range(20)])
    table["r3"], table["r7"] = 0.1, np.nan
    with pytest.warns(UserWarning, match="r3.*r7"):
        fitted = GISS().fit(table)
    kept = ~table.columns.isin(["r3", "r7"])
    without = GISS().fit(series[:, kept])
    assert fitted.missing_regions_ == ["r3", "r7"]
    assert_array_equal(np.isnan(fitted.precision_), ~np.outer(kept, kept))
    assert_array_equal(fitted.precision_[np.ix_(kept, kept)], without.precision_)
    assert not fitted.edges_[~kept].any()
    assert fitted.score(table) == pytest.approx(without.score(series[:, kept]))


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_a_stray_hole_is_an_error_with_its_place(series, hole):
    series[9, 4] = hole
    with pytest.raises(ValueError, match=r"\[9, 4\]"):
        GISS().fit(series)


def test_duplicate_regions_are_fitted_with_a_ridge_and_reported_without(series):
    series[:, 1] = series[:, 0]
    assert np.linalg.eigvalsh(GISS().fit(series).precision_).min() > 0
    with pytest.warns(ConvergenceWarning, match="stopped short of lam"):
        fitted = GISS(ridge=0).fit(series)
    assert (fitted.residual_[:2] > fitted.lam_).all()


def test_the_threshold_drops_weak_edges_and_never_the_diagonal(series):
    full = GISS(refit=False).fit(series).precision_
    kept = (np.abs(full) >= 0.3) | np.eye(20, dtype=bool)
    assert 20 < kept.sum() < np.count_nonzero(full)
    assert_array_equal(GISS(refit=False, threshold=0.3).fit(series).precision_, full * kept)
    assert_array_equal(GISS(refit=False, threshold=99).fit(series).precision_ != 0, np.eye(20))


@pytest.mark.parametrize("method", baselines.METHODS)
def test_a_baseline_gets_the_same_ridged_covariance(series, method):
    fitted = GISS(lam=0.2, ridge=0.1, refit=False, method=method).fit(series)
    solve = getattr(baselines, method.replace("-", "_"))
    expected = solve(np.corrcoef(series.T) + 0.1 * np.eye(20), 0.2).precision
    assert_allclose(fitted.precision_, expected, atol=1e-6)
    assert fitted.edges_.any()


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.8])
def test_the_effective_sample_size_is_that_of_an_autoregression(rng, memory):
    series = lfilter([1], [1, -memory], rng.normal(size=(2000, 50)), axis=0)
    expected = 2000 * (1 - memory**2) / (1 + memory**2)
    assert Sample.of_series(series, True).n_effective == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        {"lam": 1.0},
        {"lam": "best"},
        {"lam": True},
        {"density": 10},
        {"density": 0.1, "lam": 0.2},
        {"density": 0.1, "threshold": 0.2},
        {"ridge": -1},
        {"ridge": "cv"},
        {"rho": 0.5},
        {"whiten": "no"},
        {"method": "lasso"},
        {"method": "htp", "lam": "cv"},
        {"random_state": None},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(series, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        GISS(**settings).fit(series)


def test_a_scan_that_is_mostly_noise_keeps_a_sparse_graph(rng):
    truth = simulate.modular_graph(600, rng)
    series = simulate.sample_series(simulate.precision_on(truth, weight=-0.5), 300, rng)
    fitted = GISS().fit(series)
    squared = np.corrcoef(series.T)[np.triu_indices(600, 1)] ** 2
    share = np.sum((1 - squared) ** 2 / 300) / squared.sum()
    assert fitted.ridge_ == pytest.approx(0.5 * share, rel=0.02)
    assert fitted.density_ < 0.03 < 0.2 < GISS(ridge=0.06, refit=False).fit(series).density_


@pytest.mark.parametrize("gain", [1, -3.5])
def test_regions_with_the_same_signal_are_named(rng, gain):
    series = rng.normal(size=(60, 6))
    series[:, 4] = 7 + gain * series[:, 1]
    with pytest.warns(UserWarning, match="same signal.*1 and 4"):
        GISS().fit(series)
