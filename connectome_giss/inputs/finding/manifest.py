"""A table that lists scans: subject and path, and optionally session, run, confounds and TR."""

import os
from collections import Counter
from pathlib import Path

from connectome_giss.errors import RefusedError, ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.extensions import split_extension
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.finding.file_names import parse_name
from connectome_giss.inputs.formats.cell_spellings import MISSING, to_number
from connectome_giss.inputs.formats.listings import (
    ID_COLUMNS,
    find_column,
    first_rows,
    read_listings,
)
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Source

COLUMNS = {
    "subject": ID_COLUMNS,
    "path": ("path", "filepath", "file", "filename"),
    "session": ("session", "sessionid", "ses"),
    "run": ("run", "runid"),
    "task": ("task",),
    "confounds": ("confounds", "confoundspath", "confoundsfile"),
    "outliers": ("outliers",),
    "tr": ("tr", "repetitiontime"),
    "n_samples": ("nsamples",),
}


def is_manifest(path: str) -> bool:
    return any(_lists_files(rows[0]) for rows in first_rows(path))


def _lists_files(header: list[str]) -> bool:
    # AFNI's series have a column called File too, but no ids.
    has_ids = find_column(header, ID_COLUMNS) is not None
    return find_column(header, COLUMNS["path"] if has_ids else ("path",)) is not None


def read_manifest(path: str, options: InputOptions) -> list[Candidate]:
    """The runs that a manifest lists. Its relative paths start from its own folder."""
    with blame(path, RefusedError):
        tables = (listing.rows for listing in read_listings(path, options.encoding))
        header, *rows = next((rows for rows in tables if rows and _lists_files(rows[0])), [[]])
        places = {name: find_column(header, spellings) for name, spellings in COLUMNS.items()}
        if places["subject"] is None or not rows:
            raise ScanError(
                "a manifest needs the columns subject and path, and a row for each scan; "
                f"got {len(rows)} rows of {', '.join(header)}."
            )
        runs = []
        for number, row in enumerate(rows, 1):
            cells = {name: row[j] for name, j in places.items() if j is not None and j < len(row)}
            given = {name: cell for name, cell in cells.items() if cell.lower() not in MISSING}
            runs.append(_listed_run(given, Path(path).parent, number))
        repeated, count = Counter(run.source.path for run in runs).most_common(1)[0]
        if count > 1:
            raise ScanError(f"it lists {repeated} {count} times. Give each file one row.")
    return runs


def _listed_run(cells: dict[str, str], base: Path, number: int) -> Candidate:
    def located(column: str) -> str:
        if column not in cells:
            return ""
        path = base / Path(cells[column]).expanduser()
        if "\\" in cells[column] and not path.exists():
            path = base / cells[column].replace("\\", "/")
        return os.path.normpath(path)

    def positive(column: str) -> float | None:
        if column not in cells:
            return None
        value = to_number(cells[column].replace(",", "."))
        if value is None or not 0 < value < 1e9:
            raise ScanError(
                f"the {column} of entry {number} must be a positive number; got {cells[column]!r}."
            )
        return value

    for column in ("subject", "path"):
        if column not in cells:
            raise ScanError(f"entry {number} has no {column}. Fill it in, or remove the row.")
    folder, filename = os.path.split(located("path"))
    stem, extension = split_extension(filename)
    subject = cells["subject"].removeprefix("sub-")
    entities = dict(parse_name(stem).entities)
    for key, column in (("ses", "session"), ("task", "task"), ("run", "run")):
        if column in cells:
            entities[key] = cells[column].removeprefix(f"{key}-")
    parts = [
        f"{key}-{entities[key]}" for key in ("ses", "task", "acq", "dir", "run") if key in entities
    ]
    samples = positive("n_samples")
    source = Source(
        located("path"),
        confounds=located("confounds"),
        outliers=located("outliers"),
        tr=positive("tr"),
        n_samples=None if samples is None else max(2, round(samples)),
    )
    scan_id = "_".join([f"sub-{subject}", *parts])
    return Candidate(scan_id, subject, entities, folder, stem, extension, source, named=True)
