"""One scan's table from a NumPy, MATLAB or HDF5 file, which may hold many."""

import os
from dataclasses import replace
from functools import lru_cache

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.extensions import extension_of
from connectome_giss.inputs.formats.array_labels import as_labels, with_labels
from connectome_giss.inputs.formats.conn import is_conn, read_conn
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.hdf5 import hdf5_variables
from connectome_giss.inputs.formats.labelled_table import Table, table_from_array
from connectome_giss.inputs.formats.matlab import mat_variables
from connectome_giss.inputs.formats.numpy_files import THE_ARRAY, npy_variables, npz_variables
from connectome_giss.inputs.formats.stacks import list_members
from connectome_giss.inputs.formats.variables import Variables, choose
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Part, Source
from connectome_giss.wording import list_some

_OPENERS = {".npy": npy_variables, ".npz": npz_variables, ".mat": mat_variables}


def open_variables(path: str, memory: int | None = None) -> Variables:
    file_size(path)
    return _OPENERS.get(extension_of(path), hdf5_variables)(path, memory)


def read_array_file(source: Source, options: InputOptions, memory: int | None) -> Table:
    if source.part:
        return _read_part(source.path, source.part, memory)
    variables, variable = open_variables(source.path, memory), options.variable
    if members := list_members(variables, options, source.is_personal):
        raise ScanError(
            f"it holds {len(members)} scans, unlike the files named like it. Rename it."
        )
    if variable in (None, "data") and is_conn(variables):
        return read_conn(variables)
    name = THE_ARRAY if THE_ARRAY in variables.numbers else choose(variables.numbers, variable)
    table = table_from_array(variables.read(name))
    if name.endswith("/block0_values"):
        return _as_pandas_saved_it(table, variables, name)
    if name == "ROISignals":
        table = replace(table, time_axis=0, stated_by="DPARSF writes ROISignals that way")
    return with_labels(table, variables)


def _read_part(path: str, part: Part, memory: int | None) -> Table:
    status = os.stat(path)  # noqa: PTH116
    variables = _kept_open(path, memory, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    array = variables.read(part.variable)
    if part.cell:
        array = array[part.cell]
    if part.axis is not None:
        span = range(part.start, part.start + part.frames) if part.frames else part.start
        array = np.take(array, span, axis=part.axis)
    table = table_from_array(np.array(array))
    if part.frames:
        table = replace(table, time_axis=part.axis, stated_by="its scans lie end to end that way")
    return with_labels(table, variables)


@lru_cache(maxsize=1)
def _kept_open(path: str, memory: int | None, *version: int) -> Variables:
    """A worker takes many scans from one file in a row, and reads it for the first only."""
    variables = open_variables(path, memory)
    return replace(variables, read=lru_cache(maxsize=8)(variables.read))


def _as_pandas_saved_it(table: Table, variables: Variables, name: str) -> Table:
    """pandas keeps a DataFrame's columns in blocks by type, with their labels beside them."""
    labels = as_labels(variables.read(name.removesuffix("values") + "items"))
    everything = as_labels(variables.read(name.removesuffix("block0_values") + "axis0"))
    if others := [label for label in everything if label not in labels]:
        raise ScanError(
            f"its columns {list_some(others)} are of another type than the rest. "
            "Save only the regions, all as floats."
        )
    return replace(table, column_labels=labels)
