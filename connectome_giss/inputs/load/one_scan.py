"""Read one scan into the form that the estimator takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.cleaning.account import Account, of_joined_runs
from connectome_giss.inputs.cleaning.denoising import clean
from connectome_giss.inputs.cleaning.filtering import TooFewFramesError
from connectome_giss.inputs.extensions import IMAGES, extension_of
from connectome_giss.inputs.formats.by_extension import read_table
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.layout.aligning import aligned_covariance, aligned_series, time_axis_of
from connectome_giss.inputs.layout.settling import ORIENTATIONS, Layout, array_table
from connectome_giss.inputs.limits import check_fit_size
from connectome_giss.inputs.load.joined_runs import join
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Scan, Source
from connectome_giss.remarks import RUN_LEFT_OUT


@dataclass(frozen=True)
class Loaded:
    """A scan's numbers, with its regions in the cohort's order.

    Attributes
    ----------
    values : ndarray of shape (time, regions), or (regions, regions) if `is_covariance`
        A region that the scan lacks is all NaN. Every other value is finite.
    n_samples : int
        The number of frames kept, or the sample size of a covariance.
    account : Account
        How it was cleaned, and what that left.
    notes : tuple of str
        What was done or assumed on the way.
    """

    values: Floats
    n_samples: int
    account: Account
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
    runs: dict[Source, Floats] = {}
    accounts: dict[Source, Account] = {}
    notes: list[str] = []
    for source in sources:
        with blame(source.path):
            if source.problem:
                raise ScanError(source.problem)
            if memory_limit:
                check_fit_size(len(layout.regions), memory_limit)
            _check_atlas_name(source, layout)
            table = _read(scan, source, options, layout, memory_limit)
            notes += source.notes + table.notes
            if options.covariances:
                matrix = aligned_covariance(table, options, layout, notes)
                n = source.n_samples or options.n_samples or 0
                return Loaded(matrix, n, Account(n - 1), True, (*notes,))
            time_axis = time_axis_of(table, options, layout, notes)
            try:
                with _minding_orientation(table, time_axis, layout):
                    series = aligned_series(table, time_axis, options, layout, notes)
                    runs[source], accounts[source] = clean(series, table, source, options, notes)
            except TooFewFramesError:
                if not runs and source is sources[-1]:
                    raise
                notes.append(f"left out {source.path.rpartition('/')[2]}{RUN_LEFT_OUT}")
    if options.join_runs:
        values, account = join(runs, scan.subject, notes), of_joined_runs([*accounts.values()])
    else:
        values, account = runs[sources[0]], accounts[sources[0]]
    return Loaded(
        np.ascontiguousarray(values), len(values), account, notes=(*dict.fromkeys(notes),)
    )


def _read(
    scan: Scan, source: Source, options: InputOptions, layout: Layout, memory: int | None
) -> Table:
    if scan.array is not None:
        return array_table(scan, options)
    if extension_of(source.path) not in IMAGES:
        return read_table(source, options, memory)
    from connectome_giss.inputs.images.atlas import extract_regions, locate_atlas

    return extract_regions(source, layout.atlas_file or locate_atlas(options), options, memory)


@contextmanager
def _minding_orientation(table: Table, time_axis: int, layout: Layout) -> Iterator[None]:
    """Add to a failure that the table's other orientation would explain it."""
    try:
        yield
    except ScanError as error:
        frames, regions = table.values.shape[:: -1 if time_axis else 1]
        rows_expected = getattr(error.__cause__, "rows", None)
        explained = not table.is_image and (
            (isinstance(error, TooFewFramesError) and regions > 2 * frames)
            or frames == len(layout.regions) != regions
            or rows_expected == regions
        )
        if not explained:
            raise
        raise type(error)(
            f"{error} But first: it was read as {frames} frames of {regions} regions. If it has "
            f"{regions} frames, add --orientation {ORIENTATIONS[1 - time_axis]}."
        ) from error


def _check_atlas_name(source: Source, layout: Layout) -> None:
    """Two atlases can have as many regions and no labels, so the file's name counts too."""
    ours, theirs = layout.atlas_in_names.lower(), source.atlas.lower()
    if not (ours.startswith(theirs) or theirs.startswith(ours)):
        raise ScanError(
            f"its name gives the atlas {source.atlas}, and the cohort's is "
            f"{layout.atlas_in_names}. Run it into a store of its own."
        )
