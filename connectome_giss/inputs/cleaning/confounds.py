"""Choose a run's nuisance regressors from its confounds file."""

import fnmatch
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.blame import blame_companion
from connectome_giss.inputs.cleaning.frame_tables import (
    DISPLACEMENT,
    names_of,
    numbers_in,
    place_of,
)
from connectome_giss.inputs.cleaning.sidecar import read_sidecar
from connectome_giss.inputs.formats.number_block import Grid
from connectome_giss.inputs.options import STRATEGIES, InputOptions
from connectome_giss.inputs.scan import Source
from connectome_giss.wording import list_some

_FMRIPREP_COLUMNS = {"trans_x", "trans_x_derivative1", "csf", "white_matter"}
_GLOBAL_SIGNAL = ("global_signal", "GlobalSignal", "global")
_MOTION = "24 motion parameters"
_IN_A_STRATEGY = {
    "simple": f"{_MOTION}, the mean white matter and CSF signals",
    "scrubbing": f"{_MOTION}, the white matter and CSF signals with their expansions",
    "compcor": f"{_MOTION}, the anatomical CompCor components",
    "ica_aroma": "the mean white matter and CSF signals",
}


class Regressors(NamedTuple):
    values: Floats
    """Shape (frames, regressors)."""
    in_words: str
    strategy: str = ""
    scrubbed: Bools | None = None


def choose_regressors(grid: Grid, source: Source, options: InputOptions) -> Regressors:
    names = names_of(grid)
    # All of fMRIPrep's hundreds of columns at once would leave no signal.
    is_fmriprep = set(names) >= _FMRIPREP_COLUMNS and not options.confound_columns
    if options.confounds in STRATEGIES or is_fmriprep:
        strategy = options.confounds if options.confounds in STRATEGIES else "simple"
        return _by_strategy(grid, source, strategy, options)
    chosen: set[int] = set()
    for pattern in options.confound_columns:
        matches = {j for j, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern)}
        if not matches:
            raise ScanError(
                f"it has no column {pattern!r}. --confound-columns can be: {list_some(names)}."
            )
        chosen |= matches
    if not options.confound_columns:
        chosen = {j for j, name in enumerate(names) if name} - grid.blank_margins
    if options.global_signal:
        if (j := place_of(grid, _GLOBAL_SIGNAL)) is None:
            raise ScanError(f"it has no column {_GLOBAL_SIGNAL[0]}, which --global-signal needs.")
        chosen.add(j)
    values = numbers_in(
        grid, sorted(chosen), "Fill it in, or choose others with --confound-columns."
    )
    if not options.confound_columns:
        return Regressors(values, "every column of the confounds file")
    listed = ", ".join(options.confound_columns) + " and the global signal" * options.global_signal
    return Regressors(values, f"the confounds {listed}")


def _by_strategy(grid: Grid, source: Source, strategy: str, options: InputOptions) -> Regressors:
    from nilearn.interfaces.fmriprep import load_confounds_strategy

    if strategy == "ica_aroma" and "AROMAnonaggr" not in source.path:
        raise ScanError("ica_aroma is for fMRIPrep's desc-smoothAROMAnonaggr images. Use simple.")
    settings: dict[str, object] = {"global_signal": "basic"} if options.global_signal else {}
    if strategy == "scrubbing" and options.fd_threshold:
        settings["fd_threshold"] = options.fd_threshold
    if source.confounds_sidecar:
        with blame_companion(source.confounds_sidecar, "the confounds' sidecar"):
            read_sidecar(source.confounds_sidecar)
    for (i, j), word in grid.words.items():
        raise ScanError(
            f"row {grid.lines[i]}, column {names_of(grid)[j]!r} holds {word[:40]!r}, which is not "
            "a number. Correct that cell."
        )
    # nilearn finds confounds only beside an image with fMRIPrep's name, so give it that.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stem = f"{folder}/sub-0_desc"
        Path(f"{stem}-confounds_timeseries.tsv").symlink_to(source.confounds)
        if source.confounds_sidecar:
            Path(f"{stem}-confounds_timeseries.json").symlink_to(source.confounds_sidecar)
        image = "smoothAROMAnonaggr" if strategy == "ica_aroma" else "preproc"
        try:
            table, sample = load_confounds_strategy(
                f"{stem}-{image}_bold.nii.gz", denoise_strategy=strategy, **settings
            )
        except ValueError as error:
            detail = " ".join(str(error).split())[:300]
            raise ScanError(
                f"it lacks what the strategy {strategy} needs ({detail}). "
                "Choose another, or name columns with --confound-columns."
            ) from error
    assert table is not None  # Every strategy has regressors.
    used = {*table.columns, *((DISPLACEMENT[0], "std_dvars") if strategy == "scrubbing" else ())}
    numbers_in(grid, [j for j, name in enumerate(names_of(grid)) if name in used])
    drifts = ", cosine drifts" * any(name.startswith("cosine") for name in table.columns)
    listed = _IN_A_STRATEGY[strategy] + drifts + ", the global signal" * options.global_signal
    return Regressors(
        table.to_numpy(np.float64),
        f"nilearn's {strategy} confounds ({listed})",
        strategy,
        None if sample is None else ~np.isin(np.arange(len(table)), sample),
    )
