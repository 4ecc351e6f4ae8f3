"""The variables of an array file, whatever its format, and the choice of the series among them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from connectome_giss.errors import ScanError
from connectome_giss.inputs.limits import MAX_REGIONS
from connectome_giss.wording import list_some

Shape = tuple[int, ...]
_MOST_LABEL_BYTES = 256 * MAX_REGIONS


@dataclass(frozen=True)
class Variables:
    """What a file holds, known from its headers. `read` gives a variable as an array."""

    read: Callable[[str], Any]
    numbers: dict[str, Shape] = field(default_factory=dict)
    cells: dict[str, Shape] = field(default_factory=dict)
    """MATLAB's cell arrays, which are read as arrays of objects."""
    others: list[str] = field(default_factory=list)
    """Text and the like, which is read as None where that would not be safe."""

    @property
    def names(self) -> list[str]:
        return [*self.numbers, *self.cells, *self.others]

    @property
    def matrices(self) -> list[str]:
        return [name for name, shape in self.numbers.items() if is_matrix(shape)]


def is_matrix(shape: Shape) -> bool:
    return sum(length > 1 for length in shape) == 2


def is_small(shape: Shape, item_size: int) -> bool:
    return math.prod(shape) * item_size <= _MOST_LABEL_BYTES


def with_shapes(shapes: Mapping[str, Shape]) -> str:
    return list_some(f"{name} ({' x '.join(map(str, shape))})" for name, shape in shapes.items())


def choose(shapes: Mapping[str, Shape], variable: str | None, noun: str = "matrix") -> str:
    """The variable that the user named, or else the only matrix of numbers."""
    listed = with_shapes(shapes)
    if variable:
        if variable.strip("/") not in shapes:
            raise ScanError(f"it has no {noun} named {variable!r}. --variable can be: {listed}.")
        return variable.strip("/")
    fitting = [name for name, shape in shapes.items() if is_matrix(shape)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise ScanError(f"more than one {noun} could be the series: {listed}. Add --variable NAME.")
    raise ScanError(
        f"it has no {noun} of numbers{f', only {listed}' if listed else ''}. "
        "Save each scan as one matrix of time by regions."
    )
