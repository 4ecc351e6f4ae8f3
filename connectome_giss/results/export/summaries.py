"""Tables that sum scans up: the cohort's mean and consensus graph, and graph measures."""

from pathlib import Path

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.results.cohort import CONSENSUS
from connectome_giss.results.columns import phenotypes_beside
from connectome_giss.results.destination import new_folder
from connectome_giss.results.measures import Measure, mean_of_people
from connectome_giss.results.regions import region_names, region_pairs
from connectome_giss.results.text import matrix_text, write_table
from connectome_giss.store import StoreReader


def write_cohort(
    store: StoreReader, scans: pd.DataFrame, measure: Measure, out: Path, overwrite: bool
) -> None:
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


def write_graph_measures(
    store: StoreReader, scans: pd.DataFrame, measure: Measure, out: Path, overwrite: bool
) -> None:
    from connectome_giss.results.graph_measures import graph_measures

    with new_folder(out, overwrite) as folder:
        whole, regions = graph_measures(store, scans, measure)
        whole = whole.join(scans[["density", "n_missing"]], on="scan")
        phenotypes = phenotypes_beside(store, scans.index, whole.columns)
        write_table(whole.join(phenotypes, on="scan"), folder / "scans.tsv")
        write_table(regions, folder / "regions.tsv")
