"""Read small tables of text: manifests, phenotypes and region names."""

import csv
import re

from connectome_giss.errors import ScanError
from connectome_giss.inputs.extensions import extension_of
from connectome_giss.inputs.formats.decoding import ASSUMED_CODE_PAGE, read_lines
from connectome_giss.inputs.formats.workbooks import read_sheet

ID_COLUMNS = (
    "participantid", "subjectid", "subid", "subjid", "scandirid", "subject", "participant", "subj",
    "sub", "srcsubjectid", "subjectkey", "eid", "fileid", "id",
)  # fmt: skip
_SAMPLED_LINES, _HEADING_ROWS = 20, 4
# Western words have an accent here and there; other scripts come out as nothing else.
_NOT_WESTERN = re.compile(r"(?:[^\x00-\x7f][!-~]?){4,}")


def read_records(path: str, encoding: str | None = None) -> list[list[str]]:
    """The trimmed cells of each row, without comments, empty rows and titles."""
    if extension_of(path) == ".xlsx":
        return _tidy([row.cells for row in read_sheet(path, None, None, first=True)])
    lines, notes = read_lines(path, encoding)
    for number, line in enumerate(lines if ASSUMED_CODE_PAGE in notes else (), 1):
        if garbled := _NOT_WESTERN.search(line):
            raise ScanError(
                f"it is not UTF-8, and as Windows-1252 line {number} would hold {garbled[0]!r}. "
                "Save it as UTF-8, or name its code page with --encoding."
            )
    return parse_records(lines)


def parse_records(lines: list[str]) -> list[list[str]]:
    lines = [line for line in lines if line.strip() and not line.lower().startswith("sep=")]
    sample = [line for line in lines if not line.startswith("#")][:_SAMPLED_LINES]
    sample = [re.sub(r'"[^"]*"', "", line) for line in sample]
    # A delimiter is in nearly every line. A comma in every line may still be a decimal mark.
    for delimiter in "\t;,|":
        if sample and sum(delimiter in line for line in sample) > 0.6 * len(sample):
            break
    else:
        delimiter, lines = " ", [line.strip() for line in lines]
    ended = (line + "\n" for line in lines)
    return _tidy(list(csv.reader(ended, delimiter=delimiter, skipinitialspace=True)))


def _tidy(rows: list[list[str]]) -> list[list[str]]:
    rows = [[cell.strip() for cell in row] for row in rows]
    rows = [row for row in rows if any(row) and not re.match(r"#(?!\d)\s*\S|```", row[0])]
    # Columns may be grouped under a row of headings, above the row that names the ids.
    for k, row in enumerate(rows[:_HEADING_ROWS]):
        if sum(map(bool, row)) > 1 and find_column(row, ID_COLUMNS) is not None:
            return rows[k:]
    counts = [sum(map(bool, row)) for row in rows[:_SAMPLED_LINES]]
    is_wide = bool(counts) and sorted(counts)[len(counts) // 2] > 1
    return rows[next(k for k, count in enumerate(counts) if count > 1) :] if is_wide else rows


def column_key(name: str) -> str:
    """A column's name without case or punctuation: `ScanDir ID` is `scandirid`."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find_column(header: list[str], spellings: tuple[str, ...]) -> int | None:
    """The column with the first of these names that is there."""
    keys = [column_key(name) for name in header]
    return next((keys.index(spelling) for spelling in spellings if spelling in keys), None)
