"""Series with a known graph and a real scan's spectra, and real scans with no graph left."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from connectome_giss import GISS, simulate
from connectome_giss.arrays import Bools, Floats
from connectome_giss.estimator.edge_tests import EdgeTests
from connectome_giss.estimator.rounds import carry_out
from connectome_giss.estimator.sample import Sample

GRAPHS = ("band", "random", "hub", "modular")


def standardised(series: Floats) -> Floats:
    return (series - series.mean(axis=0)) / series.std(axis=0)


def edge_q(series: Floats, kept: Bools | None = None, regressors: int = 0) -> Floats:
    """The q-values alone, given what a run would know of the cleaning."""
    sample = Sample.of_series(series if kept is None else series[kept], standardize=True)
    times = None if kept is None else np.flatnonzero(kept)
    sample = sample.cleaned(sample.n - 1 - regressors, regressors, times)
    return carry_out(EdgeTests.plan(sample), sample).matrix(sample.p)


def made_precision(kind: str, p: int, rng: np.random.Generator) -> Floats:
    """Positive partial correlations, and a condition number of p."""
    graphs = {
        "band": lambda: simulate.band_graph(p),
        "random": lambda: simulate.random_graph(p, 3 / p, rng),
        "hub": lambda: simulate.hub_graph(p),
        "modular": lambda: simulate.modular_graph(p, rng),
    }
    return simulate.precision_on(graphs[kind](), weight=-0.5)


def fitted_precision(scans: list[Floats], density: float = 0.04) -> Floats:
    """A brain-like graph: the fit to a cohort's scans, end to end."""
    series = np.vstack([standardised(scan) for scan in scans])
    return GISS(density=density, ridge=0.01, shrinkage=0).fit(series).precision_


def truth_of(precision: Floats) -> Bools:
    return (np.abs(precision) > 1e-12) & ~np.eye(len(precision), dtype=bool)


def coloured(white: Floats, like: Floats, rng: np.random.Generator, own: bool = False) -> Floats:
    """Give each column the mean spectrum of the scan `like`, or that of one of its regions."""
    n, p = white.shape
    power = np.abs(np.fft.rfft(standardised(like), axis=0)) ** 2
    spectra = power.mean(axis=1, keepdims=True) + 1e-12
    if own:
        relative = uniform_filter1d(power / spectra, max(9, n // 12), axis=0)
        spectra = spectra * np.abs(relative[:, rng.integers(like.shape[1], size=p)])
    gain = np.sqrt(spectra / spectra.mean(axis=0))
    return np.fft.irfft(np.fft.rfft(white, axis=0) * gain, n, axis=0)


def planted(
    precision: Floats, like: Floats, rng: np.random.Generator, own: bool = True, tails: float = 0
) -> Floats:
    """Mix sources, each with a region's spectrum if `own`, so that the precision is the given one.

    `tails` is the degrees of freedom of a multivariate t, or 0 for a Gaussian.
    """
    sources = rng.standard_normal((len(like), len(precision)))
    if tails:
        sources /= np.sqrt(rng.chisquare(tails, (len(like), 1)) / tails)
    values, vectors = np.linalg.eigh(precision)
    return standardised(coloured(sources, like, rng, own) @ (vectors / np.sqrt(values)) @ vectors.T)


def with_random_phases(series: Floats, rng: np.random.Generator) -> Floats:
    spectrum = np.abs(np.fft.rfft(series, axis=0))
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape)), len(series), 0)


def with_spikes(series: Floats, rng: np.random.Generator) -> Floats:
    """One frame in thirty jumps by about four deviations, partly alike in all regions."""
    frames = rng.choice(len(series), len(series) // 30, replace=False)
    pattern = 0.5 + rng.normal(size=(len(frames), series.shape[1]))
    spiked = series.copy()
    spiked[frames] += 4 * rng.normal(size=(len(frames), 1)) * pattern
    return spiked


def scrubbing(n: int, rng: np.random.Generator) -> Bools:
    """Which frames are kept, after about a fifth go in stretches of three."""
    return ~np.isin(np.arange(n), rng.choice(n, n // 15)[:, None] + np.arange(3))


def regressed(series: Floats, confounds: Floats) -> Floats:
    return series - confounds @ np.linalg.lstsq(confounds, series)[0]


def false_share(found: Bools, truth: Bools) -> float:
    return float((found & ~truth).sum() / max(found.sum(), 1))
