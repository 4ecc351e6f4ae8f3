"""The precision matrix P that fits a covariance S best on a given graph (covariance selection).

It maximises log det P - tr(SP) - sum(penalty * P ** 2) / 2, with the sum over the edges. With no
penalty that is the Gaussian likelihood, and W = inv(P) equals S on the diagonal and the edges.

A sweep regresses each node on its neighbours under the current W, and sets the node's row of W to
what the regression implies (Hastie, Tibshirani and Friedman, The Elements of Statistical Learning,
2nd edition, algorithm 17.1). The penalty makes those ridge regressions.

Once W hardly moves, a node's regression is corrected with its factor from an earlier sweep. All but
the last sweeps are in single precision.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from connectome_giss.arrays import Bools, Floats, Ints
from connectome_giss.checkpoints import WORK_BETWEEN_CHECKPOINTS, checkpoint
from connectome_giss.solvers.compiling import ZERO, compiled, inner
from connectome_giss.solvers.neighbour_systems import (
    SINGULAR,
    Systems,
    factor_sizes,
    factorise,
    new_systems,
    solve,
)
from connectome_giss.solvers.row_sums import add_rows
from connectome_giss.solvers.simd import (
    LANES,
    WIDE,
    aligned_copy,
    aligned_zeros,
    larger,
    largest,
    load_wide,
    magnitude,
    padded,
    peek,
    splat,
    splat_wide,
    store,
)

TOLERANCE = 1e-6  # The largest change of W in a sweep, on the scale of correlations.
MOST_SWEEPS, MOST_ROUGH_SWEEPS, MOST_FINE_SWEEPS = 1000, 40, 200
# Going past each regression's row nearly halves the sweeps.
OVERSHOOT = 1.27
SINGLE_TOLERANCE = 4e-6  # A little above the rounding error of single precision.
STILL = 0.3  # After a sweep that changes W by less, the factors are kept.
MOST_FACTOR_BYTES = 2**28


class RefitError(ValueError):
    """The covariance is too near singular for a fit on this graph."""


class _Graph(NamedTuple):
    """Each node's edges in turn, so that every edge stands twice."""

    start: Ints
    neighbour: Ints
    target: Floats  # S on the edge
    penalty: Floats


class _Estimate(NamedTuple):
    fitted: Floats  # W, with a spare row
    weights: Floats  # Of the regressions, one for each edge
    diagonal: Floats  # Of P


class _Pace(NamedTuple):
    tolerance: float
    overshoot: float = OVERSHOOT
    most_sweeps: int = MOST_SWEEPS
    still: float = 0.0  # New factors in every sweep.


