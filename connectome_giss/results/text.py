"""Keeping users' text as text in spreadsheets and XML, and wording counts."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError

SEPARATORS = {".tsv": "\t", ".csv": ","}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def spreadsheet_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def tsv_cell(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search('["\t\r\n]', text) else text


def xml_text(text: str) -> str:
    """Replace the characters that XML cannot hold even when escaped."""
    return _NOT_XML.sub("\ufffd", text)


def table_suffix(out: Path) -> str:
    suffix = out.suffix.lower()
    if suffix not in (*SEPARATORS, ".parquet"):
        raise RefusedError(f"A table's name must end in .tsv, .csv or .parquet, got {str(out)!r}.")
    return suffix


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table in the format that its name ends in."""
    suffix = table_suffix(path)
    if suffix == ".parquet":
        table.to_parquet(path, index=False)
        return
    safe = table.astype(object).map(spreadsheet_text).rename(columns=spreadsheet_text)
    safe.to_csv(path, sep=SEPARATORS[suffix], index=False, na_rep="n/a")


def matrix_text(matrix: Floats, names: list[str]) -> str:
    """Only the nonzeros are formatted, which is most of the time saved on a sparse matrix."""
    names = [tsv_cell(name) for name in names]
    cells = np.empty(matrix.shape, object)
    cells[:] = "0"
    cells[np.isnan(matrix)] = "n/a"
    cells[matrix == 1] = "1.0"
    nonzero = (np.abs(matrix) > 0) & (matrix != 1)
    cells[nonzero] = list(map(repr, matrix[nonzero].tolist()))
    rows = ("\t".join([name, *row]) for name, row in zip(names, cells.tolist(), strict=True))
    return "\n".join(["\t".join(["region", *names]), *rows, ""])


def setting_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def spread_of(values: pd.Series, form: str = ".3g") -> str:
    """One value, or the median and the range."""
    low, median, high = (format(value, form) for value in values.agg(["min", "median", "max"]))
    return low if low == high else f"median {median}, range {low} to {high}"
