"""File names for scans: safe whatever the ids hold, and distinct even where case is ignored."""

import hashlib
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from connectome_giss.results.columns import people_of, phenotypes_beside
from connectome_giss.results.text import write_table
from connectome_giss.store import StoreReader

LONGEST_LABEL = 40
LONGEST_STEM = 180
# In BIDS order. Subject, session and run come from the table, and the others from the scan id.
ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "space", "atlas", "seg")


def plain_stems(store: StoreReader) -> dict[str, str]:
    """Each scan's id, with whatever a file name should not hold replaced."""
    stems = {
        scan: re.sub(r"[^A-Za-z0-9_-]+", "_", scan).strip("_-")[:LONGEST_STEM] or "scan"
        for scan in store.scans["scan"]
    }
    return _distinct(stems, "_")


def bids_paths(store: StoreReader) -> dict[str, Path]:
    """Each scan's folder and entities, such as ``sub-01/ses-a/func/sub-01_ses-a_run-1``."""
    scans = store.scans.set_index("scan")
    people = people_of(scans)
    subjects = _distinct({person: _label(person) for person in people}, "")
    sessions = _distinct({session: _label(session) for session in scans["session"] if session}, "")
    entities = {}
    for scan, person, session, run in zip(
        scans.index, people, scans["session"], scans["run"], strict=True
    ):
        found = dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9]{1,30})(?=_|$)", scan))
        given = {"sub": subjects[person], "ses": sessions.get(session), "run": run and _label(run)}
        entities[scan] = {key: value for key, value in (found | given).items() if value}
    uses = Counter(_stem(named).lower() for named in entities.values())
    paths = {}
    for scan, named in entities.items():
        if uses[_stem(named).lower()] > 1:
            named["acq"] = named.get("acq", "") + _digest(scan)
        folders = [f"{key}-{named[key]}" for key in ("sub", "ses") if key in named]
        paths[scan] = Path(*folders, "func", _stem(named))
    return paths


def write_index(store: StoreReader, scans: pd.DataFrame, files: list[str], folder: Path) -> None:
    """Write scans.tsv, which ties each file to its scan's true id, fit and phenotypes."""
    fit = scans.drop(columns=["status", "error", "source"]).assign(filename=files)
    phenotypes = phenotypes_beside(store, scans.index, ["scan", *fit.columns])
    write_table(fit.join(phenotypes).reset_index(), folder / "scans.tsv")


def _stem(entities: dict[str, str]) -> str:
    return "_".join(f"{key}-{entities[key]}" for key in ENTITIES if key in entities)


def _label(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)[:LONGEST_LABEL] or _digest(text)


def _distinct(names: dict[str, str], joint: str) -> dict[str, str]:
    uses = Counter(name.lower() for name in names.values())
    return {
        source: name if uses[name.lower()] == 1 else name + joint + _digest(source)
        for source, name in names.items()
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:10]
