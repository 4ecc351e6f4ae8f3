"""giga_connectome 0.4 to 0.6, after giga_connectome/postprocess.py and its changelog.

Its series are denoised, and their scrubbed frames are gone with no record of where they were.
"""

import re
from contextlib import suppress
from dataclasses import replace
from numbers import Real

from connectome_giss.errors import ScanError, naming_file
from connectome_giss.inputs.formats.reading import read_table
from connectome_giss.inputs.formats.table import Table
from connectome_giss.inputs.formats.variables import hdf5_variables
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.pipelines.base import MATRICES, File, Pipeline, Run, rows_are_frames
from connectome_giss.inputs.scan import Part, Source


def _read_name(file: File) -> Run | None:
    if file.extension == ".tsv" and re.fullmatch(r"sub-.+_(?:atlas|seg)-.+_timeseries", file.stem):
        return Run(source=rows_are_frames())
    if file.extension == ".h5" and re.fullmatch(r"sub-.+_atlas-.+_desc-.+", file.stem):
        with suppress(ScanError), naming_file(file.path):
            return _in_hdf5(file)
    return None


def _in_hdf5(file: File) -> Run | None:
    """Up to 0.4, a file has a person's runs at every resolution of the atlas.

    `desc` is the denoising in the file's name, and the resolution in a dataset's.
    """
    strategy = file.stem.rpartition("_desc-")[2]
    parts = {
        re.sub(r"_desc-([^_]+)", rf"\1_desc-{strategy}", name.rpartition("/")[2]): Part(name)
        for name in hdf5_variables(file.path, None).matrices
        if name.endswith("_timeseries")
    }
    return Run(source=rows_are_frames(), parts=parts) if parts else None


def _read_table(source: Source, options: InputOptions, memory: int | None) -> Table:
    table = read_table(source, options, memory)
    if not (source.part and source.extension == ".h5"):
        return table
    import h5py

    with h5py.File(source.path, "r", locking=False) as opened:
        tr = opened[source.part.variable].attrs.get("RepetitionTime")
    return replace(table, tr=float(tr)) if isinstance(tr, Real) else table


PIPELINE = Pipeline(
    "giga_connectome",
    signs=r"_desc-denoise[A-Z][^_\n]*_timeseries\.|^sub-[^\n]*_atlas-[^\n]*_desc-[^\n_]*\.h5$",
    generated_by=("gigaconnectome",),
    read_name=_read_name,
    side_files={MATRICES: r"/atlas-[^/]*\.h5$"},
    read_table=_read_table,
)
