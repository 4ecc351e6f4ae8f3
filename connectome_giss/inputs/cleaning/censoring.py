"""The frames to leave out, by each kind of mark."""

import re

import numpy as np

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.cleaning.frame_tables import (
    DISPLACEMENT,
    OtherLengthError,
    names_of,
    numbers_in,
    place_of,
    read_frame_table,
)
from connectome_giss.inputs.formats.number_block import Grid

# As fMRIPrep names them now, and before its version 1.2.
_NOT_STEADY = re.compile(r"non_?steady_?state_?outlier_?\d*", re.I)
# XCP-D's random subsamples, for matrices of an exact length.
_SUBSAMPLE = re.compile(r"exact_\d+")


def blank_frames(series: Floats) -> Bools:
    """Frames that a pipeline emptied: with NaN, or with zeros as AFNI's 3dTproject can."""
    if np.all(np.abs(series[:, 0]) > 0):
        return np.zeros(len(series), dtype=bool)
    missing = np.isnan(series)
    blank = np.asarray((missing | (series == 0)).all(axis=1))
    empty = np.asarray(missing.all(axis=1))
    others = series[~blank][:, (np.abs(series) > 0).any(axis=0)]
    zeros_are_usual = np.mean(others == 0) > 0.05 if others.size else True
    # A series may be measured from its first frame.
    if zeros_are_usual or not (blank & ~empty)[1:].any():
        return empty
    return blank


def not_yet_steady(confounds: Grid) -> Bools:
    columns = [j for j, name in enumerate(names_of(confounds)) if _NOT_STEADY.fullmatch(name)]
    return np.asarray(numbers_in(confounds, columns).any(axis=1))


def moved(confounds: Grid, threshold: float) -> Bools:
    j = place_of(confounds, DISPLACEMENT)
    if j is None:
        raise ScanError(f"it has no column {DISPLACEMENT[0]}, which --fd-threshold needs.")
    numbers_in(confounds, [j])
    return confounds.values[:, j] > threshold


def read_outliers(path: str, frames: int, one_keeps: bool) -> Bools:
    """The frames that a file marks. It is longer than `frames` if those are already gone."""
    grid = read_frame_table(path)
    names = names_of(grid)
    columns = [
        j
        for j, name in enumerate(names)
        if j not in grid.blank_margins and not _SUBSAMPLE.fullmatch(name)
    ]
    marks = grid.values[:, columns]
    for i, j in np.argwhere(~np.isin(marks, (0, 1)))[:1]:
        raise ScanError(
            f"row {grid.lines[i]}, column {names[columns[j]]!r} is neither 0 nor 1. It must hold "
            f"1 for each frame to {'keep' if one_keeps else 'censor'} and 0 for each other frame."
        )
    marks = marks.T if len(marks) == 1 else marks
    outliers = np.asarray((marks != one_keeps).any(axis=1))
    if frames in (len(outliers), np.sum(~outliers)):
        return outliers
    raise OtherLengthError(
        f"it has {len(outliers)} rows, {outliers.sum()} of them marked, and the scan has "
        f"{frames} frames. Correct the file, or add --censor none.",
        len(outliers),
    )
