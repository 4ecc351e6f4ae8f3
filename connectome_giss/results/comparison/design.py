"""From columns of phenotypes to a regression with one row for each person."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError
from connectome_giss.results.selection import Choice, done_scans, is_site, people_of
from connectome_giss.store import StoreReader
from connectome_giss.store.layout import ADDED_COLUMNS, REAL
from connectome_giss.wording import counted

# So few whole numbers are more likely codes, as for a diagnosis, than a quantity.
FEW_VALUES = 5
SMALLEST_GROUP = 2
SCAN_COLUMNS = ["session", "run", "n_timepoints", "n_missing", "lam", "ridge", "density"]
SCAN_COLUMNS += [name for name, kind in ADDED_COLUMNS.items() if kind is REAL]


@dataclass(frozen=True)
class Design:
    by: str
    groups: tuple[str, str] | None  # None for a score.
    covariates: list[str]  # In words, with how each was taken.
    scans: list[list[str]]  # Each person's.
    tested: Floats  # (people,): the score, or 1 in the first group and 0 in the second.
    nuisance: Floats  # (people, k): an orthonormal basis of the intercept and the covariates.
    left_out: dict[str, int]  # People, by reason.
    n_copies: int  # People with a scan that is also someone else's.


def build_design(
    store: StoreReader,
    by: str,
    covariates: str | Sequence[str],
    groups: Sequence[Any] | None,
    score: bool,
    choice: Choice,
) -> Design:
    names = [covariates] if isinstance(covariates, str) else list(dict.fromkeys(covariates))
    if by in names:
        raise RefusedError(f"{by!r} cannot be both tested and a covariate. Drop the covariate.")
    if score and groups:
        raise RefusedError("Give --groups or --score, not both.")
    scans = done_scans(store, choice)
    person = people_of(scans)
    tested, labels = _tested(_column(store, scans, by), groups, score)
    columns = {by: tested} | {name: _covariate(_column(store, scans, name)) for name in names}

    # A person's phenotypes are those of the scans that are used: the ones where all are known.
    reason = pd.Series("", scans.index)
    for name, column in columns.items():
        reason[(reason == "") & column.isna()] = f"no value of {name}"
    reason[tested.isna() & _column(store, scans, by).notna()] = "in neither group"
    usable = reason == ""
    table = pd.DataFrame(columns)[usable].groupby(person[usable])
    left_out = reason[~person.isin(person[usable])].groupby(person).first().value_counts().to_dict()
    people = table.first()
    for name, column in columns.items():
        if pd.api.types.is_numeric_dtype(column):
            people[name] = table[name].mean()
    if labels and (in_both := table[by].nunique() > 1).any():
        left_out["scans in both groups"] = int(in_both.sum())
        people = people[~in_both]
    _require_enough(people[by], labels, left_out)

    # A category that changes between a person's scans counts by its share of them.
    parts = [
        pd.get_dummies(columns[name][usable].to_frame()).astype(float).groupby(person).mean()
        for name in names
    ]
    nuisance = _basis([part.loc[people.index].to_numpy() for part in parts], len(people))
    values = people[by].to_numpy(float)
    _require_estimable(by, values, nuisance, names)
    described = [
        name
        if pd.api.types.is_numeric_dtype(columns[name])
        else f"{name} ({counted(people[name].nunique(), 'category', 'categories')})"
        for name in names
    ]
    owned = table.groups
    scans_of = [list(owned[one]) for one in people.index]
    used = usable & person.isin(people.index) & (scans["content_hash"] != "")
    owners = person[used].groupby(scans["content_hash"]).transform("nunique")
    n_copies = person[used][owners > 1].nunique()
    return Design(by, labels, described, scans_of, values, nuisance, left_out, n_copies)


def _column(store: StoreReader, scans: pd.DataFrame, name: str) -> pd.Series:
    """A column as floats if all its values are numbers, and otherwise as text."""
    if name in store.phenotypes:
        column = store.phenotypes.loc[scans.index, name]
    elif name in SCAN_COLUMNS:
        column = scans[name]
        if name in ADDED_COLUMNS and (older := int((scans["release"] == "").sum())):
            raise RefusedError(
                f"Release 1.0.0 computed {counted(older, 'scan')}, and did not record {name}. Run "
                "the cohort again with --redo."
            )
    else:
        known = [*store.phenotypes.columns, *SCAN_COLUMNS]
        lower = {other.lower(): other for other in known}
        near = [lower[other] for other in get_close_matches(name.lower(), lower)]
        hint = f"Did you mean {near[0]!r}?" if near else f"It has: {', '.join(known)}."
        if store.phenotypes.columns.empty:
            hint = "It has no phenotypes: repeat the run with --phenotypes TABLE to add them."
        raise RefusedError(f"{store.path} has no column {name!r}. {hint}")
    text = column.map(_as_text, na_action="ignore").astype(object)
    text = text.mask(text == "")
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    return numbers.mask(np.isinf(numbers)) if numbers.count() == text.count() else text


def _as_text(value: Any) -> str:
    """The same text for 1, 1.0 and "1.0"."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value).strip())


