"""Read a file that has a row for each frame: confounds, motion, or marks for censoring."""

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.decoding import read_lines
from connectome_giss.inputs.formats.number_block import Grid, grid_from_lines

DISPLACEMENT = ("framewise_displacement", "FramewiseDisplacement", "fd", "FD")


class OtherLengthError(ScanError):
    """A file that should have a row for each frame has `rows`."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


def read_frame_table(path: str) -> Grid:
    lines = read_lines(path)[0]
    grid = grid_from_lines(lines, "auto")
    if grid.header is None and grid.values.shape[1] == 1 and grid.lines[0] == 2:
        grid.header = [lines[0].strip('" ')]
    return grid


def names_of(grid: Grid) -> list[str]:
    return grid.header or [str(j) for j in range(1, grid.values.shape[1] + 1)]


def place_of(grid: Grid, spellings: tuple[str, ...]) -> int | None:
    names = names_of(grid)
    return next((names.index(spelling) for spelling in spellings if spelling in names), None)


def numbers_in(grid: Grid, columns: list[int], advice: str = "Fill it in.") -> Floats:
    """These columns, of which every value must be a number."""
    values = grid.values[:, columns]
    # A derivative has no first value. nilearn takes the second in its place.
    values[0] = np.where(np.isnan(values[0]), values[min(1, len(values) - 1)], values[0])
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        name = names_of(grid)[columns[j]]
        raise ScanError(f"row {grid.lines[i]}, column {name!r} is not a number. {advice}")
    return values


def mean_displacement(grid: Grid) -> float:
    j = place_of(grid, DISPLACEMENT)
    known = np.empty(0) if j is None else grid.values[np.isfinite(grid.values[:, j]), j]
    return float(known.mean()) if known.size else np.nan
