"""The scans x edges table for machine learning."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from connectome_giss.results.columns import people_of, phenotypes_beside
from connectome_giss.results.measures import Measure
from connectome_giss.results.regions import region_names
from connectome_giss.results.spill import spilled
from connectome_giss.store import StoreReader


class Features(NamedTuple):
    table: pd.DataFrame
    phenotypes: pd.DataFrame


def feature_table(store: StoreReader, scans: pd.DataFrame, measure: Measure) -> Features:
    names = region_names(store)
    upper = np.triu_indices(len(names), 1)
    columns = [f"{names[i]} -- {names[j]}" for i, j in zip(*upper, strict=True)]
    rows = (measure.read(scan)[upper] for scan in scans.index)
    with spilled(rows, (len(scans), len(columns))) as values:
        table = pd.DataFrame(values.whole(), scans.index, columns, copy=False)
    phenotypes = phenotypes_beside(store, scans.index, ["subject"])
    phenotypes.insert(0, "subject", people_of(scans))
    return Features(table, phenotypes)
