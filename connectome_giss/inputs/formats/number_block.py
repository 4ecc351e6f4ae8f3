"""Find the block of numbers in delimited text or a sheet, below any titles and comments."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.cell_spellings import (
    Row,
    find_decimal_mark,
    find_delimiter,
    is_word,
    split_row,
    to_number,
)
from connectome_giss.inputs.formats.plain_numbers import read_numbers
from connectome_giss.wording import list_some

_PROSE = frozenset({"of", "the", "for", "from", "and", "in", "by", "with"})


@dataclass
class Grid:
    """A rectangle of cells. Those that are not numbers are NaN, with their text in `words`."""

    values: Floats
    lines: Sequence[int]
    header: list[str] | None = None
    words: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    blank_margins: frozenset[int] = frozenset()
    """The columns at either side with nothing written in them, not even `n/a`."""


def grid_from_lines(lines: list[str], decimal: str) -> Grid:
    delimiter: str | None
    if lines[0][:4].lower() == "sep=" and len(lines[0]) == 5:
        delimiter, lines = lines[0][4], ["", *lines[1:]]
    else:
        delimiter = find_delimiter(lines)
    if decimal != "comma" and (grid := _clean_grid(lines, delimiter)):
        return grid
    rows = [split_row(k, line, delimiter) for k, line in enumerate(lines, 1) if line.strip(" ")]
    return grid_from_rows(rows, decimal, spaced=delimiter is None)


def _clean_grid(lines: list[str], delimiter: str | None) -> Grid | None:
    """The fast way, for nothing but numbers under at most one row of labels."""
    if len(lines) < 3 or not lines[1].strip():
        return None
    width, has_text, header, notes = _first_line(lines[0], delimiter)
    body = lines[has_text:]
    if "n/a" in body[-1]:
        body = [line.replace("n/a", "nan") for line in body]
    try:
        values = read_numbers(body, delimiter)
    except ValueError:
        return None
    if values.shape != (len(body), width) or (header and not header[-1]):
        return None
    return Grid(values, range(has_text + 1, len(lines) + 1), header, notes=notes)


@lru_cache(maxsize=4)  # A cohort's files share their header.
def _first_line(
    line: str, delimiter: str | None
) -> tuple[int, bool, list[str] | None, tuple[str, ...]]:
    """The line's number of cells, whether it is text, and the labels and notes that it gives."""
    row = split_row(1, line, delimiter)
    width, has_text = len(row.cells), row.is_comment or _is_text(row)
    header, notes = _pick_header([row][:has_text], width, _used_width([row]), delimiter is None)
    return width, has_text, header, notes


