"""Read NumPy files. Sizes are checked first, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.array_labels import names_labels, with_labels
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.labelled_table import Table, table_from_array
from connectome_giss.inputs.formats.variables import Shape, choose, is_matrix, is_small
from connectome_giss.inputs.limits import check_table_size


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    old = version == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def read_npy(path: str, variable: str | None, memory: int | None) -> Table:
    with Path(path).open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise ScanError("it holds pickled objects, which are never loaded. Save it as floats.")
        check_table_size(max(8, dtype.itemsize) * math.prod(shape), memory)
        if file.tell() + dtype.itemsize * math.prod(shape) > file_size(path):
            raise ScanError(f"it is cut short of its shape {shape}. Copy it again.")
        file.seek(0)
        return table_from_array(np.lib.format.read_array(file, allow_pickle=False))


def read_npz(path: str, variable: str | None, memory: int | None) -> Table:
    with zipfile.ZipFile(path) as archive:
        shapes, lists = {}, {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in "fiuc":
                    shapes[member.removesuffix(".npy")] = shape
                if names_labels(key := member.removesuffix(".npy")) and not is_matrix(shape):
                    safe = not dtype.hasobject and is_small(shape, dtype.itemsize)
                    lists[key] = _member(archive, key) if safe else None
        name = choose(shapes, variable)
        check_table_size(8 * math.prod(shapes[name]), memory, file_size(path))
        return with_labels(table_from_array(_member(archive, name)), lists)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)
