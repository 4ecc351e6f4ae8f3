"""How a column enters a model: as groups or as a quantity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError
from connectome_giss.study.columns import SCAN_COLUMNS, as_text, is_numeric, is_site, texts_of
from connectome_giss.wording import list_some

# So few whole numbers are more likely codes, as for a diagnosis, than a quantity.
FEW_VALUES = 5
OCCASIONS = ("session", "run", "task")


@dataclass(frozen=True)
class Factor:
    """A column that is tested: `by`, or its moderator."""

    name: str
    groups: tuple[str, ...] | None  # None for a score.
    within: bool
    n_changing: int  # People whose value differs between their scans.

    def columns(self, values: pd.Series) -> Floats:
        """From scores, or places among the groups. The others are set against the last."""
        column = values.to_numpy()[:, None]
        coded = (column == np.arange(len(self.groups) - 1)).astype(float) if self.groups else column
        return np.asarray(coded - coded.mean(axis=0))


def as_covariate(column: pd.Series, is_categorical: bool = False) -> pd.Series:
    """Numbers for a quantity, and text for categories."""
    if not (is_categorical or is_site(str(column.name))):
        _require_no_stray_text(column)
    return texts_of(column) if is_categorical or _is_coded(column) else column


def as_tested(
    column: pd.Series, groups: Sequence[Any] | None, score: bool, is_categorical: bool
) -> tuple[pd.Series, tuple[str, ...] | None]:
    """A score and None, or each scan's place among the groups and their names."""
    if score and (groups or is_categorical):
        raise RefusedError(
            f"Give {'--groups' if groups else '--categorical'} or --score, not both."
        )
    values = [as_text(value) for value in sorted(column.dropna().unique())]
    if len(values) < 2:
        raise RefusedError(
            f"{column.name!r} needs at least two values among the chosen scans, but has "
            f"{list_some(values) or 'none'}. Check the phenotypes and the choice of scans."
        )
    if groups is None:
        if not is_categorical:
            _require_no_stray_text(column, always=score)
        is_coded = is_categorical or _is_coded(column) or column.name in OCCASIONS
        if score or (len(values) > 2 and not is_coded):
            return column, None
        # With codes such as 0 and 1, the sign is that of the slope.
        groups = values[::-1] if is_numeric(column) and len(values) == 2 else values
    members = [_members(group, values, is_numeric(column)) for group in groups]
    places: dict[str, int] = {}
    for place, group in enumerate(members):
        for value in group:
            if value not in values:
                raise RefusedError(
                    f"{column.name!r} is never {value!r}. Its values are: {list_some(values)}."
                )
            if places.setdefault(value, place) != place:
                raise RefusedError(f"{value!r} is in both groups. Put it in one.")
    return texts_of(column).map(places).astype(float), tuple("+".join(group) for group in members)


def _is_coded(column: pd.Series) -> bool:
    if not is_numeric(column) or is_site(str(column.name)):
        return True
    values = column.dropna().unique()
    is_a_figure = column.name in SCAN_COLUMNS and column.name not in OCCASIONS
    return not is_a_figure and len(values) <= FEW_VALUES and all(values % 1 == 0)


def _require_no_stray_text(column: pd.Series, always: bool = False) -> None:
    numbers = pd.to_numeric(column, errors="coerce")
    stray = column[numbers.isna()].dropna()
    if len(stray) and (always or numbers.nunique() > max(FEW_VALUES, stray.nunique())):
        raise RefusedError(
            f"{column.name!r} should hold numbers, but has {stray.iloc[0]!r} for "
            f"{stray.index[0]}. Correct or blank it in the phenotype table, and repeat the run."
        )


def _members(group: Any, values: list[str], are_numbers: bool) -> list[str]:
    if isinstance(group, str) and group not in values:
        group = group.split(",")
    given = [as_text(value) for value in (group if isinstance(group, list | tuple) else [group])]
    # Session 01 is the number 1.
    return [str(int(text)) if are_numbers and text.isdecimal() else text for text in given]
