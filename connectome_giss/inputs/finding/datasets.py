"""ADHD-200 and ABIDE by name, fetched once by nilearn into its cache."""

import os
from pathlib import Path

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.extensions import split_extension
from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.images.nilearn_cache import cache_folder, fetching
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Source

NAMES = ("adhd200", "abide")
_ABIDE_ATLASES = ("aal", "cc200", "cc400", "dosenbach160", "ez", "ho", "tt")
_ABIDE_FOLDER = "cpac/filt_noglobal"
_ABIDE_TABLE = "Phenotypic_V1_0b_preprocessed1.csv"
_ADHD_TABLE = "ADHD200_40subs_motion_parameters_and_phenotypics.csv"


def fetch(name: str, options: InputOptions) -> tuple[list[Candidate], str]:
    """A data set's runs, and the path of its table of phenotypes."""
    return _adhd200(options) if name == "adhd200" else _abide(options)


def _adhd200(options: InputOptions) -> tuple[list[Candidate], str]:
    if not options.atlas:
        raise RefusedError(
            "adhd200 is 4-D images, which need an atlas to give regions. "
            "Add --atlas with a file, or a name such as msdl."
        )
    from nilearn import datasets

    from connectome_giss.inputs.images.atlas import locate_atlas

    # A mistake in the atlas should not wait for gigabytes to arrive.
    locate_atlas(options)
    files = (
        f"{_ADHD_TABLE}, data/ID/ID_rest_tshift_RPI_voreg_mni.nii.gz and data/ID/ID_regressors.csv"
    )
    with fetching("adhd200", "adhd", files, options):
        data = datasets.fetch_adhd(options.n_subjects, data_dir=options.data_dir, verbose=0)
    runs = [
        _run(
            Path(image).parent.name,
            Source(_absolute(image), _absolute(confounds), tr=options.tr or data.t_r),
        )
        for image, confounds in zip(data.func, data.confounds, strict=True)
    ]
    return runs, str(cache_folder("adhd", options) / _ADHD_TABLE)


def _abide(options: InputOptions) -> tuple[list[Candidate], str]:
    from nilearn import datasets

    atlas = options.atlas or "cc200"
    if atlas in _ABIDE_ATLASES:
        derivative, extension = f"rois_{atlas}", ".1D"
    else:
        from connectome_giss.inputs.images.atlas import locate_atlas

        locate_atlas(options)
        derivative, extension, atlas = "func_preproc", ".nii.gz", ""
    files = f"{_ABIDE_TABLE} and {_ABIDE_FOLDER}/FILE_ID_{derivative}{extension}"

    def people(
        derivatives: list[str], count: int | None, **only: list[int]
    ) -> list[tuple[int, str]]:
        table = datasets.fetch_abide_pcp(
            options.data_dir,
            count,
            band_pass_filtering=True,
            derivatives=derivatives,
            verbose=0,
            **only,
        ).phenotypic
        return list(zip(table["SUB_ID"], table["FILE_ID"], strict=True))

    with fetching("abide", "ABIDE_pcp", files, options):
        listed = people([], options.n_subjects)
        root = cache_folder("ABIDE_pcp", options)
        paths = {n: root / _ABIDE_FOLDER / f"{name}_{derivative}{extension}" for n, name in listed}
        # nilearn parses every series that it is asked for, and stops at the first broken one.
        if absent := [number for number, path in paths.items() if not path.exists()]:
            people([derivative], None, SUB_ID=absent)
    runs = [_run(f"{n:07d}", Source(str(path), atlas=atlas)) for n, path in paths.items()]
    return runs, str(root / _ABIDE_TABLE)


def _absolute(path: str) -> str:
    return str(Path(path).absolute())


def _run(subject: str, source: Source) -> Candidate:
    folder, filename = os.path.split(source.path)
    stem, extension = split_extension(filename)
    return Candidate(stem, subject, {}, folder, stem, extension, source, named=True)