def grid_from_rows(rows: list[Row], decimal: str, spaced: bool = False) -> Grid:
    filled = [row for row in rows if not row.is_comment and any(row.cells)]
    if not filled:
        raise ScanError("it holds no numbers. Check that it is a series, or export it again.")
    typical = sorted(filled, key=lambda row: len(row.cells))[len(filled) // 2]
    used = max(sum(map(bool, row.cells)) for row in filled[len(filled) // 2 :][:3])
    numeric = (row for row in filled if not _is_text(row) and not _is_title(row, used))
    first = next(numeric, None)
    if first is None:
        raise ScanError(
            f"it holds no table of numbers: row {filled[0].line} begins "
            f"{' '.join(filled[0].cells)[:40]!r}. Check that it is a series."
        )
    following = next(numeric, first)
    if _is_header_without_corner(first, following):
        first = following
    above = [row for row in rows if row.line < first.line and any(row.cells)]
    last = filled[-1]
    notes: tuple[str, ...] = ()
    if last is not first and _is_footer(last, filled[-2]):
        last, notes = filled[-2], (f"passed over the footer in row {last.line}",)
    # Rows of bare separators may be missing frames or regions, so those inside the table stay.
    under_header = above and all(above[-1].cells) and len(above[-1].cells) == len(first.cells)
    top = above[-1].line + 1 if under_header else first.line
    body = [
        row
        for row in rows
        if top <= row.line <= last.line
        and not row.is_comment
        and (any(row.cells) or len(row.cells) >= len(typical.cells))
    ]
    if inside := [row for row in rows if row.is_comment and first.line < row.line < last.line]:
        lines = list_some((str(row.line) for row in inside), 5)
        notes += (f"passed over the comments in rows {lines}",)
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if decimal == "auto":
        decimal = find_decimal_mark(body)
    grid = _convert(body, width, decimal)
    named_rows = _is_row_name(first.cells[0])
    grid.header, header_notes = _pick_header(above, width, _used_width(body), spaced, named_rows)
    grid.notes = notes + header_notes
    return grid


def _is_text(row: Row) -> bool:
    """Whether most of a row is words. Long rows are judged by cells from along their length."""
    sample = [cell for cell in row.cells[:: -(len(row.cells) // 12 + 1)] if cell]
    return 2 * sum(map(is_word, sample)) > len(sample)


def _is_title(row: Row, used: int) -> bool:
    """Whether a row is a short remark, such as `TR, 2.0`, above a table of `used` columns."""
    filled = [cell for cell in row.cells if cell]
    if 2 * len(filled) <= used:
        return any(map(is_word, filled))
    only_counts = all(cell.isdigit() or is_word(cell) for cell in filled)
    return len(row.cells) < used and only_counts and is_word(filled[0])


def _is_header_without_corner(row: Row, below: Row) -> bool:
    """Whether a row is numeric labels, one cell short because it starts after the row names."""
    is_short = len(row.cells) == len(below.cells) - 1 and _is_row_name(below.cells[0])
    all_whole = [all(cell.isdigit() for cell in each.cells if cell) for each in (row, below)]
    return is_short and all_whole == [True, False]


def _is_row_name(cell: str) -> bool:
    return cell.isdigit() or is_word(cell)


def _is_footer(row: Row, before: Row) -> bool:
    # Under a column of text, a lone word is more likely a row that was cut short.
    filled = [cell for cell in row.cells if cell]
    is_remark = filled[0][0].isalpha() and is_word(filled[0]) and _is_text(row)
    return is_remark and len(filled) < len(before.cells) and not is_word(before.cells[0])


def _used_width(rows: list[Row]) -> int:
    """The number of columns up to the last that holds anything."""
    return max(
        next((j for j in range(len(row.cells), 0, -1) if row.cells[j - 1]), 0) for row in rows
    )


def _convert(body: list[Row], width: int, decimal: str) -> Grid:
    used = _used_width(body)
    for row in body:
        if len(row.cells) < min(used, width) or any(row.cells[width:]):
            raise ScanError(
                f"row {row.line} has {len(row.cells)} cells where the others have {width}. "
                "If the file was cut short, copy it again; otherwise mend that row."
            )
    grid = Grid(np.full((len(body), width), np.nan), [row.line for row in body])
    indent = next(j for j in range(width) if any(any(row.cells[j : j + 1]) for row in body))
    grid.blank_margins = frozenset((*range(indent), *range(used, width)))
    for i, row in enumerate(body):
        numbers = [to_number(cell, decimal) for cell in row.cells[:width]]
        if None in numbers:
            for j in [j for j, number in enumerate(numbers) if number is None]:
                grid.words[i, j], numbers[j] = row.cells[j], math.nan
        grid.values[i, : len(numbers)] = numbers
    return grid


def _is_prose(row: Row) -> bool:
    plain = [cell for cell in row.cells if cell.isalpha() and cell.islower() and len(cell) > 1]
    return not _PROSE.isdisjoint(plain) or (row.is_comment and len(plain) > len(row.cells) / 3)


def _pick_header(
    above: list[Row], width: int, used: int, spaced: bool, named_rows: bool = False
) -> tuple[list[str] | None, tuple[str, ...]]:
    """The labels among the rows above a table of `width` columns, `used` of them not empty."""
    fitting = []
    for row in above:
        labels = row.cells[: _used_width([row])]
        if not used - 1 <= len(labels) <= width or sum(map(bool, labels)) < max(2, used / 2):
            continue
        # A sentence may happen to have as many words as a narrow table has columns.
        if spaced and _is_prose(row):
            continue
        if len(row.cells) < used or (len(labels) < used and all(labels)):
            if not named_rows:
                continue
            # R leaves out the corner above its row names.
            labels = ["", *labels]
        fitting.append((not row.is_comment, len(set(labels)), row.line, labels))
    if fitting:
        labels = max(fitting)[3]
        return labels + [""] * (width - len(labels)), ()
    titles = [row for row in above if not row.is_comment]
    if titles and not spaced and (count := sum(map(bool, titles[-1].cells))) > max(2, used / 2):
        raise ScanError(
            f"row {titles[-1].line} has {count} labels, but the rows below it have {used} cells. "
            "Give each column one label."
        )
    return None, (f"passed over the text in row {titles[-1].line}",) if titles else ()
