"""Read a run's nuisance regressors, and the frames that its pipeline marked."""

import fnmatch
import tempfile
import warnings
from pathlib import Path

import numpy as np

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.decoding import read_lines
from connectome_giss.inputs.formats.number_block import Grid, grid_from_lines
from connectome_giss.inputs.options import STRATEGIES, InputOptions
from connectome_giss.inputs.scan import Source
from connectome_giss.wording import list_some

_FMRIPREP_COLUMNS = {"trans_x", "trans_x_derivative1", "csf", "white_matter"}
_DISPLACEMENT = ("framewise_displacement", "FramewiseDisplacement", "fd", "FD")
_GLOBAL_SIGNAL = ("global_signal", "GlobalSignal", "global")


class OtherLengthError(ScanError):
    """A file that should have a row for each frame has `rows`."""

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


def read_confounds(
    source: Source, frames: int, options: InputOptions
) -> tuple[Floats | None, Bools, list[str]]:
    """The regressors, shape (frames, regressors), the frames fit to use, and notes."""
    grid = _read_grid(source.confounds)
    if len(grid.values) != frames:
        raise OtherLengthError(
            f"it has {len(grid.values)} rows, and the scan has {frames} frames. "
            "Give confounds with one row for each frame, dropped or not.",
            len(grid.values),
        )
    names = grid.header or [str(j) for j in range(1, grid.values.shape[1] + 1)]
    usable = np.ones(frames, dtype=bool)
    if options.fd_threshold:
        displacement = grid.values[:, _find(names, _DISPLACEMENT, "--fd-threshold")]
        usable &= ~(displacement > options.fd_threshold)
    if options.confounds == "none" or source.only_for_censoring:
        return None, usable, []

    # All of fMRIPrep's hundreds of columns at once would leave no signal.
    is_fmriprep = set(names) >= _FMRIPREP_COLUMNS and not options.confound_columns
    if options.confounds in STRATEGIES or is_fmriprep:
        strategy = options.confounds if options.confounds in STRATEGIES else "simple"
        values, kept = _load_strategy(source, strategy, options)
        return values, usable & kept, [f"regressed out {values.shape[1]} confounds ({strategy})"]
    values = _chosen_columns(grid, names, options)
    return values, usable, [f"regressed out {values.shape[1]} confounds"]


def read_outliers(path: str, frames: int) -> Bools:
    """Which frames to censor, from columns in which 1 marks an outlier."""
    grid = _read_grid(path)
    marks = np.delete(grid.values, list(grid.blank_margins), axis=1)
    marks = marks.T if len(marks) == 1 else marks
    if not np.isin(marks, (0, 1)).all():
        raise ScanError("it must hold 1 for each frame to censor and 0 for each other frame.")
    outliers = np.asarray(marks.any(axis=1))
    if len(outliers) == frames:
        return outliers
    if np.sum(~outliers) == frames:
        # The pipeline has taken them out already.
        return np.zeros(frames, dtype=bool)
    raise OtherLengthError(
        f"it has {len(outliers)} rows, {outliers.sum()} of them marked, and the scan has "
        f"{frames} frames. Correct the file, or add --censor none.",
        len(outliers),
    )


def _read_grid(path: str) -> Grid:
    lines = read_lines(path)[0]
    grid = grid_from_lines(lines, "auto")
    if grid.header is None and grid.values.shape[1] == 1 and grid.lines[0] == 2:
        grid.header = [lines[0].strip('" ')]
    return grid


def _find(names: list[str], spellings: tuple[str, ...], flag: str) -> int:
    for spelling in spellings:
        if spelling in names:
            return names.index(spelling)
    raise ScanError(f"it has no column {spellings[0]}, which {flag} needs.")


def _chosen_columns(grid: Grid, names: list[str], options: InputOptions) -> Floats:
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
        chosen.add(_find(names, _GLOBAL_SIGNAL, "--global-signal"))
    columns = sorted(chosen)
    values = grid.values[:, columns]
    # A derivative has no first value. nilearn takes the second in its place.
    values[0] = np.where(np.isnan(values[0]), values[min(1, len(values) - 1)], values[0])
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        raise ScanError(
            f"row {grid.lines[i]}, column {names[columns[j]]!r} is not a number. "
            "Fill it in, or choose others with --confound-columns."
        )
    return values


def _load_strategy(source: Source, strategy: str, options: InputOptions) -> tuple[Floats, Bools]:
    from nilearn.interfaces.fmriprep import load_confounds_strategy

    if strategy == "ica_aroma" and "AROMAnonaggr" not in source.path:
        raise ScanError("ica_aroma is for fMRIPrep's desc-smoothAROMAnonaggr images. Use simple.")
    settings: dict[str, object] = {"global_signal": "basic"} if options.global_signal else {}
    if strategy == "scrubbing" and options.fd_threshold:
        settings["fd_threshold"] = options.fd_threshold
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
    frames = np.arange(len(table))
    return table.to_numpy(np.float64), np.isin(frames, frames if sample is None else sample)
