"""Read MATLAB files."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from connectome_giss.inputs.formats.array_labels import names_labels, with_labels
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.hdf5 import hdf5_matrix
from connectome_giss.inputs.formats.labelled_table import Table, table_from_array
from connectome_giss.inputs.formats.variables import Chosen, choose, is_matrix, is_small
from connectome_giss.inputs.limits import check_table_size

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def read_mat(path: str, variable: str | None, memory: int | None) -> Table:
    with Path(path).open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        name, array, lists = hdf5_matrix(path, variable, memory)
        # MATLAB stores columns first, so HDF5 sees the transpose.
        array = array.T
    else:
        name, array, lists = _mat5_matrix(path, variable, memory)
    table = with_labels(table_from_array(array), lists)
    if name == "ROISignals":
        return replace(table, time_axis=0, stated_by="DPARSF writes ROISignals that way")
    return table


def _mat5_matrix(path: str, variable: str | None, memory: int | None) -> Chosen:
    from scipy.io import loadmat, whosmat

    check_table_size(file_size(path), memory)
    listing = whosmat(path)
    shapes = {name: shape for name, shape, kind in listing if kind.startswith(_MATLAB_NUMBERS)}
    wanted = [
        name
        for name, shape, kind in listing
        if (kind in ("struct", "cell") and variable not in shapes)
        or (names_labels(name) and is_small(shape, 8))
    ]
    contents = loadmat(path, variable_names=wanted, simplify_cells=True) if wanted else {}
    arrays = dict(pair for name in wanted for pair in _fields(name, contents.get(name)))
    fields = {n: a for n, a in arrays.items() if a.dtype.kind in "fiu" and n not in shapes}
    lists = {n: a for n, a in arrays.items() if names_labels(n) and not is_matrix(a.shape)}
    name = choose(shapes | {name: array.shape for name, array in fields.items()}, variable)
    if name in fields:
        return name, fields[name], lists
    check_table_size(8 * math.prod(shapes[name]), memory, file_size(path))
    return name, loadmat(path, variable_names=[name])[name], lists


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in a MATLAB struct, named as `outer/inner`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(f"{name}/{key}", inner)
    elif isinstance(value, np.ndarray):
        yield name, value
