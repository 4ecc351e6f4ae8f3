"""Drop, censor, detrend, filter and regress. The signal processing is nilearn's."""

import json
from pathlib import Path

import numpy as np

from connectome_giss.arrays import Bools, Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.cleaning.confounds import read_confounds, read_outliers
from connectome_giss.inputs.formats.decoding import decode
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Source

# SciPy pads each end of a band-pass of nilearn's order with this many frames.
_FILTER_PADDING = 33
_LONGEST_TR = 30.0


class TooFewFramesError(ScanError):
    """A run is too short to use, which need not fail a subject whose runs are joined."""


def clean(
    series: Floats, source: Source, header_tr: float | None, options: InputOptions, notes: list[str]
) -> Floats:
    """The kept frames of `series`, shape (time, regions), cleaned as the options ask."""
    total = len(series)
    keep = np.asarray(~np.isnan(series).all(axis=1))
    confounds = None
    if source.outliers:
        with blame(f"its outliers file {source.outliers}"):
            keep &= ~read_outliers(source.outliers, total)
    if source.confounds:
        with blame(f"its confounds file {source.confounds}"):
            confounds, usable, description = read_confounds(source, total, options)
        keep &= usable
        notes += description
    censored = int(np.sum(~keep[options.drop_first :]))
    keep[: options.drop_first] = False
    kept = int(keep.sum())
    if kept < options.min_frames:
        count = (
            f"{kept} of its {total} frames are left"
            if kept < total
            else f"{total} frames are there"
        )
        raise TooFewFramesError(
            f"only {count}, and at least {options.min_frames} are needed. "
            "Leave the scan out, or lower --min-frames."
        )
    if censored:
        notes.append(f"censored {censored} of {total} frames")
    if confounds is None and not options.detrend and not options.filters_in_time:
        return series if kept == total else series[keep]
    if confounds is not None and kept <= confounds.shape[1] + 2:
        raise TooFewFramesError(
            f"its {kept} frames are too few to regress out {confounds.shape[1]} confounds. "
            "Choose fewer with --confound-columns, or leave the scan out."
        )
    tr = _repetition_time(source, header_tr, options) if options.filters_in_time else None
    return _clean_with_nilearn(series, keep, confounds, tr, options)


def _clean_with_nilearn(
    series: Floats, keep: Bools, confounds: Floats | None, tr: float | None, options: InputOptions
) -> Floats:
    from nilearn import signal

    cleaned = series[keep]
    # Rounding would turn a constant region into noise that passes for a signal.
    varying = np.ptp(cleaned, axis=0) > 0
    if not varying.any():
        return cleaned
    frames = np.flatnonzero(keep)
    span = slice(frames[0], frames[-1] + 1)
    if tr and span.stop - span.start <= _FILTER_PADDING:
        raise TooFewFramesError(
            f"its {span.stop - span.start} frames are too few to filter, which takes more than "
            f"{_FILTER_PADDING}. Leave the scan out, or run without the filter."
        )
    keep = keep[span]
    cleaned[:, varying] = signal.clean(
        _bridge_gaps(series[span, varying], keep),
        confounds=None if confounds is None else _bridge_gaps(confounds[span], keep),
        sample_mask=None if keep.all() else np.flatnonzero(keep),
        detrend=options.detrend,
        standardize=None,
        filter="butterworth" if tr else False,
        high_pass=options.high_pass,
        low_pass=options.low_pass,
        t_r=tr,
    )
    return cleaned


def _bridge_gaps(values: Floats, keep: Bools) -> Floats:
    """Put a spline through the censored frames, so that no spike or NaN reaches the filter.

    nilearn 0.14 means to do this, but indexes the frames wrongly and leaves most as they were.
    """
    if keep.all():
        return values
    from scipy.interpolate import CubicSpline

    bridged = values.copy()
    bridged[~keep] = CubicSpline(np.flatnonzero(keep), values[keep])(np.flatnonzero(~keep))
    return bridged


def _repetition_time(source: Source, header_tr: float | None, options: InputOptions) -> float:
    tr = source.tr or options.tr or _sidecar_tr(source.sidecar) or header_tr
    if not tr:
        raise ScanError("filtering needs its TR, and no header or sidecar gives it. Add --tr.")
    if not 0 < tr <= _LONGEST_TR:
        raise ScanError(f"a TR of {tr:g} seconds cannot be right. Give it in seconds with --tr.")
    for flag, cutoff in (("--high-pass", options.high_pass), ("--low-pass", options.low_pass)):
        if cutoff and cutoff >= 0.5 / tr:
            raise ScanError(
                f"{flag} must be below {0.5 / tr:g} Hz, the highest frequency at a TR of "
                f"{tr:g} s; got {cutoff:g}. Lower it, or correct the TR with --tr."
            )
    return tr


def _sidecar_tr(path: str) -> float | None:
    if not path:
        return None
    with blame(f"its sidecar {path}"):
        fields = json.loads(decode(Path(path).read_bytes())[0])
        if "RepetitionTime" in fields:
            return float(fields["RepetitionTime"])
        return 1 / float(fields["SamplingFrequency"]) if "SamplingFrequency" in fields else None
