"""Keep the id that a store has for a scan, where tonight's files would give it another."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

from numpy.typing import NDArray

from connectome_giss.inputs import Scan
from connectome_giss.store import Table
from connectome_giss.store.table import as_text


def under_stored_ids(scans: Sequence[Scan], table: Table) -> list[Scan]:
    rows, sources = table.rows_by_scan(), table["source"]
    claims = defaultdict(list)
    for k, scan in enumerate(scans):
        if (row := rows.get(as_text(scan.other_id))) is not None and as_text(scan.id) not in rows:
            claims[scan.other_id].append((_likeness(scan, sources[row]), -k))
    settled, taken = list(scans), {scan.id for scan in scans}
    for stored_id, claimants in claims.items():
        likeness, k = max(claimants)
        if likeness and stored_id not in taken:
            settled[-k] = replace(scans[-k], id=stored_id)
    return [_out_of_the_way(scan, rows, sources) for scan in settled]


def _out_of_the_way(scan: Scan, rows: dict[str, int], sources: NDArray[Any]) -> Scan:
    """A subject's only task tonight has the plain id, unless the store gave that to another."""
    row = rows.get(as_text(scan.id))
    if row is None or not scan.other_id.startswith(f"{scan.id}_"):
        return scan
    names_its_task = f"_task-{scan.sources[0].task}" in sources[row] or "_task-" not in sources[row]
    return (
        scan if names_its_task or _likeness(scan, sources[row]) else replace(scan, id=scan.other_id)
    )


def _likeness(scan: Scan, stored: str) -> int:
    """How many parts of a stored path, from its end, are those of one of the scan's files."""
    theirs = stored.split("/")[::-1]
    ours = (as_text(source.path).split("/")[::-1] for source in scan.sources)
    return max((sum(takewhile(bool, map(str.__eq__, theirs, parts))) for parts in ours), default=0)
