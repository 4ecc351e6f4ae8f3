"""Read one file of any table format, with the reader that its extension calls for."""

from collections.abc import Callable
from dataclasses import replace

from connectome_giss.errors import ScanError
from connectome_giss.inputs.extensions import extension_of
from connectome_giss.inputs.formats.decoding import file_size, read_lines
from connectome_giss.inputs.formats.hdf5 import read_hdf5
from connectome_giss.inputs.formats.headers import table_from_grid
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.formats.matlab import read_mat
from connectome_giss.inputs.formats.number_block import grid_from_lines, grid_from_rows
from connectome_giss.inputs.formats.numpy_files import read_npy, read_npz
from connectome_giss.inputs.formats.workbooks import read_sheet
from connectome_giss.inputs.options import InputOptions

READERS: dict[str, Callable[[str, str | None, int | None], Table]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5),
}

_UNREAD_FORMATS = (".xls", ".ods", ".pkl", ".pickle", ".gii", ".parquet", ".zip", ".rds", ".mgz")


def read_table(path: str, options: InputOptions, memory: int | None = None) -> Table:
    """The matrix in a text, spreadsheet, array or parcellated CIFTI file."""
    extension = extension_of(path)
    if extension in _UNREAD_FORMATS:
        raise ScanError(f"{extension} files are not read. Save the series as .tsv, .xlsx or .npy.")
    if extension in READERS:
        file_size(path)
        return READERS[extension](path, options.variable, memory)
    if extension == ".ptseries.nii":
        from connectome_giss.inputs.formats.cifti import read_parcellated

        return read_parcellated(path, memory)
    if extension == ".xlsx":
        rows = read_sheet(path, options.variable, memory)
        return table_from_grid(grid_from_rows(rows, options.decimal), options.header)
    lines, notes = read_lines(path, options.encoding, memory)
    table = table_from_grid(grid_from_lines(lines, options.decimal), options.header)
    return replace(table, notes=notes + table.notes) if notes else table
