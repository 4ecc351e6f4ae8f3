"""Read HDF5 files, which MATLAB v7.3 files also are."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.array_labels import names_labels, with_labels
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.labelled_table import Table, table_from_array
from connectome_giss.inputs.formats.variables import Chosen, Shape, choose, is_matrix, is_small
from connectome_giss.inputs.limits import check_table_size


def hdf5_matrix(path: str, variable: str | None, memory: int | None) -> Chosen:
    import h5py

    shapes: dict[str, Shape] = {}
    lists: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
            return
        is_text = item.attrs.get("MATLAB_class") in (b"char", b"logical")
        if names_labels(name) and (is_text or not is_matrix(item.shape)):
            lists[name] = _hdf5_list(item)
        if item.dtype.kind in "fiu" and not is_text:
            shapes[name] = item.shape

    # Network file systems often have no locks, and reading needs none.
    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
        name = choose(shapes, variable)
        if file[name].external or file[name].is_virtual:
            raise ScanError(f"{name} is kept in other files. Save the series in this one.")
        check_table_size(8 * math.prod(shapes[name]), memory, file_size(path))
        return name, file[name][()], lists


def _hdf5_list(item: Any) -> Any:
    """A small dataset's values, with MATLAB's text as strings."""

    def is_readable(data: Any) -> bool:
        return not (data.external or data.is_virtual) and is_small(data.shape, data.dtype.itemsize)

    def text(codes: Any) -> str:
        return "".join(map(chr, np.ravel(codes)))

    if not is_readable(item):
        return None
    kind = item.attrs.get("MATLAB_class")
    if kind == b"cell":
        cells = (item.file[reference] for reference in item[()].ravel())
        return [
            text(cell) if cell.attrs.get("MATLAB_class") == b"char" and is_readable(cell) else ""
            for cell in cells
        ]
    return list(map(text, item[()].T)) if kind == b"char" else item[()]


def read_hdf5(path: str, variable: str | None, memory: int | None) -> Table:
    name, array, lists = hdf5_matrix(path, variable, memory)
    table = table_from_array(array)
    if not name.endswith("/block0_values"):
        return with_labels(table, lists)
    import h5py

    # pandas keeps a DataFrame's column labels beside its values.
    with h5py.File(path, "r", locking=False) as file:
        items = file[name.removesuffix("values") + "items"][()]
    labels = tuple(item.decode() if isinstance(item, bytes) else str(item) for item in items)
    return replace(table, column_labels=labels)
