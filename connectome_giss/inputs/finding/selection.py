"""Narrow the files found to one series for each run."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from os.path import realpath
from pathlib import Path

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.extensions import GIFTI, IMAGES, scans_for
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.finding.file_names import entity_name, subject_key
from connectome_giss.inputs.finding.versions import plain
from connectome_giss.inputs.hemispheres import other_side, side_of, without_side
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Part
from connectome_giss.wording import list_some


def select(
    candidates: list[Candidate], options: InputOptions, passed_over: Counter[str]
) -> list[Candidate]:
    """Apply the user's filters, and choose between images and series."""

    def keep(wanted: Callable[[Candidate], bool], reason: str) -> None:
        kept = [candidate for candidate in candidates if wanted(candidate)]
        passed_over[reason] += len(candidates) - len(kept)
        candidates[:] = kept

    if options.participant_label:
        keys = participant_keys(options, (name for c in candidates for name in _subjects(c)))
        keep(lambda c: not keys.isdisjoint(map(subject_key, _subjects(c))), "other participants")
    for entity, values in _wanted_values(options.filter).items():
        present = sorted({_value(candidate, entity) for candidate in candidates})
        allowed = {value for value in present if plain(value) in values}
        if present and not allowed:
            raise RefusedError(
                f"No scan matches --filter {entity}={','.join(sorted(values))}. "
                f"The values of {entity} are: {list_some(value or '(none)' for value in present)}."
            )
        keep(lambda c: _value(c, entity) in allowed, "left out by --filter")  # noqa: B023

    extensions = {candidate.extension for candidate in candidates}
    if extensions & IMAGES and options.atlas:
        usable = scans_for(options.atlas)
        if extensions & usable:
            keep(lambda c: c.named or c.extension in usable, "not images that --atlas fits")
        elif extensions - GIFTI:
            keep(lambda c: c.named or c.extension not in GIFTI, "not images that --atlas fits")
    elif extensions & IMAGES:
        images = [c for c in candidates if c.extension in IMAGES]
        if extensions <= IMAGES or any(image.named for image in images):
            raise RefusedError(
                f"{images[0].source.path} is an image, which needs an atlas to give regions. "
                "Add --atlas with a file (a .dlabel.nii for CIFTI, a .label.gii or .annot for "
                "GIFTI) or a name such as schaefer100."
            )
        keep(lambda c: c.extension not in IMAGES, "images (no --atlas was given)")
    return _with_hemispheres_paired(candidates) if extensions & GIFTI else candidates


def _with_hemispheres_paired(candidates: list[Candidate]) -> list[Candidate]:
    halves = {c.source.path for c in candidates if c.extension in GIFTI and side_of(c.source.path)}
    paired = []
    for each in candidates:
        path = each.source.path
        if path not in halves or not Path(other := other_side(path)).is_file():
            paired.append(each)
        elif side_of(path) == "L" or other not in halves:
            left, right = sorted((path, other), key=side_of)
            paired.append(
                each._replace(
                    id=without_side(each.id),
                    subject=without_side(each.subject) or each.subject,
                    entities={key: value for key, value in each.entities.items() if key != "hemi"},
                    source=each.source._replace(path=left, right_hemisphere=right),
                )
            )
    return paired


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
        wanted[entity_name(entity.strip())].update(map(plain, values.split(",")))
    return wanted


def _subjects(candidate: Candidate) -> set[str]:
    return {candidate.subject, (candidate.first_reading or candidate).subject}


def _value(candidate: Candidate, entity: str) -> str:
    if entity == "sub":
        return candidate.subject
    return candidate.extension if entity == "extension" else candidate.entities.get(entity, "")


def one_for_each_id(candidates: list[Candidate]) -> list[Candidate]:
    seen: dict[str, Candidate] = {}
    for candidate in candidates:
        other = seen.setdefault(candidate.id, candidate)
        if other is not candidate and _place(other) != _place(candidate):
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


def _place(candidate: Candidate) -> tuple[str, Part | None]:
    return realpath(candidate.source.path), candidate.source.part
