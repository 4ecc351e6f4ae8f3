"""Join tables of people to the cohort's subjects."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from connectome_giss.errors import RefusedError, ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.finding.manifest import COLUMNS
from connectome_giss.inputs.formats.cell_spellings import MISSING, to_number
from connectome_giss.inputs.formats.listings import (
    ID_COLUMNS,
    Listing,
    column_key,
    find_column,
    read_listings,
)
from connectome_giss.inputs.options import Cells, InputOptions
from connectome_giss.inputs.phenotypes.id_matching import match_ids
from connectome_giss.inputs.scan import Found
from connectome_giss.wording import list_some

Value = str | float | None
People = list[tuple[str, dict[str, str]]]  # Each row's id, with its other cells by column.
# "None" is an answer, as to a question about medication.
_NO_VALUE = MISSING - {"none"} | {"#div/0!", "#value!", "#ref!", "#num!", "#null!"}
_NO_VALUE_CODES = (-999, -9999)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_ABOUT_THE_SCAN = {name for key in COLUMNS if key != "subject" for name in COLUMNS[key]}


@dataclass(frozen=True)
class Phenotypes:
    """What the tables say of each subject that they list, and who was left over on each side."""

    by_subject: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)
    unmatched_subjects: tuple[str, ...] = ()
    unmatched_rows: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """Tables found beside the scans that could not be used, and values that were left out."""


def join_phenotypes(found: Found, options: InputOptions, subjects: Iterable[str]) -> Phenotypes:
    """Join `--phenotypes`, or else the tables that came with the scans, to `subjects` by id.

    A column whose values are all numbers gives floats, and any other gives strings. Where rows
    of one subject disagree, as sessions do on age, that value is None.

    Raises
    ------
    RefusedError
        If a table given as an option cannot be read or has no column of ids.
    """
    subjects = sorted(set(subjects))
    # `S01_rest_gsr` is the subject S01, unless a table knows it by its whole name.
    known = set(subjects)
    wholes = {s.subjects[0] for s in found.scans if len(s.subjects) > 1 and s.subject in known}
    answers: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    columns: dict[str, None] = {}
    unmatched_rows: list[str] = []
    notes: list[str] = []
    for table in options.phenotypes or found.phenotype_tables:
        try:
            with blame(table if isinstance(table, str) else "phenotypes", RefusedError):
                rows = _best_table(table, options, subjects, notes)
        except RefusedError as error:
            if options.phenotypes:
                raise
            notes.append(str(error))
            continue
        people = [person for person, _ in rows]
        matches = match_ids(subjects, people)
        matches |= match_ids(
            sorted(wholes), [each for each in people if each not in matches], by_number=False
        )
        for person, cells in rows:
            columns.update(dict.fromkeys(cells))
            unmatched_rows += [] if person in matches else [person]
            for subject in matches.get(person, ()):
                for column, cell in cells.items():
                    answers[subject][column].update(() if _is_missing(cell) else (cell,))
    if not columns:
        return Phenotypes(notes=tuple(notes))

    by_subject: dict[str, dict[str, Value]] = {s: {} for s in sorted(answers)}
    for column in columns:
        numbers = {cell: _number(cell) for s in answers for cell in answers[s][column]}
        is_numeric = None not in numbers.values()
        words = [cell for cell, number in numbers.items() if number is None]
        if 0 < 2 * len(words) < len(numbers):
            notes.append(f"{column} is kept as text, because it holds {words[0]!r}")
        disagreeing = []
        for subject, row in by_subject.items():
            values = {numbers[cell] if is_numeric else cell for cell in answers[subject][column]}
            disagreeing += [subject] if len(values) > 1 else []
            row[column] = values.pop() if len(values) == 1 else None
        if disagreeing:
            notes.append(f"{column} is left empty where rows disagree: {list_some(disagreeing, 5)}")
    matched = {*by_subject, *(s.subject for s in found.scans if s.subjects[0] in by_subject)}
    unmatched = tuple(subject for subject in subjects if subject not in matched)
    return Phenotypes(by_subject, unmatched, tuple(dict.fromkeys(unmatched_rows)), tuple(notes))


def _best_table(
    table: str | Cells, options: InputOptions, subjects: list[str], notes: list[str]
) -> People:
    """A table's people. In a workbook, those of the first sheet that has the most subjects."""
    if not isinstance(table, str):
        return _read_people(list(map(list, table)), options, subjects)
    listings = read_listings(table, options.encoding)
    usable: list[tuple[People, Listing]] = []
    errors = []
    for listing in listings:
        try:
            usable.append((_read_people(listing.rows, options, subjects), listing))
        except ScanError as error:
            errors.append(f"sheet {listing.sheet!r}: {error}" if listings[1:] else str(error))
    if not usable:
        raise ScanError(" ".join(errors))
    people, chosen = max(usable, key=lambda pair: len(match_ids(subjects, [*dict(pair[0])])))
    notes += [f"{table}: {note}" for note in chosen.notes]
    if others := [listing.sheet for listing in listings if listing is not chosen and listing.rows]:
        notes.append(f"{table}: read the sheet {chosen.sheet}, and not {list_some(others)}")
    return people


def _read_people(table: list[list[str]], options: InputOptions, subjects: list[str]) -> People:
    header, *rows = table or [[]]
    if not rows:
        raise ScanError("it has no rows. A table of people has a header and a row for each.")
    if all(len(row) == len(header) + 1 and row[-1] for row in rows):
        header = ["", *header]  # R leaves out the corner above its row names.
    for row in rows:
        if any(row[len(header) :]):
            raise ScanError(
                f"the row of {row[0]!r} has {len(row)} cells under {len(header)} column names. "
                "Put quotes around a value that holds the separator."
            )
    rows = [row + [""] * (len(header) - len(row)) for row in rows]
    key = _id_column(header, rows, options.phenotype_id, subjects)
    is_manifest = not options.phenotypes and find_column(header, COLUMNS["path"]) is not None
    kept = {
        j: name if name not in header[:j] else f"{name}_{j + 1}"
        for j, name in enumerate(header)
        if j != key and name and not name.startswith("Unnamed: ")
        if not (is_manifest and column_key(name) in _ABOUT_THE_SCAN)
    }
    if not any(row[key] for row in rows):
        raise ScanError(f"its column {header[key]!r} is empty. Name the ids with --phenotype-id.")
    people = [row for row in rows if row[key]] if kept else []
    return [(row[key], {name: row[j] for j, name in kept.items()}) for row in people]


def _id_column(
    header: list[str], rows: list[list[str]], name: str | None, subjects: list[str]
) -> int:
    spellings = (column_key(name),) if name else ID_COLUMNS
    named = [j for each in spellings if (j := find_column(header, (each,))) is not None]
    if len(named) == 1:
        return named[0]

    def matched(j: int) -> int:
        return len(match_ids(subjects, [row[j] for row in rows]))

    if named:
        return max(named, key=matched)
    # A first column of 1, 2, 3 matches by chance, so it is not taken unasked.
    if not name and matched(0) and [row[0] for row in rows[:2]] not in (["0", "1"], ["1", "2"]):
        return 0
    raise ScanError(
        f"it has no column {repr(name) if name else 'of subject ids'}. "
        f"--phenotype-id can be: {list_some(header)}."
    )


def _number(cell: str) -> float | None:
    number = to_number(cell, "comma" if _DECIMAL_COMMA.fullmatch(cell) else "point")
    return number if number is not None and math.isfinite(number) else None


def _is_missing(cell: str) -> bool:
    return cell.lower() in _NO_VALUE or (cell[0] == "-" and _number(cell) in _NO_VALUE_CODES)
