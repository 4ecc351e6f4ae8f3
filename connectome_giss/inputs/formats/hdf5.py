"""The variables of HDF5 files, which MATLAB v7.3 files also are."""

import math
from typing import Any

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.variables import Variables, is_small
from connectome_giss.inputs.limits import check_table_size


def hdf5_variables(path: str, memory: int | None, columns_first: bool = False) -> Variables:
    """`columns_first` is for MATLAB, of whose arrays HDF5 sees the transpose."""
    import h5py

    def opened() -> Any:
        # Network file systems often have no locks, and reading needs none.
        return h5py.File(path, "r", locking=False)

    def read(name: str) -> Any:
        with opened() as file:
            item = file[name]
            if name in found.others:
                readable = _is_here(item) and is_small(item.shape, item.dtype.itemsize)
                return _values(item, columns_first) if readable else None
            items = [item]
            if name in found.cells:
                check_table_size(8 * item.size, memory, file_size(path))
                items = [file[reference] for reference in item[()].ravel()]
            if not all(map(_is_here, items)):
                raise ScanError(f"{name} is kept in other files. Save the series in this one.")
            size = sum(8 * math.prod(getattr(each, "shape", ())) for each in items)
            check_table_size(size, memory, file_size(path))
            if name not in found.cells:
                return _values(item, columns_first)
            cells = np.empty(len(items), dtype=object)
            for k, each in enumerate(items):
                cells[k] = _values(each, columns_first)
            return cells.reshape(item.shape).T

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class")
        shape = item.shape[::-1] if columns_first else item.shape
        if h5py.check_ref_dtype(item.dtype):
            found.cells[name] = shape
        elif item.dtype.kind in "fiu" and kind not in (b"char", b"logical"):
            found.numbers[name] = shape
        else:
            found.others.append(name)

    found = Variables(read)
    with opened() as file:
        file.visititems(note)
    return found


def _is_here(item: Any) -> bool:
    return not (getattr(item, "external", None) or getattr(item, "is_virtual", False))


def _values(item: Any, columns_first: bool) -> Any:
    """A dataset's values, with MATLAB's text as strings."""
    if not hasattr(item, "shape") or item.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    values = np.asarray(item[()])
    if item.attrs.get("MATLAB_class") == b"char":
        return np.array(["".join(map(chr, np.ravel(codes))) for codes in values.T])
    return values.T if columns_first else values
