"""Who is related to whom: by a column that the user names, or by one that looks like families."""

import re

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from connectome_giss.arrays import Floats, Ints
from connectome_giss.errors import RefusedError
from connectome_giss.study.columns import texts_of
from connectome_giss.wording import counted

LARGEST_TYPICAL_FAMILY, LARGEST_PEDIGREE, FEWEST_FAMILIES = 6, 15, 4
LEAST_Z, LEAST_Z_IF_SO_NAMED = 4.5, 1.5
SHUFFLES_FOR_A_Z = 30
_FAMILY_NAME = re.compile(
    r"fam|twin|sib|mother|father|household|pedigree|(?<![a-z])(?:pair|kin)", re.I
)


def families_of(column: pd.Series, person: pd.Series) -> pd.Series:
    """Each person's. Someone with no value is a family of one."""
    stated = texts_of(column)[person.index].groupby(person)
    for name in stated.nunique().loc[lambda count: count > 1].index[:1]:
        raise RefusedError(
            f"Subject {name} has several values of {column.name}. Give each person one family."
        )
    families = stated.first()
    return ("in " + families.astype(str)).where(
        families.notna(), "alone " + families.index.astype(str)
    )


def likeness(residuals: Floats, labels: Ints) -> tuple[float, float]:
    """The mean correlation of the rows that share a label, and its z among shuffled labels."""
    residuals, labels = residuals[labels >= 0], labels[labels >= 0]
    rows = residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)
    sizes, rng = np.bincount(labels), np.random.default_rng(0)
    n_pairs = max(int(sizes @ (sizes - 1)), 1)

    def mean_product(order: Ints) -> float:
        members = csr_array((np.ones(len(order)), (order, np.arange(len(order)))))
        return float(((members @ rows) ** 2).sum() - (rows**2).sum()) / n_pairs

    null = [mean_product(rng.permutation(labels)) for _ in range(SHUFFLES_FOR_A_Z)]
    observed = mean_product(labels)
    return observed, float((observed - np.mean(null)) / max(float(np.std(null)), 1e-12))


def could_be_families(name: str, sizes: Ints) -> bool:
    """By how many people have each of a column's values. Large sets need a further sign."""
    if not (shared := sizes[sizes > 1]).size:
        return False
    typical = np.median(np.repeat(shared, shared))
    if len(sizes) >= FEWEST_FAMILIES and (
        len(sizes) >= 2 * len(shared) or _FAMILY_NAME.search(name)
    ):
        return bool(typical <= LARGEST_PEDIGREE)
    return len(shared) >= FEWEST_FAMILIES and bool(typical <= LARGEST_TYPICAL_FAMILY)


def warning_of_relatives(name: str, sizes: Ints, correlation: float, z: float) -> str:
    """From a column's `likeness`. It is empty unless that is beyond chance."""
    if z <= (LEAST_Z_IF_SO_NAMED if _FAMILY_NAME.search(name) else LEAST_Z):
        return ""
    shared = sizes[sizes > 1]
    return (
        f"{name} looks like families: {counted(shared.sum(), 'person', 'people')} share its "
        f"values in {counted(len(shared), 'small set')}, and their connections correlate (r = "
        f"{correlation:.2f}). Relatives were taken as independent. Add --families {name}."
    )
