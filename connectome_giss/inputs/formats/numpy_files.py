"""The variables of NumPy files. Sizes are checked first, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.variables import Shape, Variables, is_small
from connectome_giss.inputs.limits import check_table_size

THE_ARRAY = "the array"


def npy_variables(path: str, memory: int | None) -> Variables:
    with Path(path).open("rb") as file:
        shape, dtype = _header(file)
        start = file.tell()
    if dtype.hasobject:
        raise ScanError("it holds pickled objects, which are never loaded. Save it as floats.")

    def read(name: str) -> Any:
        check_table_size(max(8, dtype.itemsize) * math.prod(shape), memory)
        if start + dtype.itemsize * math.prod(shape) > file_size(path):
            raise ScanError(f"it is cut short of its shape {shape}. Copy it again.")
        return np.load(path, allow_pickle=False)

    return Variables(read, {THE_ARRAY: shape})


def npz_variables(path: str, memory: int | None) -> Variables:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
    numbers = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "fiuc"}

    def read(name: str) -> Any:
        shape, dtype = headers[name]
        if name in numbers:
            check_table_size(8 * math.prod(shape), memory, file_size(path))
        elif dtype.hasobject or not is_small(shape, dtype.itemsize):
            return None
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variables(read, numbers, others=[name for name in headers if name not in numbers])


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    old = version == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
