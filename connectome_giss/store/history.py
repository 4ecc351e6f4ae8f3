"""The record that each run leaves. It holds counts, and no one's id."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

from connectome_giss._version import __version__
from connectome_giss.store import layout
from connectome_giss.store.metadata import read_document

LIBRARIES = ("numpy", "scipy", "numba", "distributed", "zarr", "nilearn", "nibabel")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def software_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in LIBRARIES}
    return {"connectome_giss": __version__, "python": python_version(), **libraries}


@dataclass
class RunRecord:
    started: str = field(default_factory=now)
    finished: str | None = None
    outcome: str = "running"  # Then "finished" or "interrupted".
    added: int = 0
    updated: int = 0
    skipped: int = 0
    failed: int = 0
    software: dict[str, str] = field(default_factory=software_versions)


def history_file(root: Path) -> Path:
    return root / layout.BOOKKEEPING / "runs.json"


def read_history(root: Path, *, last_is_alive: bool) -> list[dict[str, Any]]:
    """The runs so far, oldest first. One that was killed could not say so itself."""
    path = history_file(root)
    runs: list[dict[str, Any]] = read_document(path) if path.exists() else []
    if runs and runs[-1]["outcome"] == "running" and not last_is_alive:
        runs[-1]["outcome"] = "interrupted"
    return runs
