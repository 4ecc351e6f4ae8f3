"""Real scans read without the package, and timing."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.solvers.refit import log_determinant

# Name: files, header lines, delimiter, and whether rows are regions.
COHORTS = {
    "ADHD-200": ("adhd200_aal/sub-*.tsv", 1, None, False),
    "KKI": ("kki/*/timeseries_aal.csv", 0, ",", True),
    "ABIDE": ("abide_cc200/*.1D", 1, None, False),
    "ABIDE, Harvard-Oxford": ("abide_ho/*.1D.gz", 1, None, False),
    "STAGES": ("stages_419/ses-*/*.txt", 0, None, True),
}


def real_scans(data: Path, cohort: str, count: int | None = None) -> list[Floats]:
    """Each as (time, regions), without its constant regions."""
    if cohort == "HCP":
        import h5py

        files = sorted(data.glob("hcp_glasser360/*.h5"))[:count]
        return [h5py.File(file)["restdata"][()].T for file in files]
    pattern, header, delimiter, transposed = COHORTS[cohort]
    files = sorted(data.glob(pattern))[:count]
    tables = [np.loadtxt(file, skiprows=header, delimiter=delimiter) for file in files]
    series = [table.T if transposed else table for table in tables]
    return [each[:, np.ptp(each, axis=0) > 0] for each in series]


def seconds_for(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_seconds(work: Callable[[], object], budget: float = 1.0) -> float:
    """The quickest of as many runs as fit in the budget, and at least one."""
    times = [seconds_for(work)]
    while sum(times) < budget:
        times.append(seconds_for(work))
    return min(times)


def best_in_turn(works: Sequence[Callable[[], object]], budget: float) -> list[float]:
    """The quickest run of each, taking turns so that a busy moment slows all alike."""
    rounds = [[seconds_for(work) for work in works]]
    while np.sum(rounds) < budget:
        rounds.append([seconds_for(work) for work in works])
    return list(np.min(rounds, axis=0))


def density_of(precision: Floats) -> float:
    p = len(precision)
    return (np.count_nonzero(precision) - p) / (p * (p - 1))


def weights_of(precision: Floats) -> Floats:
    """The partial correlations, with a diagonal of zero."""
    scale = precision.diagonal() ** -0.5
    return np.eye(len(precision)) - precision * np.outer(scale, scale)


def log_likelihood(precision: Floats, correlation: Floats) -> float:
    return (log_determinant(precision) - np.vdot(precision, correlation)) / (2 * len(precision))


def within(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a process of its own, which is ended with a TimeoutError at the cap."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError as error:
            raise TimeoutError from error
