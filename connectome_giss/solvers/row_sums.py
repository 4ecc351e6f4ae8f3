"""Weighted sums of a matrix's rows, which is where a refit spends its time."""

from connectome_giss.arrays import Floats, Ints
from connectome_giss.solvers.compiling import inner, shared
from connectome_giss.solvers.simd import (
    LANES,
    WIDE,
    load,
    load_wide,
    peek,
    splat,
    splat_wide,
    store,
)

MOST_ROWS_IN_CACHE = 640


@shared
def add_rows(matrix: Floats, rows: Ints, begin: int, end: int, weights: Floats, first: int) -> None:
    """Add the rows `rows[begin:end]`, times `weights[first:]`, to the matrix's last."""
    p, width, number = len(matrix) - 1, matrix.shape[1], matrix.dtype.type
    last, shift = p * width, first - begin
    if p <= MOST_ROWS_IN_CACHE:
        for at in range(0, p, WIDE * 8 // matrix.itemsize):
            so_far = load_wide(matrix, last + at)
            for a in range(begin, end):
                row = load_wide(matrix, peek(rows, a) * width + at)
                so_far = so_far + splat_wide(number(peek(weights, a + shift))) * row
            store(matrix, last + at, so_far)
        return
    # From main memory it is quicker to read a few rows from end to end.
    for a in range(begin, end, 4):
        r0, w0 = _row_and_weight(rows, a, end, weights, shift)
        r1, w1 = _row_and_weight(rows, a + 1, end, weights, shift)
        r2, w2 = _row_and_weight(rows, a + 2, end, weights, shift)
        r3, w3 = _row_and_weight(rows, a + 3, end, weights, shift)
        for at in range(0, p, LANES * 8 // matrix.itemsize):
            so_far = load(matrix, last + at) + splat(number(w0)) * load(matrix, r0 * width + at)
            so_far = so_far + splat(number(w1)) * load(matrix, r1 * width + at)
            so_far = so_far + splat(number(w2)) * load(matrix, r2 * width + at)
            store(matrix, last + at, so_far + splat(number(w3)) * load(matrix, r3 * width + at))


@inner
def _row_and_weight(rows: Ints, a: int, end: int, weights: Floats, shift: int) -> tuple[int, float]:
    """Past the end, that is the last row with no weight."""
    within = min(a, end - 1)
    return peek(rows, within), peek(weights, within + shift) * (a < end)
