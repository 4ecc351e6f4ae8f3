"""The CONN toolbox's `ROI_Subject*.mat`: a cell for each signal, of which not all are regions."""

import re

import numpy as np

from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.array_labels import as_labels
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.formats.variables import Variables
from connectome_giss.remarks import COLUMNS_PASSED_OVER
from connectome_giss.wording import list_some

_NOT_A_REGION = re.compile(
    r"gr[ae]y matter|white matter|csf|realignment|scrubbing|qc_.*|qa_.*|effect of .*", re.I
)


def is_conn(variables: Variables) -> bool:
    shape = variables.cells.get("data")
    if shape is None or variables.cells.get("names") != shape:
        return False
    return any(np.shape(cell)[1:] == (1,) for cell in variables.read("data").ravel())


def read_conn(variables: Variables) -> Table:
    signals = dict(enumerate(variables.read("data").ravel()))
    names = as_labels(variables.read("names"))
    regions = [
        k
        for k, signal in signals.items()
        if signal.ndim == 2 and signal.size and not _NOT_A_REGION.fullmatch(names[k])
    ]
    if len({len(signals[k]) for k in regions}) != 1:
        raise ScanError("its cells of `data` are not regions of one length. Export it again.")
    notes = []
    if others := [names[k] for k in signals if k not in regions]:
        notes.append(f"{COLUMNS_PASSED_OVER} {list_some(others)} (not regions)")
    # A region's first component is its mean.
    if several := [names[k] for k in regions if signals[k].shape[1] > 1]:
        notes.append(f"{COLUMNS_PASSED_OVER} after the first of {list_some(several)}")
    values = np.column_stack([signals[k][:, 0] for k in regions]).astype(np.float64)
    # A condition's file has every frame, and weights that pick the condition's own.
    if "conditionweights" in variables.names:
        first = variables.read("conditionweights")
        weight = np.ravel(first.ravel()[0] if first.dtype.hasobject and first.size else first)
        if len(weight) == len(values) and (outside := ~(weight > 0)).any():
            values[outside] = np.nan
            notes.append(f"{outside.sum()} frames are outside its condition")
    labels = tuple(names[k] for k in regions)
    return Table(values, None, labels, 0, "CONN writes them that way", notes=tuple(notes))
