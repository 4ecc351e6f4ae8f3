"""The group graph's time and peak memory, as scans and regions grow."""

import tempfile
from pathlib import Path

from benchmarks.results import measure, simulate_store
from pages import Section, table

SIZES = ((1000, 116), (10_000, 116), (1000, 400))


def run(data: Path, quick: bool) -> Section:
    rows = []
    for count, p in ((100, 116),) if quick else SIZES:
        with tempfile.TemporaryDirectory() as folder:
            store, out = Path(folder, "simulated.zarr"), Path(folder, "out")
            simulate_store(store, count, p)
            opening = measure("store.scans, store.phenotypes", store, out)
            rows.append(
                [f"{count:,}, {p}", *measure("store.group_graph()", store, out), opening[1]]
            )
    header = ["Simulated scans, regions", "Seconds", "Peak memory, MB", "Of an open store alone"]
    return Section(table(header, rows))
