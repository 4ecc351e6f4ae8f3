"""The variables of MATLAB files. A struct's field is named `outer/inner`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.hdf5 import hdf5_variables
from connectome_giss.inputs.formats.variables import Variables, is_small
from connectome_giss.inputs.limits import check_table_size

_NUMBERS = ("double", "single", "int", "uint")


def mat_variables(path: str, memory: int | None) -> Variables:
    with Path(path).open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return hdf5_variables(path, memory, columns_first=True)
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        if name in nested:
            return nested[name]
        if name in found.numbers:
            check_table_size(8 * math.prod(found.numbers[name]), memory, file_size(path))
        return loadmat(path, variable_names=[name])[name]

    check_table_size(file_size(path), memory)
    found, containers = Variables(read), []
    for name, shape, kind in whosmat(path):
        if kind.startswith(_NUMBERS):
            found.numbers[name] = shape
        elif kind in ("struct", "cell"):
            containers.append(name)
        elif kind == "char" and is_small(shape, 8):
            found.others.append(name)
    # Their headers do not say what they hold.
    contents = loadmat(path, variable_names=containers) if containers else {}
    nested = dict(pair for name in containers for pair in _arrays_in(name, contents.get(name)))
    for name, array in nested.items():
        if array.dtype.kind in "fiuO":
            (found.cells if array.dtype.hasobject else found.numbers)[name] = array.shape
        else:
            found.others.append(name)
    return found


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A field of an array of structs comes as a cell array, and a lone cell as its content."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for key in value.dtype.names:
            yield from _arrays_in(f"{name}/{key}", value[key])
    elif value.dtype.hasobject and value.size == 1:
        yield from _arrays_in(name, value.item())
    else:
        yield name, value
