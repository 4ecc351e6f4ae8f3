"""Solving with a node's matrix M = W[neighbours, neighbours] + penalties, for the refit.

inv(M) is held as V' diag(1 / pivots) V, with V unit lower triangular. No row then waits for
another, as it would in a solve with Cholesky's factor.
"""

from typing import Any, NamedTuple

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.compiling import inner
from connectome_giss.solvers.simd import (
    LANES,
    WIDE,
    aligned_empty,
    aligned_zeros,
    load,
    load_half,
    padded,
    peek,
    splat,
    splat_half,
    store,
    total,
)

SINGULAR, SINGULAR_IN_SINGLE = 1e-9, 1e-4  # The least pivots.


class Systems(NamedTuple):
    """Every node's V, and working memory for one node."""

    start: Ints  # Where each node's V begins in `factors`.
    factors: Floats  # Rows of V, each padded to whole vectors
    inverse_pivots: Floats  # One for each edge
    square: Floats
    multiples: Floats
    right_side: Floats
    solution: Floats


def factor_sizes(degrees: Ints, dtype: Any) -> Ints:
    lanes = LANES * 8 // np.dtype(dtype).itemsize
    return np.cumsum(np.append(0, padded(np.arange(1, degrees.max() + 1), lanes)))[degrees]


def new_systems(degrees: Ints, dtype: Any, keep: bool) -> Systems:
    """Unless they are to be kept, all nodes' factors share one place."""
    sizes, width = factor_sizes(degrees, dtype), padded(int(degrees.max()) + 1, WIDE) + 2 * LANES
    start = (np.cumsum(sizes) - sizes) * keep
    factors = aligned_empty(int((start + sizes).max()), dtype=dtype)
    rows = aligned_zeros(3 + width, width, dtype=dtype)
    return Systems._make([start, factors, np.empty(degrees.sum(), dtype), rows[3:], *rows[:3]])


@inner
def factorise(
    fitted: Floats,
    neighbours: Ints,
    penalties: Floats,
    weight: float,
    j: int,
    begin: int,
    systems: Systems,
) -> bool:
    """Find node j's V by Gaussian elimination, unless M is singular. Its edges start at `begin`.

    A row of `square` ends as V's left of the diagonal, and as the eliminated M's right of it.
    """
    square, multiples, pivots = systems.square, systems.multiples, systems.inverse_pivots
    degree, stride, number = len(neighbours), square.shape[1], square.dtype.type
    lanes, to = LANES * 8 // square.itemsize, systems.start[j]
    for a in range(degree):
        source, row = peek(neighbours, a) * fitted.shape[1], a * stride
        for b in range(degree):
            store(square, row + b, number(peek(fitted, source + peek(neighbours, b))))
        store(square, row + a, number(1 + peek(penalties, a) * weight))
        for at in range(degree, (degree + 2 * lanes - 1) & -2 * lanes):
            store(square, row + at, number(0))
    for a in range(degree):
        row = a * stride
        for m in range(a):
            store(multiples, m, peek(square, m * stride + a) * peek(pivots, begin + m))
        store(multiples, a, number(0))
        for at in range(0, degree, 2 * lanes):
            even, odd = load_half(square, row + at), splat_half(number(0))
            for m in range(0, a, 2):
                even = even - splat_half(peek(multiples, m)) * load_half(square, m * stride + at)
                odd = odd - splat_half(peek(multiples, m + 1)) * load_half(
                    square, (m + 1) * stride + at
                )
            store(square, row + at, even + odd)
        pivot = peek(square, row + a)
        if not pivot > (SINGULAR if square.itemsize == 8 else SINGULAR_IN_SINGLE):
            return False
        store(pivots, begin + a, number(1) / pivot)
        # Where elimination would leave 0 in a later row, the 1 leaves that row's entry of V.
        store(square, row + a, pivot + number(1))
        for at in range(0, a + 1, lanes):
            store(systems.factors, to + at, load(square, row + at))
        length = (a + lanes) & -lanes
        for at in range(a, length):
            store(systems.factors, to + at, number(at == a))
        to += length
    return True


@inner
def solve(degree: int, j: int, begin: int, systems: Systems) -> None:
    """Set `solution` to inv(M) times `right_side`."""
    factors, solution, zero = (
        systems.factors,
        systems.solution,
        splat(systems.factors.dtype.type(0)),
    )
    lanes, row = LANES * 8 // factors.itemsize, systems.start[j]
    for at in range(0, degree, lanes):
        store(solution, at, zero)
    for a in range(degree):
        length, products = (a + lanes) & -lanes, zero
        for at in range(0, length, lanes):
            products = products + load(factors, row + at) * load(systems.right_side, at)
        multiple = splat(total(products) * peek(systems.inverse_pivots, begin + a))
        for at in range(0, length, lanes):
            store(solution, at, load(solution, at) + multiple * load(factors, row + at))
        row += length
