"""Tell the scans apart in a file that holds many: in cells, along an axis, or end to end."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.array_labels import lists_of_people
from connectome_giss.inputs.formats.conn import is_conn
from connectome_giss.inputs.formats.numpy_files import THE_ARRAY
from connectome_giss.inputs.formats.scan_axis import scan_axis
from connectome_giss.inputs.formats.variables import Shape, Variables, is_matrix, with_shapes
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Part

_COUNT = r"(?:n|nr|no|num|number_?of)_?"
_PEOPLE = re.compile(rf"{_COUNT}(?:sub|subj|subject|participant)s?", re.I)
_FRAMES = re.compile(rf"{_COUNT}(?:time_?point|time|frame|volume|vol|tr|tp|t)s?|t|tmax", re.I)
_PERSON = re.compile(r"(?:sub|subj|subject|sbj|participant|patient|s)[-_]?\d+|\d{5,}", re.I)
_FEWEST_FRAMES = 10


class Member(NamedTuple):
    """One of a file's scans. `number` and `repeat` count from 1; an empty cell has no part."""

    part: Part | None
    number: int
    person: str = ""
    repeat: int | None = None


def list_members(variables: Variables, options: InputOptions, of_one_person: bool) -> list[Member]:
    """The scans in a file, or none if it is a single scan.

    Raises
    ------
    ScanError
        If it holds several, and a choice is needed to tell them apart.
    """
    if is_conn(variables):
        return []
    shapes = variables.numbers | variables.cells
    named = options.variable and THE_ARRAY not in shapes
    names = [name for name in shapes if not named or name == str(options.variable).strip("/")]
    matrices = [name for name in names if name in variables.matrices]
    stacks = [name for name in names if _is_stack(variables, name, options, alone=len(names) == 1)]
    if len(matrices) > 1:
        return _by_variable(matrices)
    if matrices and (of_one_person or not stacks):
        members = _end_to_end(variables, matrices[0], options, of_one_person)
    elif len(matrices + stacks) > 1:
        listed = with_shapes({name: shapes[name] for name in matrices + stacks})
        raise ScanError(f"more than one variable could be its scans: {listed}. Add --variable.")
    elif stacks:
        split = _by_cell if stacks[0] in variables.cells else _along_an_axis
        members = split(variables, stacks[0], options)
    else:
        return []
    count = max((member.number for member in members), default=0)
    for ids in lists_of_people(variables) if members else ():
        if len(ids) == count:
            return [member._replace(person=ids[member.number - 1]) for member in members]
    return members


def _stated_length(variables: Variables, name: str) -> int | None:
    """The frames in each scan, if a file's own counts say that a matrix is several."""
    people, frames = _stated(variables, _PEOPLE), _stated(variables, _FRAMES)
    if people and frames and people > 1 and people * frames in variables.numbers[name]:
        return None if frames == max(variables.numbers[name]) else frames
    return None


def _stated(variables: Variables, pattern: re.Pattern[str]) -> int | None:
    for name, shape in variables.numbers.items():
        if math.prod(shape) == 1 and pattern.fullmatch(name.rpartition("/")[2]):
            value = float(np.ravel(variables.read(name))[0])
            if value.is_integer() and value > 0:
                return int(value)
    return None


def _is_stack(variables: Variables, name: str, options: InputOptions, alone: bool) -> bool:
    def could_be_a_scan(shape: Shape) -> bool:
        return alone or (len(set(shape)) < len(shape)) == options.covariances

    if name in variables.cells:
        cells = [cell for cell in variables.read(name).ravel() if _holds_a_matrix(cell)]
        return len(cells) > 1 and any(could_be_a_scan(cell.shape) for cell in cells)
    shape = tuple(length for length in variables.numbers[name] if length > 1)
    return len(shape) == 3 and max(shape) >= _FEWEST_FRAMES and could_be_a_scan(shape)


def _holds_a_matrix(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind in "fiu" and is_matrix(cell.shape)


def _by_variable(matrices: list[str]) -> list[Member]:
    """A matrix for each person, under their id."""
    people = [[each for each in name.split("/") if _PERSON.fullmatch(each)] for name in matrices]
    if not all(people) or len({ids[0] for ids in people}) < len(people):
        return []
    pairs = enumerate(zip(matrices, people, strict=True), 1)
    return [Member(Part(name), number, ids[0]) for number, (name, ids) in pairs]


def _by_cell(variables: Variables, name: str, options: InputOptions) -> list[Member]:
    cells = variables.read(name)
    axes = [axis for axis, length in enumerate(cells.shape) if length > 1]
    if options.scan_axis and len(axes) == 2 and options.scan_axis - 1 in axes:
        axes.sort(key=lambda axis: axis + 1 != options.scan_axis)
    elif len(axes) > 2:
        raise ScanError(f"its cell array {name} has more than two axes. Save it with two.")
    elif len(axes) == 2 and cells.shape[axes[0]] <= cells.shape[axes[1]]:
        raise ScanError(
            f"it is not clear which axis of the cell array {with_shapes({name: cells.shape})} "
            "counts people, and which their sessions. Add --scan-axis 1 if each row is a person, "
            "or --scan-axis 2 if each column is."
        )
    return [
        Member(
            Part(name, index) if np.size(cells[index]) else None,
            index[axes[0]] + 1,
            repeat=index[axes[1]] + 1 if axes[1:] else None,
        )
        for index in np.ndindex(cells.shape)
    ]


def _along_an_axis(variables: Variables, name: str, options: InputOptions) -> list[Member]:
    shape = variables.numbers[name]
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    counts = {_stated(variables, _PEOPLE), *map(len, lists_of_people(variables))}
    fitting = [axis for axis in axes if shape[axis] in counts]
    if options.scan_axis:
        fitting = [axis for axis in axes if axis + 1 == options.scan_axis]
    elif options.covariances:
        fitting = [axis for axis in axes if len({shape[k] for k in axes if k != axis}) == 1]
    elif len(fitting) != 1:
        found = scan_axis(np.squeeze(variables.read(name)))
        fitting = [] if found is None else [axes[found]]
    if len(fitting) != 1:
        choices = ", ".join(f"--scan-axis {axis + 1} for {shape[axis]} scans" for axis in axes)
        raise ScanError(
            f"it is not clear which axis of {with_shapes({name: shape})} counts the scans. "
            f"Add {choices}."
        )
    axis = fitting[0]
    return [Member(Part(name, axis=axis, start=k), k + 1) for k in range(shape[axis])]


def _end_to_end(
    variables: Variables, name: str, options: InputOptions, of_one_person: bool
) -> list[Member]:
    shape = variables.numbers[name]
    axis, length = int(np.argmax(shape)), max(shape)
    frames = options.frames_per_scan or _stated_length(variables, name)
    if not frames:
        people = None if of_one_person else _stated(variables, _PEOPLE)
        splits = people and people > 1 and length % people == 0
        if people and splits and length >= _FEWEST_FRAMES * people:
            if _stated(variables, _FRAMES) in shape:
                return []
            raise ScanError(
                f"it counts {people} subjects, so its {length} frames may be theirs end to end. "
                f"Add --frames-per-scan {length // people} if so, or --frames-per-scan {length}."
            )
        return []
    if length % frames:
        raise ScanError(
            f"its {length} frames are not a whole number of scans of {frames}. "
            "Correct --frames-per-scan."
        )
    starts = range(0, length, frames) if frames < length else ()
    return [
        Member(Part(name, axis=axis, start=start, frames=frames), number)
        for number, start in enumerate(starts, 1)
    ]
