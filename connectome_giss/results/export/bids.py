"""A BIDS derivatives folder, after the BEP017 draft on relationship matrices."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.results.destination import new_folder
from connectome_giss.results.export.naming import bids_paths, write_index
from connectome_giss.results.selection import matrix_reader, region_names
from connectome_giss.results.text import tsv_cell, write_table
from connectome_giss.store import StoreReader

# Measure: its label in file names, and its description.
MEASURES = {
    "precision": ("precision", "Sparse estimate of the inverse covariance of the regions."),
    "partial_correlation": ("partialCorrelation", "Partial correlations from the precision."),
    "edge_q": ("edgeQ", "The least false discovery rate at which each pair is an edge."),
}
NODE_FILE = "regions.tsv"


def write_bids(store: StoreReader, scans: pd.DataFrame, out: Path, overwrite: bool) -> None:
    paths, names = bids_paths(store), [tsv_cell(name) for name in region_names(store)]
    with new_folder(out, overwrite) as folder:
        for scan, row in scans.to_dict("index").items():
            stem = folder / paths[scan]
            stem.parent.mkdir(parents=True, exist_ok=True)
            for measure, (label, _) in MEASURES.items():
                if measure == "edge_q" and not row["release"]:
                    continue
                file = Path(f"{stem}_meas-{label}_relmat.tsv")
                file.write_text(_matrix_text(matrix_reader(store, measure)(scan), names), "utf-8")
                _write_json(_sidecar(store, measure, scan, row), file.with_suffix(".json"))
        _write_json(_description(store), folder / "dataset_description.json")
        write_table(store.regions, folder / NODE_FILE)
        files = [f"{paths[scan]}_meas-precision_relmat.tsv" for scan in scans.index]
        write_index(store, scans, files, folder)
        subjects = sorted({paths[scan].parts[0] for scan in scans.index})
        write_table(pd.DataFrame({"participant_id": subjects}), folder / "participants.tsv")


def _matrix_text(matrix: Floats, names: list[str]) -> str:
    """Only the nonzeros are formatted, which is most of the time saved on a sparse matrix."""
    cells = np.empty(matrix.shape, object)
    cells[:] = "0"
    cells[np.isnan(matrix)] = "n/a"
    cells[matrix == 1] = "1.0"
    nonzero = (np.abs(matrix) > 0) & (matrix != 1)
    cells[nonzero] = list(map(repr, matrix[nonzero].tolist()))
    rows = ("\t".join([name, *row]) for name, row in zip(names, cells.tolist(), strict=True))
    return "\n".join(["\t".join(["region", *names]), *rows, ""])


def _sidecar(store: StoreReader, measure: str, scan: str, row: dict[str, Any]) -> dict[str, Any]:
    label, description = MEASURES[measure]
    fit = {"Lam": row["lam"], "Ridge": row["ridge"], "Density": row["density"]}
    return {
        "RelationshipMeasure": label,
        "MeasureDescription": description,
        "Weighted": True,
        "Directed": False,
        "ValidDiagonal": measure == "precision",
        "NonNegative": measure == "edge_q",
        "StorageFormat": "Full",
        "NodeFiles": [f"bids::{NODE_FILE}"],
        "Software": "connectome_giss",
        "Scan": scan,
        "NumberOfTimePoints": row["n_timepoints"],
        "NumberOfMissingRegions": row["n_missing"],
        **{key: value for key, value in fit.items() if np.isfinite(value)},
        "Estimator": store.settings["estimator"],
    }


def _description(store: StoreReader) -> dict[str, Any]:
    return {
        "Name": "Sparse functional connectomes",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [
            {
                "Name": "connectome_giss",
                "Version": store.software["connectome_giss"],
                "Description": "Sparse precision matrices, named after the BEP017 draft.",
            }
        ],
    }


def _write_json(document: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(document, indent=2) + "\n")
