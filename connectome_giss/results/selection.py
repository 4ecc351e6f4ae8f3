"""Choosing scans, and naming their regions and pairs of regions."""

import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError
from connectome_giss.store import StoreReader

Choice = str | Iterable[str] | None
MEASURES = ("partial_correlation", "precision", "correlation", "edge_q")


def done_scans(store: StoreReader, choice: Choice = None) -> pd.DataFrame:
    """The rows of the chosen finished scans, indexed by scan id, in the store's order."""
    scans = store.scans.set_index("scan")
    done = scans[scans["status"] == "done"]
    if done.empty:
        raise RefusedError(
            f"{store.path} has no finished scan. `connectome-giss status` shows the reasons."
        )
    if choice is None:
        return done

    by_name: dict[str, list[str]] = {}
    for scan, subject in scans["subject"].items():
        for name in {scan, subject, f"sub-{subject}"}:
            by_name.setdefault(name, []).append(scan)
    finished, chosen = set(done.index), set()
    for wanted in [choice] if isinstance(choice, str) else map(str, choice):
        found = by_name.get(wanted) or [scan for scan in scans.index if fnmatchcase(scan, wanted)]
        if not found:
            raise RefusedError(
                f"No scan in {store.path} matches {wanted!r}. Give a subject, a pattern, or a "
                f"scan id such as {done.index[0]!r}."
            )
        if finished.isdisjoint(found):
            require_done(store, found[0])
        chosen.update(found)
    if not chosen:
        raise RefusedError("The choice of scans is empty. Leave it out to use them all.")
    return done[done.index.isin(chosen)]


def require_done(store: StoreReader, scan: str) -> None:
    status = store.scans.loc[store.scans["scan"] == scan, "status"].to_numpy()
    if status.size == 0:
        raise RefusedError(f"{store.path} has no scan {scan!r}. Its .scans table lists the ids.")
    if status[0] != "done":
        raise RefusedError(f"Only finished scans can be used, but {scan!r} is {status[0]}.")


def people_of(scans: pd.DataFrame) -> pd.Series:
    """Whose each scan is. One without a subject is taken as a person of its own."""
    return scans["subject"].mask(scans["subject"] == "", scans.index.to_series())


def phenotypes_beside(store: StoreReader, scans: pd.Index, taken: Iterable[object]) -> pd.DataFrame:
    """These scans' phenotypes, with a prefix on any column whose name is taken."""
    return store.phenotypes.loc[scans].rename(columns={name: f"phenotype_{name}" for name in taken})


def is_site(column: str) -> bool:
    """Whether a phenotype's name says that it tells where a scan was made."""
    return bool(
        re.fullmatch(r"(.*[\W_])?(site|scanner|cent(er|re))[\W_]?(id|name)?", column.lower())
    )


def matrix_reader(store: StoreReader, measure: str) -> Callable[[str], Floats]:
    """The function that reads this measure of a scan."""
    readers = {name: getattr(store, name) for name in MEASURES}
    if measure not in readers:
        raise RefusedError(f"measure must be one of {list(readers)}, got {measure!r}.")
    return readers[measure]


def region_names(store: StoreReader) -> list[str]:
    """The regions' names, with the label added to any name that several regions share."""
    regions = store.regions
    shared = regions["name"].duplicated(keep=False)
    return list(regions["name"].mask(shared, regions["name"] + " (" + regions["label"] + ")"))


def region_pairs(store: StoreReader) -> pd.DataFrame:
    """Labels and names of each pair of regions, in the order of ``numpy.triu_indices``."""
    i, j = np.triu_indices(len(store.regions), 1)
    labels, names = store.regions["label"].to_numpy(), store.regions["name"].to_numpy()
    return pd.DataFrame(
        {"region_i": labels[i], "region_j": labels[j], "name_i": names[i], "name_j": names[j]}
    )


def square(values: Floats, n_regions: int) -> Floats:
    """Put one value for each pair of regions into a symmetric matrix with a zero diagonal."""
    matrix = np.zeros((n_regions, n_regions))
    matrix[np.triu_indices(n_regions, 1)] = values
    return matrix + matrix.T
