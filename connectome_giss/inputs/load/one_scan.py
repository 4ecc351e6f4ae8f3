"""Read one scan into the form that the estimator takes."""

from dataclasses import dataclass

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.cleaning.denoising import TooFewFramesError, clean
from connectome_giss.inputs.extensions import DENSE_CIFTI, NIFTI, extension_of
from connectome_giss.inputs.formats.by_extension import read_table
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.layout.aligning import aligned_covariance, aligned_series
from connectome_giss.inputs.layout.settling import Layout, array_table
from connectome_giss.inputs.limits import check_fit_size
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Scan, Source


@dataclass(frozen=True)
class Loaded:
    """A scan's numbers, with its regions in the cohort's order.

    Attributes
    ----------
    values : ndarray of shape (time, regions), or (regions, regions) if `is_covariance`
        A region that the scan lacks is all NaN. Every other value is finite.
    n_samples : int
        The number of frames kept, or the sample size of a covariance.
    notes : tuple of str
        What was done or assumed on the way.
    """

    values: Floats
    n_samples: int
    is_covariance: bool = False
    notes: tuple[str, ...] = ()


def load_scan(
    scan: Scan, options: InputOptions, layout: Layout, memory_limit: int | None = None
) -> Loaded:
    """Read, align and clean one scan.

    Parameters
    ----------
    scan : Scan
    options : InputOptions
    layout : Layout
    memory_limit : int, optional
        The worker's bytes. A scan that cannot be read and fitted in them fails before it is read.

    Raises
    ------
    ScanError
        With the file, the cause and the fix.
    """
    sources = scan.sources or (Source(scan.id),)
    runs: list[Floats] = []
    notes: list[str] = []
    for source in sources:
        with blame(source.path):
            if source.problem:
                raise ScanError(source.problem)
            if memory_limit:
                check_fit_size(len(layout.regions), memory_limit)
            _check_atlas_name(source, layout)
            table = _read(scan, source, options, layout, memory_limit)
            notes += table.notes
            if options.covariances:
                matrix = aligned_covariance(table, layout, notes)
                return Loaded(matrix, source.n_samples or options.n_samples or 0, True, (*notes,))
            series = aligned_series(table, options, layout, notes)
            try:
                runs.append(clean(series, source, table.tr, options, notes))
            except TooFewFramesError:
                if not runs and source is sources[-1]:
                    raise
                notes.append(f"left out {source.path.rpartition('/')[2]}: too few frames")
    values = _join(runs, scan, notes) if options.join_runs else runs[0]
    return Loaded(np.ascontiguousarray(values), len(values), notes=tuple(dict.fromkeys(notes)))


def _read(
    scan: Scan, source: Source, options: InputOptions, layout: Layout, memory: int | None
) -> Table:
    if scan.array is not None:
        return array_table(scan, options)
    extension = extension_of(source.path)
    if extension not in NIFTI and extension != DENSE_CIFTI:
        return read_table(source.path, options, memory)
    from connectome_giss.inputs.images import atlas, dense_cifti, nifti

    extract = dense_cifti.extract_regions if extension == DENSE_CIFTI else nifti.extract_regions
    return extract(source.path, layout.atlas_file or atlas.locate_atlas(options), memory)


def _check_atlas_name(source: Source, layout: Layout) -> None:
    """Two atlases can have as many regions and no labels, so the file's name counts too."""
    ours, theirs = layout.atlas_in_names.lower(), source.atlas.lower()
    if not (ours.startswith(theirs) or theirs.startswith(ours)):
        raise ScanError(
            f"its name gives the atlas {source.atlas}, and the cohort's is "
            f"{layout.atlas_in_names}. Run it into a store of its own."
        )


def _join(runs: list[Floats], scan: Scan, notes: list[str]) -> Floats:
    """Standardise each run and join them. A region must vary in every run to be kept."""
    usable = np.all([np.ptp(run, axis=0) > 0 for run in runs], axis=0)
    if usable.sum() < 2:
        raise ScanError(
            f"{scan.sources[0].path}: fewer than two regions have a signal in every run of "
            f"subject {scan.subject}. Leave out the empty run."
        )
    kept = [run[:, usable] for run in runs]
    joined = np.full((sum(map(len, runs)), len(usable)), np.nan)
    joined[:, usable] = np.vstack([(run - run.mean(axis=0)) / run.std(axis=0) for run in kept])
    if len(runs) > 1:
        notes.append(f"joined {len(runs)} runs")
    return joined
