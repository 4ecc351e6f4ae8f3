"""Look inside the files whose names leave it open what they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

from connectome_giss.errors import ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.extensions import ARRAYS
from connectome_giss.inputs.finding import side_files
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.finding.file_names import parse_name
from connectome_giss.inputs.finding.identity import Identity
from connectome_giss.inputs.finding.owners import names_a_person
from connectome_giss.inputs.formats.array_files import open_variables
from connectome_giss.inputs.formats.cell_spellings import is_word
from connectome_giss.inputs.formats.listings import ID_COLUMNS, column_key, find_column, first_rows
from connectome_giss.inputs.formats.stacks import Member, list_members
from connectome_giss.inputs.options import InputOptions

Seen = TypeVar("Seen")
_OPENED_OF_A_KIND = 8
_NARROW = 5
# Columns that no atlas has, as fMRIPrep, C-PAC, AFNI and nilearn's ADHD-200 name them.
_CONFOUND_COLUMN = re.compile(
    r"(?:trans|rot|motion)(?:[xyz]|pitch|roll|yaw)|roll|pitch|yaw|framewisedisplacement|"
    r"(?:std|nonstd)?dvars|[at]?compcor\d+|cosine\d+|globalsignal|whitematter"
)


def side_files_among(candidates: list[Candidate]) -> dict[str, str]:
    """The reason for each file that its first rows show to be no scan, by path."""
    unsure = [each for each in candidates if not each.named and _is_unsure(each.stem)]
    personal = (each for each in candidates if _is_someones(each))
    example = next(personal, None) if unsure else None
    tables = first_rows(example.source.path) if example else []
    scans_are_wide = example is not None and not any(len(rows[-1]) <= _NARROW for rows in tables)

    def look(each: Candidate) -> str:
        for rows in first_rows(each.source.path):
            if _lists_confounds(rows[0]):
                return side_files.CONFOUNDS
            if not names_a_person(each.stem) and (reason := _kind_of_list(rows)):
                return reason
            if example and not _is_someones(each) and (reason := _oddity(rows, scans_are_wide)):
                return reason
        return ""

    kinds = {each.source.path: kind for each, kind in _looked_at(unsure, look)}
    # Unlike a name, content is not plain to see, so the count comes with an example.
    examples = {kind: path.rpartition("/")[2] for path, kind in sorted(kinds.items())[::-1]}
    return {path: f"{kind} (such as {examples[kind]})" for path, kind in kinds.items()}


def split_stacks(
    candidates: list[Candidate], options: InputOptions, passed_over: Counter[str]
) -> list[Candidate]:
    """Put the scans of each file that holds many in its place."""

    def look(each: Candidate) -> list[Member]:
        # A file that cannot be read or split fails later, as a scan.
        with suppress(ScanError), blame(each.source.path):
            return list_members(open_variables(each.source.path), options, each.source.is_personal)
        return []

    candidates = [
        each._replace(source=each.source._replace(is_personal=True))
        if each.extension in ARRAYS and _is_someones(each)
        else each
        for each in candidates
    ]
    arrays = [each for each in candidates if each.extension in ARRAYS]
    asked = options.scan_axis or options.frames_per_scan
    pairs = ((each, look(each)) for each in arrays) if asked else _looked_at(arrays, look)
    stacks = {each.source.path: members for each, members in pairs if members}
    passed_over["empty cells"] += sum(not m.part for each in stacks.values() for m in each)
    return [scan for each in candidates for scan in _scans_in(each, stacks.get(each.source.path))]


def _scans_in(stack: Candidate, members: list[Member] | None) -> Iterator[Candidate]:
    if not members:
        yield stack
    for part, number, person, repeat in members or ():
        entities = stack.entities | ({"ses": str(repeat)} if repeat else {})
        if stack.source.is_personal and not person:
            subject, name, entities["run"] = stack.subject, f"run-{number}", str(number)
        else:
            # Two files may each count their people from 1.
            subject = person.removeprefix("sub-") or f"{stack.id}-{number:03d}"
            name = person or f"{number:03d}"
        scan_id = f"{stack.id}_{name}" + (f"_ses-{repeat}" if repeat else "")
        if part:
            renamed = stack.renamed(Identity(scan_id, subject, entities))
            yield renamed._replace(source=stack.source._replace(part=part))


def _looked_at(
    candidates: Iterable[Candidate], look: Callable[[Candidate], Seen]
) -> Iterator[tuple[Candidate, Seen]]:
    """What `look` sees, where it sees anything.

    Of many files named alike a few are opened, and the rest only if one of those showed something.
    """
    alike = defaultdict(list)
    for each in candidates:
        alike[re.sub(r"\d+", "0", each.stem.replace(each.subject, "")), each.extension].append(each)
    for files in alike.values():
        files.sort(key=lambda each: each.source.path)
        step = -(-len(files) // _OPENED_OF_A_KIND)
        seen = {k: look(files[k]) for k in range(0, len(files), step)}
        if any(seen.values()):
            results = (seen[k] if k in seen else look(each) for k, each in enumerate(files))
            yield from (pair for pair in zip(files, results, strict=True) if pair[1])


def _is_someones(each: Candidate) -> bool:
    return names_a_person(each.stem) or names_a_person(each.subject) or each.id.startswith("sub-")


def _is_unsure(stem: str) -> bool:
    name = parse_name(stem)
    says_more = any(not word.isdigit() for word in name.words) if name.subject else name.own
    return bool(says_more) and side_files.SERIES_WORDS.isdisjoint(name.words)


def _lists_confounds(header: list[str]) -> bool:
    count = sum(_CONFOUND_COLUMN.fullmatch(column_key(cell)) is not None for cell in header)
    return count >= 3 and 3 * count >= len(header)


def _kind_of_list(rows: list[list[str]]) -> str:
    header = rows[0]
    if find_column(header, ID_COLUMNS) is not None:
        # A series may repeat its subject in a column, but has many columns of numbers too.
        is_of_people = len(header) < 8 or sum(map(is_word, rows[-1])) > 1
        return side_files.PHENOTYPES if is_of_people else ""
    has_axes = {"x", "y", "z"} <= {column_key(cell).removeprefix("mni") for cell in header}
    return side_files.REGION_TABLES if has_axes and 3 < len(header) < 12 else ""


def _oddity(rows: list[list[str]], scans_are_wide: bool) -> str:
    """What a file named for nobody is, among scans that are named for people."""
    cells = [cell for row in rows for cell in row if cell]
    if all(len(row) == 1 for row in rows) or (len(rows) == 1 and "." not in "".join(cells)):
        return side_files.LISTS
    if len(rows) > 1 and 2 * sum(map(is_word, rows[-1] + rows[len(rows) // 2])) > len(rows[-1]):
        return side_files.DOCUMENTS
    return side_files.REGION_TABLES if scans_are_wide and len(rows[-1]) <= _NARROW else ""
