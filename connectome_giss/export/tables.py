"""Tables: every scan's edges, the cohort's mean and its graphs, and graph measures."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError
from connectome_giss.outputs import (
    SEPARATORS,
    matrix_text,
    new_file,
    new_folder,
    table_suffix,
    write_table,
)
from connectome_giss.store import StoreReader
from connectome_giss.store.reader import edge_matrices
from connectome_giss.store.schema import COLUMNS, EDGE_COLUMNS, IDENTITY_COLUMNS
from connectome_giss.study.columns import phenotypes_beside
from connectome_giss.study.measures import MeasureReader, mean_of_people
from connectome_giss.study.options import DEFAULT_MEASURE, GroupGraphOptions
from connectome_giss.study.regions import region_names, region_pairs
from connectome_giss.text_cells import spreadsheet_text

BATCH_ROWS = 250_000
# Programs may go by the place of a column, so none is added before the regions.
_WHO = [name for name in IDENTITY_COLUMNS if COLUMNS[name].since == 1]
SCHEMA = pa.schema(
    [(name, pa.string()) for name in (*_WHO, "region_i", "region_j", "name_i", "name_j")]
    + [(name, pa.float64()) for name in EDGE_COLUMNS]
)


def write_edges(
    store: StoreReader, scans: pd.DataFrame, measure: MeasureReader, out: Path, overwrite: bool
) -> None:
    suffix = table_suffix(out)
    is_listed = measure.name in EDGE_COLUMNS
    schema = SCHEMA if is_listed else SCHEMA.append(pa.field(measure.name, pa.float64()))
    who, regions = scans.reset_index()[_WHO], store.regions[["label", "name"]]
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
    store: StoreReader,
    scans: pd.Index,
    measure: MeasureReader,
    who: pd.DataFrame,
    regions: pd.DataFrame,
) -> Iterator[list[pa.Array]]:
    identity = [pa.array(who[name].tolist(), pa.string()) for name in _WHO]
    labels, names = (pa.array(regions[name].tolist(), pa.string()) for name in ("label", "name"))
    waiting, n_rows = [], 0
    for position, scan in enumerate(scans):
        weights, pairs = measure.on_pairs(store, scan)
        i, j = np.nonzero(np.triu(pairs))
        matrices = edge_matrices(store, scan, {measure.name: weights}).values()
        waiting.append((np.full(len(i), position), i, j, *(each[i, j] for each in matrices)))
        n_rows += len(i)
        if n_rows >= BATCH_ROWS or position == len(scans) - 1:
            row, i, j, *values = map(np.concatenate, zip(*waiting, strict=True))
            ends = [labels.take(i), labels.take(j), names.take(i), names.take(j)]
            yield [*(column.take(row) for column in identity), *ends, *values]
            waiting, n_rows = [], 0


def write_cohort(
    store: StoreReader, scans: pd.DataFrame, measure: MeasureReader, out: Path, overwrite: bool
) -> None:
    from connectome_giss.study.quality import CONSENSUS

    def has_edge(scan: str) -> Floats:
        return np.where(np.isnan(store.partial_correlation(scan)), np.nan, store.adjacency(scan))

    names = region_names(store)
    upper = np.triu_indices(len(names), 1)
    with new_folder(out, overwrite) as folder:
        pairs = region_pairs(store)
        for name, read in (("mean", measure.read), ("frequency", has_edge)):
            matrix = mean_of_people(read, scans, len(names)).value()
            (folder / f"{name}.tsv").write_text(matrix_text(matrix, names), "utf-8")
            pairs[name] = matrix[upper]
        write_table(pairs[pairs["frequency"] >= CONSENSUS], folder / "consensus.tsv")
        write_table(store.regions, folder / "regions.tsv")


def write_group_graph(
    store: StoreReader,
    scans: pd.DataFrame,
    measure: MeasureReader,
    out: Path,
    overwrite: bool,
    **own: Any,
) -> None:
    from connectome_giss.study.group_graph import MATRICES, group_graph

    options = GroupGraphOptions(**own)
    if measure.name != DEFAULT_MEASURE:
        raise RefusedError("The group graph is of partial correlations. Leave out --measure.")
    with new_folder(out, overwrite) as folder:
        graph, names = group_graph(store, scans, options.families), region_names(store)
        for name in MATRICES:
            (folder / f"{name}.tsv").write_text(matrix_text(getattr(graph, name), names), "utf-8")
        write_table(graph.edges(options.fdr), folder / "edges.tsv")
        about = asdict(options) | {"n_people": graph.n_people, "warnings": graph.warnings}
        about["scans"] = list(scans.index)
        (folder / "about.json").write_text(json.dumps(about, indent=2) + "\n")
        write_table(store.regions, folder / "regions.tsv")


def write_graph_measures(
    store: StoreReader, scans: pd.DataFrame, measure: MeasureReader, out: Path, overwrite: bool
) -> None:
    from connectome_giss.study.graph_measures import graph_measures

    with new_folder(out, overwrite) as folder:
        whole, regions = graph_measures(store, scans, measure)
        whole = whole.join(scans[["density", "n_missing"]], on="scan")
        phenotypes = phenotypes_beside(store, scans.index, whole.columns)
        write_table(whole.join(phenotypes, on="scan"), folder / "scans.tsv")
        write_table(regions, folder / "regions.tsv")
