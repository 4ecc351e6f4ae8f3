"""The columns of a Parquet file."""

from typing import Any

import numpy as np

from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.number_block import Grid
from connectome_giss.inputs.limits import check_table_size


def parquet_grid(path: str, memory: int | None) -> Grid:
    import pyarrow as pa

    header, columns = _columns(path, memory)
    height = len(columns[0]) if columns else 0
    grid = Grid(np.full((height, len(columns)), np.nan), range(1, height + 1), header)
    for j, column in enumerate(columns):
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            grid.values[:, j] = column.cast(pa.float64(), safe=False).to_numpy()
        else:
            grid.words |= {(i, j): text for i, text in enumerate(_texts(column)) if text}
    return grid


def parquet_rows(path: str) -> list[list[str]]:
    """The header and the rows, as text."""
    header, columns = _columns(path, None)
    return [header, *map(list, zip(*map(_texts, columns), strict=True))]


def _columns(path: str, memory: int | None) -> tuple[list[str], list[Any]]:
    """pandas writes its index last. Here it comes first, as in a text file."""
    from pyarrow.parquet import ParquetFile

    packed = file_size(path)
    with ParquetFile(path) as file:
        check_table_size(8 * file.metadata.num_rows * file.metadata.num_columns, memory, packed)
        table = file.read(use_threads=False)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(table.num_columns), key=lambda j: table.column_names[j] not in index)
    names = [table.column_names[j].strip() for j in order]
    header = ["index" if name.startswith("__index_level_") else name for name in names]
    return header, [table.column(j) for j in order]


def _texts(column: Any) -> list[str]:
    return ["" if value is None else str(value).strip() for value in column.to_pylist()]
