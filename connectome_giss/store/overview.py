"""A store's state as plain JSON, for `status` and for monitors."""

from pathlib import Path
from typing import Any

import numpy as np

from connectome_giss.store import layout
from connectome_giss.store.layout import Status
from connectome_giss.store.lock import current_holder
from connectome_giss.store.reader import StoreReader
from connectome_giss.wording import counted


def overview(path: Path, with_scans: bool = False) -> dict[str, Any]:
    store = StoreReader(path)
    scans, holder = store.scans, current_holder(store.path / layout.BOOKKEEPING)
    done = scans[scans["status"] == Status.DONE]
    density, tested = done["density"], done[done["n_confident_edges"].notna()]
    edges, confident = typical_edges(tested, len(store.regions)) if len(tested) else (None, None)
    troubled = scans[scans["error"] != ""]
    state = {
        "store": str(store.path),
        "format_version": store.format_version,
        "n_scans": len(scans),
        "n_regions": len(store.regions),
        "counts": {
            status.value: int((scans["status"] == status).sum())
            for status in Status
            if status not in layout.VACANT
        },
        "median_density": float(np.median(density)) if len(density) else None,
        "median_edges": edges,
        "median_confident_edges": confident,
        "n_without_q": len(done) - len(tested),
        "problems": dict(zip(troubled["scan"], troubled["error"], strict=True)),
        "gone": [scan for scan, source in done[["scan", "source"]].to_numpy() if is_gone(source)],
        "settings": store.settings,
        "writer": str(holder) if holder else None,
        "runs": store.runs,
    }
    if with_scans:
        state["scans"] = scans.astype(object).where(scans.notna(), None).to_dict("records")
    return state


def is_gone(source: str) -> bool:
    """Whether a scan's file is no longer there. One that cannot be looked at is not known to be."""
    try:
        Path(source).stat()
    except (OSError, ValueError) as error:
        return isinstance(error, FileNotFoundError)
    return False


def typical_edges(scans: Any, n_regions: int) -> tuple[int, int]:
    """The median number of edges, and of those that hold, given some scans' columns."""
    present = n_regions - scans["n_missing"]
    edges = scans["density"] * present * (present - 1) / 2
    return round(np.median(edges)), round(np.median(scans["n_confident_edges"]))


def edges_that_hold(edges: int, confident: int) -> str:
    advice = " The others may be noise: see each edge's q, or use --fdr." * (confident < edges)
    return (
        f"A typical scan has {counted(edges, 'edge')}, of which {confident:,} hold at a false "
        f"discovery rate of {layout.CONFIDENT}.{advice}"
    )
