"""Choose the series among the variables or sheets of a file."""

import math
from collections.abc import Mapping
from typing import Any

from connectome_giss.errors import ScanError
from connectome_giss.inputs.limits import MAX_REGIONS
from connectome_giss.wording import list_some

Shape = tuple[int, ...]
# The series' name and numbers, and the variables that may label its regions.
Chosen = tuple[str, Any, dict[str, Any]]
_MOST_LABEL_BYTES = 256 * MAX_REGIONS


def is_matrix(shape: Shape) -> bool:
    return sum(length > 1 for length in shape) == 2


def choose(shapes: Mapping[str, Shape], variable: str | None, noun: str = "matrix") -> str:
    """The variable that the user named, or else the only matrix of numbers."""
    listed = list_some(f"{name} ({' x '.join(map(str, shape))})" for name, shape in shapes.items())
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


def is_small(shape: Shape, item_size: int) -> bool:
    return math.prod(shape) * item_size <= _MOST_LABEL_BYTES
