"""Tell several versions of one run, such as two denoisings, from several runs."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.finding.candidate import ACQUISITION, Candidate
from connectome_giss.wording import list_some

# A cohort has one value of each of these, and a run one value of each of those.
_OF_THE_COHORT = ("atlas", "space", "pipeline", "strategy")
_OF_A_RUN = ("desc", "feature", "setting", "res", "den", "scale", "meas", "echo")
_DENOISINGS = frozenset({
    "reg", "denoise", "denoising", "nuisance", "confounds", "gsr", "filt", "model", "variant",
    "proc", "smooth", "fwhm", "stat",
})  # fmt: skip


class Versions(NamedTuple):
    entities: tuple[str, ...]
    """Those that are not known, and in which the files of one run differ."""
    notes: tuple[str, ...]


def check_versions(candidates: list[Candidate], joining: bool, lenient: bool) -> Versions:
    """Refuse a choice that is the user's to make.

    `lenient` is for a store of release 1.0.0, which may already hold what is now refused.
    """
    distinct = {id(candidate.entities): candidate.entities for candidate in candidates}.values()
    others = {key for entities in distinct for key in entities}
    others -= {*ACQUISITION, *_OF_THE_COHORT, *_OF_A_RUN}
    refused: dict[str, list[str]] = {}
    doubtful: dict[str, list[str]] = {}
    for entity in (*_OF_THE_COHORT, *_OF_A_RUN, *sorted(others)):
        values = {plain(value): value for value in sorted({e.get(entity, "") for e in distinct})}
        if len(values) < 2:
            continue
        choices = sorted(values.values(), key=lambda value: (not value, value))
        mixed = entity in _OF_THE_COHORT and len(values.keys() - {""}) > 1
        if not mixed and not (runs := _runs_that_vary(candidates, entity)):
            continue
        if entity not in others:
            refused[entity] = choices
        # `day-1` and `day-2` count runs, unless the name has a run as well.
        elif not all(map(str.isdecimal, choices)) or any(run[-1] for run in runs):
            is_refused = (joining or entity in _DENOISINGS) and not lenient
            (refused if is_refused else doubtful)[entity] = choices
    if refused:
        raise RefusedError(f"The inputs hold several versions of the scans {_advice(refused)}")
    note = "Kept apart, as scans of their own, what may be versions of one run"
    return Versions(tuple(doubtful), (f"{note} {_advice(doubtful)}",) if doubtful else ())


def plain(value: str) -> str:
    """An entity's value as it is compared."""
    value = value.strip().lstrip(".").lower()
    return str(int(value)) if value.isdecimal() else value


def _runs_that_vary(candidates: Iterable[Candidate], entity: str) -> list[tuple[str | None, ...]]:
    values = defaultdict(set)
    for candidate in candidates:
        values[candidate.acquisition].add(plain(candidate.entities.get(entity, "")))
    return [run for run, seen in values.items() if len(seen) > 1]


def _advice(choices: dict[str, list[str]]) -> str:
    listed = "; ".join(
        f"{entity}: {list_some((value or '(none)' for value in values), 30)}"
        for entity, values in choices.items()
    )
    entity = next(iter(choices))
    return f"({listed}). Choose one, as in --filter {entity}={choices[entity][0]}"
