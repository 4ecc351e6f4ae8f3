"""One long table of every scan's edges, written a batch of scans at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from connectome_giss.results.destination import new_file
from connectome_giss.results.measures import Measure
from connectome_giss.results.text import SEPARATORS, spreadsheet_text, table_suffix
from connectome_giss.store import StoreReader
from connectome_giss.store.reader import edge_q_or_nan

BATCH_ROWS = 250_000
SCAN_COLUMNS = ("scan", "subject", "session", "run")
SCHEMA = pa.schema(
    [(name, pa.string()) for name in (*SCAN_COLUMNS, "region_i", "region_j", "name_i", "name_j")]
    + [(name, pa.float64()) for name in ("precision", "partial_correlation", "q")]
)


def write_edges(
    store: StoreReader, scans: pd.DataFrame, measure: Measure, out: Path, overwrite: bool
) -> None:
    suffix = table_suffix(out)
    schema = SCHEMA if measure.is_sparse else SCHEMA.append(pa.field(measure.name, pa.float64()))
    who, regions = scans.reset_index()[list(SCAN_COLUMNS)], store.regions[["label", "name"]]
    with new_file(out, overwrite) as draft, draft.open("wb") as file:
        if suffix == ".parquet":
            writer = parquet.ParquetWriter(file, schema)
        else:
            who, regions = who.map(spreadsheet_text), regions.map(spreadsheet_text)
            separator = SEPARATORS[suffix]
            # Arrow quotes all text or none, and none is kinder to awk and cut.
            awkward = set("".join([*who.to_numpy().flat, *regions.to_numpy().flat]))
            quoting = "needed" if awkward & set(f'"\r\n{separator}') else "none"
            file.write(f"{separator.join(schema.names)}\n".encode())
            options = csv.WriteOptions(
                include_header=False, delimiter=separator, quoting_style=quoting
            )
            writer = csv.CSVWriter(file, schema, write_options=options)
        with writer:
            for batch in _batches(store, scans.index, measure, who, regions):
                writer.write_table(pa.table(batch, schema=schema))


def _batches(
    store: StoreReader, scans: pd.Index, measure: Measure, who: pd.DataFrame, regions: pd.DataFrame
) -> Iterator[list[pa.Array]]:
    identity = [pa.array(who[name].tolist(), pa.string()) for name in SCAN_COLUMNS]
    labels, names = (pa.array(regions[name].tolist(), pa.string()) for name in ("label", "name"))
    waiting, n_rows = [], 0
    for position, scan in enumerate(scans):
        weights, pairs = measure.on_pairs(store, scan)
        i, j = np.nonzero(np.triu(pairs))
        sparse = weights if measure.is_sparse else store.partial_correlation(scan)
        matrices = [store.precision(scan), sparse, edge_q_or_nan(store, scan)]
        matrices += [] if measure.is_sparse else [weights]
        waiting.append((np.full(len(i), position), i, j, *(each[i, j] for each in matrices)))
        n_rows += len(i)
        if n_rows >= BATCH_ROWS or position == len(scans) - 1:
            row, i, j, *values = map(np.concatenate, zip(*waiting, strict=True))
            ends = [labels.take(i), labels.take(j), names.take(i), names.take(j)]
            yield [*(column.take(row) for column in identity), *ends, *values]
            waiting, n_rows = [], 0
