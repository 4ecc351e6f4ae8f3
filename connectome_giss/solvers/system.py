"""A covariance made ready for the kernel: the work that all of its columns share."""

from typing import Any, NamedTuple

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.solvers.simd import LANES, WIDE, aligned_copy, aligned_zeros, padded

# Beside a largest variance of 1 this changes no result, and its powers would be slow subnormals.
NEGLIGIBLE, NEGLIGIBLE_IN_SINGLE = 1e-60, 1e-15


class System(NamedTuple):
    """Rows are aligned, and padded with zeros to whole vectors."""

    covariance: Floats  # S / scale
    gram: Floats  # A: S itself for the whitened flow, SS for the paper's
    deviation: Floats  # The square roots of the diagonal of `covariance`
    scale: float
    whiten: bool
    rough_gram: Floats  # A in single precision
    largest_gram: float  # max|A|

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, self[:5]


def prepare(covariance: Floats, whiten: bool, ridge: float = 0.0) -> System:
    """The covariance must be symmetric to the last bit."""
    p = len(covariance)
    variance = covariance.diagonal() + ridge
    scale = 2.0 ** np.frexp(variance.max())[1]  # A power of two divides exactly.
    scaled = aligned_zeros(p, padded(p, WIDE) + LANES)
    np.multiply(covariance, 1 / scale, out=scaled[:, :p])
    np.fill_diagonal(scaled, variance / scale)
    scaled[(scaled < NEGLIGIBLE) & (scaled > -NEGLIGIBLE)] = 0.0
    gram = scaled
    if not whiten:
        gram = aligned_zeros(*scaled.shape)
        np.matmul(scaled, scaled.T, out=gram[:, :p])
    return _completed(scaled, gram, np.sqrt(scaled.diagonal()), float(scale), bool(whiten))


def _received(
    covariance: Floats, gram: Floats, deviation: Floats, scale: float, whiten: bool
) -> System:
    """Arrays off the network may be unaligned, or read-only, for which Numba would compile anew."""
    covariance = aligned_copy(covariance)
    gram = covariance if whiten else aligned_copy(gram)
    return _completed(covariance, gram, deviation.copy(), scale, whiten)


def _completed(
    covariance: Floats, gram: Floats, deviation: Floats, scale: float, whiten: bool
) -> System:
    p = len(gram)
    rough = aligned_zeros(p, padded(p, WIDE) | 2 * LANES, dtype=np.float32)
    rough[:, :p] = gram[:, :p]
    rough[np.abs(rough) < NEGLIGIBLE_IN_SINGLE] = 0.0
    largest = float(max(gram.max(), -gram.min()))
    return System(covariance, gram, deviation, scale, whiten, rough, largest)
