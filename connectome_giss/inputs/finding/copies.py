"""Files whose frames other files hold too."""

import filecmp
import os
from collections import defaultdict
from collections.abc import Iterator

from connectome_giss.inputs.extensions import NETTS, PARQUET
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.finding.file_names import ALL_CONDITIONS, parse_name

# Joined, runs lose their headers, and numbers may be written a little shorter.
_LEAST_SHARE_OF_THEIR_SIZE = 0.85
_JOINED_OVER = ("run", "dir")


def copies_among(candidates: list[Candidate]) -> dict[str, str]:
    """The reason for passing over each such file, by path."""
    reasons = {each.source.path: "runs already joined" for each in _concatenations(candidates)}
    extensions = {each.extension for each in candidates}
    if {".tsv", ".ptseries.nii"} <= extensions:
        tables = {_parcellated_run(each) for each in candidates if each.extension == ".tsv"}
        for each in candidates:
            if each.extension == ".ptseries.nii" and _parcellated_run(each) in tables:
                reasons[each.source.path] = "CIFTI copies of tables"
    if extensions & (rarer := NETTS | PARQUET):
        usual = {each.id for each in candidates if each.extension not in rarer}
        for each in candidates:
            if each.extension in rarer and each.id in usual:
                reasons[each.source.path] = "copies in another format"
    return reasons


def _parcellated_run(each: Candidate) -> tuple[str | None, ...]:
    return (each.folder, *each.acquisition, each.entities.get("atlas"))


def _concatenations(candidates: list[Candidate]) -> Iterator[Candidate]:
    """XCP-D writes a task's runs joined as well, and CONN all conditions together."""
    groups = defaultdict(list)
    for each in candidates:
        if not each.source.part:
            groups[each.subject, each.entities.get("ses"), each.entities.get("task")].append(each)
    tasks = defaultdict(set)
    for subject, _, task in groups:
        tasks[subject].add(task)
    for (subject, _, task), files in groups.items():
        if task == ALL_CONDITIONS and len(tasks[subject] - {None}) > 1:
            yield from files
            continue
        for whole in (each for each in files if len(files) > 1 and "run" not in each.entities):
            runs = [each for each in files if _is_piece_of(each, whole)]
            if runs and _holds(whole, runs):
                yield whole


def _is_piece_of(run: Candidate, whole: Candidate) -> bool:
    added = run.entities.keys() - whole.entities.keys()
    same = whole.entities.items() <= run.entities.items() and run.extension == whole.extension
    is_numbered = bool(added) and added <= set(_JOINED_OVER)
    return same and is_numbered and parse_name(run.stem).own == parse_name(whole.stem).own


def _holds(whole: Candidate, runs: list[Candidate]) -> bool:
    """A first run may lack a number, so the size must agree too."""
    paths = [run.source.path for run in runs]
    try:
        if len(paths) == 1:
            return filecmp.cmp(whole.source.path, paths[0], shallow=False)
        size = os.path.getsize(whole.source.path)  # noqa: PTH202
        return size >= _LEAST_SHARE_OF_THEIR_SIZE * sum(map(os.path.getsize, paths))
    except OSError:
        return False
