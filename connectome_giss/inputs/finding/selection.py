"""Narrow the files found to one series for each run."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from os.path import realpath
from typing import NamedTuple

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.extensions import DENSE_CIFTI, IMAGES, NIFTI
from connectome_giss.inputs.finding.file_names import entity_name, subject_key
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Source
from connectome_giss.wording import list_some

ACQUISITION = ("ses", "task", "acq", "ce", "rec", "dir", "run")
# A cohort has one value of each of these, and a run one value of each of those.
_OF_THE_COHORT = ("atlas", "space", "pipeline", "strategy")
_OF_A_RUN = ("desc", "feature", "setting", "res", "den", "scale", "meas", "echo")


class Candidate(NamedTuple):
    """A file that may become a scan."""

    id: str
    subject: str
    entities: dict[str, str]
    folder: str
    stem: str
    extension: str
    source: Source
    named: bool
    """The user gave this very file, and not a folder or glob that holds it."""


def select(
    candidates: list[Candidate], options: InputOptions, passed_over: Counter[str]
) -> list[Candidate]:
    """Apply the user's filters, choose between images and series, and refuse what is unclear."""

    def keep(wanted: Callable[[Candidate], bool], reason: str) -> None:
        kept = [candidate for candidate in candidates if wanted(candidate)]
        passed_over[reason] += len(candidates) - len(kept)
        candidates[:] = kept

    if options.participant_label:
        keys = participant_keys(options, (candidate.subject for candidate in candidates))
        keep(lambda c: subject_key(c.subject) in keys, "other participants")
    for entity, values in _wanted_values(options.filter).items():
        present = sorted({_value(candidate, entity) for candidate in candidates})
        allowed = {value for value in present if _plain(value) in values}
        if present and not allowed:
            raise RefusedError(
                f"No scan matches --filter {entity}={','.join(sorted(values))}. "
                f"The values of {entity} are: {list_some(value or '(none)' for value in present)}."
            )
        keep(lambda c: _value(c, entity) in allowed, "left out by --filter")  # noqa: B023

    extensions = {candidate.extension for candidate in candidates}
    if extensions & IMAGES and options.atlas:
        usable = {DENSE_CIFTI} if options.atlas.lower().endswith(".dlabel.nii") else NIFTI
        if extensions & usable:
            keep(lambda c: c.named or c.extension in usable, "not images that --atlas fits")
    elif extensions & IMAGES:
        images = [c for c in candidates if c.extension in IMAGES]
        if extensions <= IMAGES or any(image.named for image in images):
            raise RefusedError(
                f"{images[0].source.path} is an image, which needs an atlas to give regions. "
                "Add --atlas with a file (a .dlabel.nii for CIFTI) or a name such as schaefer100."
            )
        keep(lambda c: c.extension not in IMAGES, "images (no --atlas was given)")
    if {".tsv", ".ptseries.nii"} <= extensions:
        tables = {_parcellated_run(c) for c in candidates if c.extension == ".tsv"}
        keep(
            lambda c: c.extension != ".ptseries.nii" or _parcellated_run(c) not in tables,
            "CIFTI copies of tables",
        )
    if options.join_runs:
        # XCP-D can write a task's runs joined as well, which would then count twice.
        split = {_task(c) for c in candidates if {"task", "run"} <= c.entities.keys()}
        keep(lambda c: "run" in c.entities or _task(c) not in split, "runs already joined")
    _refuse_variants([candidate for candidate in candidates if not candidate.named])
    return _one_for_each_id(candidates)


def participant_keys(options: InputOptions, subjects: Iterable[str]) -> set[str]:
    """The keys of `--participant-label`, each of which must be somebody's."""
    present = {subject_key(subject): subject for subject in subjects}
    absent = [label for label in options.participant_label if subject_key(label) not in present]
    if absent and present:
        raise RefusedError(
            f"--participant-label: there is no scan of {list_some(absent)}. "
            f"The subjects found are: {list_some(sorted(present.values()))}."
        )
    return {subject_key(label) for label in options.participant_label}


def _wanted_values(filters: Iterable[str]) -> dict[str, set[str]]:
    wanted: dict[str, set[str]] = defaultdict(set)
    for item in filters:
        entity, _, values = item.partition("=")
        wanted[entity_name(entity.strip())].update(map(_plain, values.split(",")))
    return wanted


def _plain(value: str) -> str:
    value = value.strip().lstrip(".").lower()
    return str(int(value)) if value.isdecimal() else value


def _value(candidate: Candidate, entity: str) -> str:
    if entity == "sub":
        return candidate.subject
    return candidate.extension if entity == "extension" else candidate.entities.get(entity, "")


def _run(candidate: Candidate) -> tuple[str | None, ...]:
    return (candidate.subject, *map(candidate.entities.get, ACQUISITION))


def _task(candidate: Candidate) -> tuple[str | None, ...]:
    return _run(candidate)[:-1]


def _parcellated_run(candidate: Candidate) -> tuple[str | None, ...]:
    return (candidate.folder, *_run(candidate), candidate.entities.get("atlas"))


def _refuse_variants(candidates: list[Candidate]) -> None:
    distinct = {id(candidate.entities): candidate.entities for candidate in candidates}.values()
    choices = {}
    for entity in (*_OF_THE_COHORT, *_OF_A_RUN):
        values = {_plain(value): value for value in sorted({e.get(entity, "") for e in distinct})}
        if len(values) < 2:
            continue
        mixed = entity in _OF_THE_COHORT and len(values.keys() - {""}) > 1
        if mixed or _varies_within_a_run(candidates, entity):
            choices[entity] = sorted(values.values(), key=lambda value: (not value, value))
    if choices:
        listed = "; ".join(
            f"{entity}: {list_some((value or '(none)' for value in values), 30)}"
            for entity, values in choices.items()
        )
        entity = next(iter(choices))
        raise RefusedError(
            f"The inputs hold several versions of the scans ({listed}). "
            f"Choose one, as in --filter {entity}={choices[entity][0]}"
        )


def _varies_within_a_run(candidates: list[Candidate], entity: str) -> bool:
    first: dict[tuple[str | None, ...], str] = {}
    values = ((_run(c), _plain(c.entities.get(entity, ""))) for c in candidates)
    return any(first.setdefault(run, value) != value for run, value in values)


def _one_for_each_id(candidates: list[Candidate]) -> list[Candidate]:
    seen: dict[str, Candidate] = {}
    for candidate in candidates:
        other = seen.setdefault(candidate.id, candidate)
        if other is not candidate and realpath(other.source.path) != realpath(
            candidate.source.path
        ):
            fix = (
                "Leave one out, rename it, or give each its subject, session and run in a manifest."
            )
            if other.extension != candidate.extension:
                fix = f"Choose one format, as in --filter extension={other.extension}"
            raise RefusedError(
                f"Two files have the scan id {candidate.id}: {other.source.path} and "
                f"{candidate.source.path}. {fix}"
            )
    return list(seen.values())
