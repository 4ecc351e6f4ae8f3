"""What a table says of one scan, where it has a row for each session or run."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from connectome_giss.inputs.finding.file_names import subject_key

Value = str | float | None
# The columns that tell one person's rows apart.
SCAN_KEYS = {
    "session": ("session", "sessionid", "ses", "sessionlabel", "visit", "visitid", "timepoint"),
    "run": ("run", "runid"),
    "file": ("path", "filepath", "file", "filename"),
}


class Row(NamedTuple):
    keys: tuple[str, ...]
    """As `scan_keys` gives them, each empty where the table does not say."""
    values: dict[str, Value]


def scan_keys(session: str, run: str, path: str) -> tuple[str, ...]:
    numbers = (
        re.sub(r"(?i)^(?:session|ses|visit|run)(?:[-_ ]|(?=\d))", "", x) for x in (session, run)
    )
    return (*map(subject_key, numbers), re.split(r"[/\\]", path)[-1])


def agreed(rows: Sequence[Row]) -> dict[str, Value]:
    """Each column's value, or None where the rows disagree."""
    if len(rows) == 1:
        return dict(rows[0].values)
    seen: dict[str, set[Value]] = {}
    for row in rows:
        for column, value in row.values.items():
            seen.setdefault(column, set()).update(() if value is None else (value,))
    return {column: values.pop() if len(values) == 1 else None for column, values in seen.items()}


def of_scan(
    rows: Sequence[Row], keys: tuple[str, ...], varying: Collection[str]
) -> dict[str, Value]:
    """From one person's rows. `varying` is the columns in which anybody's rows differ."""
    chosen = list(rows)
    for k, key in enumerate(keys):
        stated = [row for row in chosen if row.keys[k]]
        if not (key and stated):
            continue
        fitting = [row for row in chosen if row.keys[k] in ("", key)]
        # A table may name other files than the scans', such as the raw ones.
        if any(row.keys[k] for row in fitting) or k < 2:
            chosen = fitting
    # What is the same at every visit, such as a diagnosis, is often filled in for one only.
    lasting = {
        column: None if column in varying else value for column, value in agreed(rows).items()
    }
    return lasting | {
        column: value for column, value in agreed(chosen).items() if value is not None
    }
