"""A BIDS derivatives folder, after the BEP017 draft on relationship matrices."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from connectome_giss.results.destination import new_folder
from connectome_giss.results.export.naming import bids_paths, write_index
from connectome_giss.results.measures import Measure
from connectome_giss.results.regions import region_names
from connectome_giss.results.text import matrix_text, write_table
from connectome_giss.store import StoreReader

# Measure: its label in file names, and its description.
MEASURES = {
    "precision": ("precision", "Sparse estimate of the inverse covariance of the regions."),
    "partial_correlation": ("partialCorrelation", "Partial correlations from the precision."),
    "edge_q": ("edgeQ", "The least false discovery rate at which each pair is an edge."),
    "correlation": ("correlation", "Pearson correlations of the cleaned series."),
    "tangent": ("tangent", "The correlation plus a ridge, in the tangent space of a mean."),
}
ALWAYS = ("precision", "partial_correlation", "edge_q")
NODE_FILE = "regions.tsv"


def write_bids(
    store: StoreReader, scans: pd.DataFrame, measure: Measure, out: Path, overwrite: bool
) -> None:
    paths, names = bids_paths(store), region_names(store)
    readers = {name: getattr(store, name) for name in ALWAYS} | {measure.name: measure.read}
    with new_folder(out, overwrite) as folder:
        for scan, row in scans.to_dict("index").items():
            stem = folder / paths[scan]
            stem.parent.mkdir(parents=True, exist_ok=True)
            for name, read in readers.items():
                if name == "edge_q" and not row["release"]:
                    continue
                file = Path(f"{stem}_meas-{MEASURES[name][0]}_relmat.tsv")
                file.write_text(matrix_text(read(scan), names), "utf-8")
                origin = {"TangentAt": measure.origin} if name == "tangent" else {}
                _write_json(_sidecar(store, name, scan, row) | origin, file.with_suffix(".json"))
        _write_json(_description(store), folder / "dataset_description.json")
        write_table(store.regions, folder / NODE_FILE)
        files = [f"{paths[scan]}_meas-precision_relmat.tsv" for scan in scans.index]
        write_index(store, scans, files, folder)
        subjects = sorted({paths[scan].parts[0] for scan in scans.index})
        write_table(pd.DataFrame({"participant_id": subjects}), folder / "participants.tsv")


def _sidecar(store: StoreReader, measure: str, scan: str, row: dict[str, Any]) -> dict[str, Any]:
    label, description = MEASURES[measure]
    fit = {"Lam": row["lam"], "Ridge": row["ridge"], "Density": row["density"]}
    return {
        "RelationshipMeasure": label,
        "MeasureDescription": description,
        "Weighted": True,
        "Directed": False,
        "ValidDiagonal": measure in ("precision", "tangent"),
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
