"""Join a subject's cleaned runs into one series."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.scan import Source
from connectome_giss.remarks import TASKS_JOINED

# Two runs, even of one film, agree far less than this from frame to frame.
_SAME_RUN = 0.5
_FRAMES_TO_TELL = 20


def join(runs: Mapping[Source, Floats], subject: str, notes: list[str]) -> Floats:
    """Standardise each run and join them. A region must vary in every run to be kept."""
    usable = np.all([np.ptp(run, axis=0) > 0 for run in runs.values()], axis=0)
    if usable.sum() < 2:
        raise ScanError(
            f"{next(iter(runs)).path}: fewer than two regions have a signal in every run of "
            f"subject {subject}. Leave out the empty run."
        )
    kept = {source: _standardised(run[:, usable]) for source, run in runs.items()}
    _refuse_versions(kept)
    joined = np.full((sum(map(len, kept.values())), len(usable)), np.nan)
    joined[:, usable] = np.vstack(list(kept.values()))
    if len(runs) > 1:
        notes.append(f"joined {len(runs)} runs")
    if len(tasks := sorted({source.task for source in runs})) > 1:
        notes.append(f"{TASKS_JOINED} ({', '.join(tasks)})")
    return joined


def _standardised(series: Floats) -> Floats:
    return (series - series.mean(axis=0)) / np.maximum(series.std(axis=0), 1e-300)


def _refuse_versions(runs: Mapping[Source, Floats]) -> None:
    """Names do not always show that two files are one run. Changes leave out a shared drift."""
    changes = {source: _standardised(np.diff(run, axis=0)) for source, run in runs.items()}
    for (one, ours), (other, theirs) in combinations(changes.items(), 2):
        if len(ours) == len(theirs) >= _FRAMES_TO_TELL:
            agreement = np.median(np.mean(ours * theirs, axis=0))
            if agreement > _SAME_RUN:
                raise ScanError(
                    f"{one.path} and {other.path} correlate {agreement:.2f} from frame to frame, "
                    "so they are versions of one run, and not two runs to join. Leave one out."
                )