def _is_coded(column: pd.Series) -> bool:
    if not pd.api.types.is_numeric_dtype(column) or is_site(str(column.name)):
        return True
    values = column.dropna().unique()
    return column.name not in SCAN_COLUMNS and len(values) <= FEW_VALUES and all(values % 1 == 0)


def _require_no_stray_text(column: pd.Series, always: bool = False) -> None:
    numbers = pd.to_numeric(column, errors="coerce")
    stray = column[numbers.isna()].dropna()
    if len(stray) and (always or numbers.nunique() > max(FEW_VALUES, stray.nunique())):
        raise RefusedError(
            f"{column.name!r} should hold numbers, but has {stray.iloc[0]!r} for "
            f"{stray.index[0]}. Correct or blank it in the phenotype table, and repeat the run."
        )


def _covariate(column: pd.Series) -> pd.Series:
    if not is_site(str(column.name)):
        _require_no_stray_text(column)
    return column.map(_as_text, na_action="ignore").astype(object) if _is_coded(column) else column


def _tested(
    column: pd.Series, groups: Sequence[Any] | None, score: bool
) -> tuple[pd.Series, tuple[str, str] | None]:
    text = column.map(_as_text, na_action="ignore")
    values = [_as_text(value) for value in sorted(column.dropna().unique())]
    listed = ", ".join(values[:12]) + (", ..." if len(values) > 12 else "")
    if len(values) < 2:
        raise RefusedError(
            f"{column.name!r} needs at least two values among the finished scans, but has "
            f"{listed or 'none'}. Check the phenotypes and the choice of scans."
        )
    if groups is None:
        _require_no_stray_text(column, always=score)
        if score or (len(values) > 2 and not _is_coded(column)):
            return column, None
        if len(values) > 2:
            numeric = pd.api.types.is_numeric_dtype(column)
            raise RefusedError(
                f"{column.name!r} has {len(values)} values ({listed}). Choose two with --groups "
                f"FIRST SECOND{', or add --score if it is a quantity' if numeric else ''}."
            )
        # With codes such as 0 and 1, the sign is that of the slope.
        groups = values[::-1] if pd.api.types.is_numeric_dtype(column) else values
    if isinstance(groups, str) or len(groups) != 2:
        raise RefusedError(f"groups must name two groups, got {groups!r}.")
    first, second = (_members(group, values) for group in groups)
    if unknown := [value for value in (*first, *second) if value not in values]:
        raise RefusedError(f"{column.name!r} is never {unknown[0]!r}. Its values are: {listed}.")
    if shared := set(first) & set(second):
        raise RefusedError(f"{min(shared)!r} is in both groups. Put it in one.")
    tested = text.isin(first).astype(float).where(text.isin(first + second))
    return tested, ("+".join(first), "+".join(second))


def _members(group: Any, values: list[str]) -> list[str]:
    if isinstance(group, str) and group not in values:
        group = group.split(",")
    return [_as_text(value) for value in (group if isinstance(group, list | tuple) else [group])]


def _basis(parts: list[Floats], n: int) -> Floats:
    columns = np.hstack([np.empty((n, 0)), *parts])
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    scaled = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    basis, strength, _ = np.linalg.svd(np.column_stack([np.ones(n), scaled]), full_matrices=False)
    return basis[:, strength > 1e-8 * strength[0]]


def _require_enough(
    tested: pd.Series, labels: tuple[str, str] | None, left_out: dict[str, int]
) -> None:
    sizes = {"the comparison": len(tested)}
    if labels:
        sizes = {
            f"group {labels[0]}": (tested == 1).sum(),
            f"group {labels[1]}": (tested == 0).sum(),
        }
    for name, size in sizes.items():
        if size < SMALLEST_GROUP:
            reasons = "".join(f" Left out, {reason}: {n}." for reason, n in left_out.items())
            raise RefusedError(
                f"At least {SMALLEST_GROUP} people are needed, but {name} has {size}.{reasons} "
                "People are compared with each other, so each must be in one group."
            )


def _require_estimable(by: str, tested: Floats, nuisance: Floats, covariates: list[str]) -> None:
    n, k = nuisance.shape
    if n < k + 3:
        raise RefusedError(
            f"{counted(n, 'person', 'people')} are too few for a model with {k + 1} terms. Use "
            "more people or fewer covariates."
        )
    centred = tested - tested.mean()
    own = centred - nuisance @ (nuisance.T @ centred)
    if np.linalg.norm(own) <= 1e-6 * np.linalg.norm(centred):
        raise RefusedError(
            f"{by!r} is constant once the covariates {covariates} are known, so its own effect "
            "cannot be told apart. Drop the covariate that repeats it."
        )