def refit(
    covariance: Floats,
    edges: Bools,
    ridge: float = 0.0,
    penalty: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> Floats:
    """The positive definite fit to ``covariance + ridge * I`` that is zero off `edges`.

    `penalty` has a value for each true entry of `edges`, row by row. It applies to that sum
    scaled to a unit diagonal.
    """
    p = len(covariance)
    deviation = np.sqrt(covariance.diagonal() + ridge)
    if not deviation.all():
        raise RefitError("a region has no variance")
    node, neighbour = np.divmod(np.flatnonzero(edges), p)
    scale = deviation[node] * deviation[neighbour]
    graph = _Graph(
        np.searchsorted(node, np.arange(p + 1)),
        neighbour,
        covariance[node, neighbour] / scale,
        np.zeros(len(node)) if penalty is None else penalty,
    )
    for _, weights, diagonal in _attempts(covariance, deviation, graph, float(tolerance)):
        precision = np.zeros((p, p))
        halves = -weights * diagonal[node] / (2 * scale)
        precision[node, neighbour] = halves
        precision[neighbour, node] += halves
        np.fill_diagonal(precision, diagonal / deviation**2)
        if np.isfinite(log_determinant(precision)):
            return precision
    raise RefitError("the covariance is too near singular for a refit on this graph")


def log_determinant(matrix: Floats) -> float:
    """Minus infinity unless the matrix is positive definite."""
    factor, failed = dpotrf(matrix.T, lower=True, clean=False)
    return -np.inf if failed else float(2 * np.log(factor.diagonal()).sum())


def _attempts(
    covariance: Floats, deviation: Floats, graph: _Graph, tolerance: float
) -> Iterator[_Estimate]:
    """The fit by the quick way, and then by safer ones."""
    degrees = np.diff(graph.start)
    keep = 4 * factor_sizes(degrees, np.float32).sum() <= MOST_FACTOR_BYTES
    systems = new_systems(degrees, np.float32, keep)
    estimate = _start(covariance, deviation, graph, np.float32)
    rough = _Pace(max(tolerance, SINGLE_TOLERANCE), OVERSHOOT, MOST_ROUGH_SWEEPS, STILL * keep)
    change = _settle(estimate, graph, systems, rough)
    if np.maximum(change, SINGLE_TOLERANCE) > tolerance:  # False after a failure.
        estimate = estimate._replace(fitted=aligned_copy(estimate.fitted, np.float64))
        fine = rough._replace(tolerance=tolerance, most_sweeps=MOST_FINE_SWEEPS)
        change = _settle(estimate, graph, systems, fine, change)
    if change < tolerance:
        yield estimate
    for overshoot in (OVERSHOOT, 1.0):
        estimate = _start(covariance, deviation, graph, np.float64)
        systems = new_systems(degrees, np.float64, keep=False)
        if _settle(estimate, graph, systems, _Pace(tolerance, overshoot)) < tolerance:
            yield estimate


def _start(covariance: Floats, deviation: Floats, graph: _Graph, dtype: Any) -> _Estimate:
    p = len(covariance)
    # The extra lanes keep the entries of a column from competing for the same cache sets.
    fitted = aligned_zeros(p + 1, padded(p, 2 * WIDE) + 2 * LANES, dtype=dtype)
    np.divide(covariance / deviation, deviation[:, None], out=fitted[:p, :p])
    np.fill_diagonal(fitted[:p], 1.0)
    return _Estimate(fitted, np.zeros(len(graph.neighbour)), np.ones(p))


def _settle(
    estimate: _Estimate, graph: _Graph, systems: Systems, pace: _Pace, change: float = np.inf
) -> float:
    """Sweep until W is still. Returns its last change, or NaN on failure."""
    at_once = 1 + WORK_BETWEEN_CHECKPOINTS // (len(graph.start) * (len(graph.neighbour) + 1))
    for first in range(0, pace.most_sweeps, at_once):
        checkpoint(f"sweep {first + 1} of the refit")
        some = pace._replace(most_sweeps=min(at_once, pace.most_sweeps - first))
        change = _sweep(estimate, graph, systems, some, change)
        if not change >= pace.tolerance:
            break
    return change


@compiled
def _sweep(
    estimate: _Estimate, graph: _Graph, systems: Systems, pace: _Pace, change: float
) -> float:
    """Given the change of W in the sweep before, returns that in the last, or NaN on failure."""
    fitted, weights, diagonal = estimate
    for _ in range(pace.most_sweeps):
        is_moving, overshoot = change >= pace.still, pace.overshoot if change < np.inf else 1.0
        change = 0.0
        for j in range(len(diagonal)):
            anew = is_moving
            while True:
                if not _regress(fitted, graph, j, diagonal[j], anew, weights, systems):
                    return np.nan
                left, stiffness = _variance_left(graph, j, diagonal[j], weights)
                if left * diagonal[j] > 0.25:
                    break
                # The penalty grows with P[j, j], which was too small to keep W definite.
                diagonal[j], anew = 2 * diagonal[j], True
                if diagonal[j] > 1 / SINGULAR:
                    return np.nan
            miss = 1 / left - diagonal[j]
            diagonal[j] += miss / (1 + stiffness)  # Damped, or it would swing about its value.
            moved = _update_row(fitted, graph, j, systems.solution, overshoot)
            change = max(change, moved, abs(miss) * left)
        if change < pace.tolerance:
            break
    return change


@inner
def _regress(
    fitted: Floats,
    graph: _Graph,
    j: int,
    diagonal: float,
    anew: bool,
    weights: Floats,
    systems: Systems,
) -> bool:
    """Correct node j's weights by `systems.solution`. The spare row gets the old ones' row."""
    begin, end, number = graph.start[j], graph.start[j + 1], fitted.dtype.type
    spare = (len(fitted) - 1) * fitted.shape[1]
    if anew:
        neighbours, penalties = graph.neighbour[begin:end], graph.penalty[begin:end]
        if not factorise(fitted, neighbours, penalties, diagonal, j, begin, systems):
            return False
        for a in range(begin, end):
            store(weights, a, 0.0)
    for at in range(0, fitted.shape[1], LANES * 8 // fitted.itemsize):
        store(fitted, spare + at, splat(number(0)))
    if not anew:
        add_rows(fitted, graph.neighbour, begin, end, weights, begin)
    for a in range(begin, end):
        rest = peek(graph.target, a) - peek(fitted, spare + peek(graph.neighbour, a))
        rest -= peek(graph.penalty, a) * diagonal * peek(weights, a)
        store(systems.right_side, a - begin, systems.right_side.dtype.type(rest))
    solve(end - begin, j, begin, systems)
    for a in range(begin, end):
        store(weights, a, peek(weights, a) + peek(systems.solution, a - begin))
    return True


@inner
def _variance_left(graph: _Graph, j: int, diagonal: float, weights: Floats) -> tuple[float, float]:
    """The variance of node j that its neighbours leave, and how strongly P[j, j] feeds back."""
    explained, penalised = 0.0, 0.0
    for a in range(graph.start[j], graph.start[j + 1]):
        explained += peek(weights, a) * peek(graph.target, a)
        penalised += peek(weights, a) ** 2 * peek(graph.penalty, a)
    return 1 - explained + diagonal * penalised, diagonal**2 * penalised


@inner
def _update_row(
    fitted: Floats, graph: _Graph, j: int, correction: Floats, overshoot: float
) -> float:
    """Move row and column j of W towards the regression's, and return the largest change."""
    p, width, number = len(fitted) - 1, fitted.shape[1], fitted.dtype.type
    add_rows(fitted, graph.neighbour, graph.start[j], graph.start[j + 1], correction, ZERO)
    store(fitted, j * width + j, number(np.nan))  # So that the diagonal shows no change.
    change = splat_wide(number(0))
    for at in range(0, p, WIDE * 8 // fitted.itemsize):
        old = load_wide(fitted, j * width + at)
        step = load_wide(fitted, p * width + at) - old
        store(fitted, j * width + at, old + splat_wide(number(overshoot)) * step)
        change = larger(change, magnitude(step))
    store(fitted, j * width + j, number(1))
    for i in range(p):
        store(fitted, i * width + j, peek(fitted, j * width + i))
    return largest(change)
