"""Read the cells of Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from connectome_giss.inputs.formats.cell_spellings import Row, is_comment
from connectome_giss.inputs.formats.decoding import file_size
from connectome_giss.inputs.formats.variables import Shape, choose
from connectome_giss.inputs.limits import check_table_size


def series_sheet(path: str, title: str | None, memory: int | None) -> list[Row]:
    """The cells of the sheet with this title, or else of the only one with numbers."""
    sheets = read_sheets(path, memory)
    shapes = {title: _numeric_extent(rows) for title, rows in sheets.items()}
    return sheets[choose(shapes, title, "sheet")]


def read_sheets(path: str, memory: int | None = None) -> dict[str, list[Row]]:
    import openpyxl

    packed = file_size(path)
    with zipfile.ZipFile(path) as archive:
        check_table_size(sum(member.file_size for member in archive.infolist()), memory, packed)
    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        return {page.title: _sheet_rows(page, memory) for page in book.worksheets}


def _sheet_rows(page: Any, memory: int | None) -> list[Row]:
    page.reset_dimensions()  # The stated ones are often wrong.
    rows = [
        ["" if value is None else str(value).strip() for value in row]
        for row in page.iter_rows(values_only=True)
    ]
    width = max(map(len, rows), default=0)
    check_table_size(8 * len(rows) * width, memory)
    return [
        Row(number, row + [""] * (width - len(row)), bool(row) and is_comment(row[0]))
        for number, row in enumerate(rows, 1)
    ]


def _numeric_extent(rows: list[Row]) -> Shape:
    counts = [sum(cell.lstrip("-")[:1].isdigit() for cell in row.cells) for row in rows]
    return sum(count > 1 for count in counts), max(counts, default=0)
