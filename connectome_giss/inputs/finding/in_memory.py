"""Scans from arrays and DataFrames that a Python user hands in."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.finding.file_names import parse_name, subject_key
from connectome_giss.inputs.finding.selection import participant_keys
from connectome_giss.inputs.options import REGIONS_BY_TIME, InputOptions
from connectome_giss.inputs.scan import Scan

_NEED_FILES = (
    "filter",
    "join_runs",
    "scan_axis",
    "frames_per_scan",
    "confound_columns",
    "global_signal",
    "keep_mask",
    "fd_threshold",
)


def scans_in_memory(inputs: Any, options: InputOptions) -> tuple[Scan, ...]:
    """One scan for each array: named by its key in a dict, else numbered from `scan-00001`."""
    clashes = [name for name in _NEED_FILES if getattr(options, name)]
    clashes += [n for n in ("confounds", "censor") if getattr(options, n) not in ("auto", "none")]
    if clashes:
        raise RefusedError(f"The option {clashes[0]} works on files, not on arrays in memory.")
    if options.covariances and not options.n_samples:
        raise RefusedError("Covariances need their number of time points. Give n_samples.")
    if isinstance(inputs, Mapping):
        named = [(str(name), data) for name, data in inputs.items()]
    else:
        is_many = isinstance(inputs, list | tuple) or getattr(inputs, "ndim", 0) == 3
        arrays = inputs if is_many else [inputs]
        named = [(f"scan-{number:05d}", data) for number, data in enumerate(arrays, 1)]
    if not named:
        raise RefusedError("There are no inputs. Give paths, arrays, or a dict of arrays by name.")
    for name, count in Counter(name for name, _ in named).items():
        if count > 1 or not name:
            raise RefusedError(f"Each array needs a name of its own; got {name!r} {count} time(s).")
    scans = [_scan(name, data, options) for name, data in named]
    if options.participant_label:
        keys = participant_keys(options, (scan.subject for scan in scans))
        scans = [scan for scan in scans if subject_key(scan.subject) in keys]
    return tuple(sorted(scans, key=lambda scan: scan.id))


def _scan(name: str, data: Any, options: InputOptions) -> Scan:
    labels = None
    try:
        if hasattr(data, "columns") and hasattr(data, "index"):
            axis = data.index if options.orientation == REGIONS_BY_TIME else data.columns
            labels = tuple(str(label).strip() for label in axis)
            data = data.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        array = np.asarray(data)
        if array.dtype.kind not in "fiuc":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise RefusedError(
            f"The input {name} must be an array of numbers, time by regions; "
            f"got a {type(data).__name__} ({error}). Paths and arrays cannot be mixed."
        ) from error
    parsed = parse_name(name)
    session, run = parsed.entities.get("ses", ""), parsed.entities.get("run", "")
    return Scan(name, parsed.subject or name, session, run, array=array, labels=labels)
