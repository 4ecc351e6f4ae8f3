"""Region signals from a 4-D NIfTI image, by nilearn's maskers, some frames at a time."""

import math
import warnings
from typing import Any

import nibabel
import numpy as np
from nilearn.image import resample_img
from nilearn.maskers import NiftiLabelsMasker, NiftiMapsMasker

from connectome_giss.arrays import Bools
from connectome_giss.errors import ScanError
from connectome_giss.inputs.extensions import DENSE_LABELS, extension_of
from connectome_giss.inputs.formats.cifti import check_whole
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.images.atlas import Volume, read_volume
from connectome_giss.inputs.images.region_signals import image_table
from connectome_giss.inputs.limits import check_memory

_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**22, 2**28
# Ours, the masker's and, for maps, those of the least-squares fit.
_COPIES_OF_A_CHUNK = 5
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def extract_regions(path: str, atlas_path: str, memory: int | None) -> Table:
    """A table of time by the atlas's regions, with NaN for those outside the image."""
    if extension_of(atlas_path) == DENSE_LABELS:
        raise ScanError("it is a volume, and the atlas is CIFTI. Give a NIfTI atlas.")
    # An open handle lets a gzipped image be read in one pass.
    image: Any = nibabel.load(path, keep_file_open=True, mmap=False)
    if not hasattr(image, "affine"):
        raise ScanError("it is CIFTI. Name it .dtseries.nii or .ptseries.nii.")
    if len(image.shape) != 4 or image.shape[3] < 2:
        raise ScanError(f"a scan is a 4-D image; got the shape {image.shape}. Leave it out.")
    size = check_whole(path, image)
    atlas = read_volume(atlas_path)
    frames, frame_bytes = image.shape[3], 8 * math.prod(image.shape[:3])
    maps = len(atlas.regions) if atlas.data.ndim == 4 else 0
    step = int(np.clip(size // 3, _SMALLEST_CHUNK, _LARGEST_CHUNK)) // frame_bytes
    # Each chunk repeats the factorisation of the maps, so none is smaller than they are.
    step = min(frames, max(1, step, maps))
    needed = _COPIES_OF_A_CHUNK * frame_bytes * (step + maps) + atlas.data.nbytes
    check_memory(needed, "reading it", memory)

    series = np.full((frames, len(atlas.regions)), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        masker, inside, covered = _fit_masker(atlas, image)
        holes, blank_frames = np.zeros(inside.sum(), dtype=np.int64), []
        for start in range(0, frames, step):
            chunk = np.asarray(image.dataobj[..., start : start + step], dtype=np.float64)
            if not np.isfinite(chunk.sum()):
                missing = ~np.isfinite(chunk)[inside]
                holes += missing.sum(axis=1)
                blank_frames += list(start + np.flatnonzero(missing.all(axis=0)))
                chunk = np.nan_to_num(chunk, posinf=0, neginf=0)
            signals = masker.transform(nibabel.Nifti1Image(chunk, image.affine))
            series[start : start + step, covered] = signals
    # The masker counts a missing value as zero, which in a single frame would be a spike.
    for voxel in np.argwhere(inside)[(holes > len(blank_frames)) & (holes < frames)][:1]:
        raise ScanError(
            f"voxel {tuple(voxel.tolist())} is missing or infinite in some frames only. "
            "Fill it in, or mask it in every frame."
        )
    series[blank_frames] = np.nan
    return image_table(series, atlas.regions, _header_tr(image.header))


def _fit_masker(atlas: Volume, image: Any) -> tuple[Any, Bools, Bools]:
    """A masker on the image's grid, the voxels that it uses and the regions that it finds."""
    is_maps = atlas.data.ndim == 4
    source = (
        atlas.data.astype(np.float32) if is_maps and atlas.data.dtype.kind != "f" else atlas.data
    )
    try:
        on_grid = resample_img(
            nibabel.Nifti1Image(source, atlas.affine),
            image.affine,
            image.shape[:3],
            interpolation="linear" if is_maps else "nearest",
        )
        data = np.asarray(on_grid.dataobj)
    except ValueError as error:
        # nilearn's way of saying that the two boxes do not meet.
        if type(error).__name__ != "BoundingBoxError":
            raise
        data = np.zeros_like(source[:1, :1, :1])
    codes = np.array(atlas.regions, dtype=np.int64)
    covered = np.asarray(data.any(axis=(0, 1, 2)) if is_maps else np.isin(codes, np.unique(data)))
    if covered.sum() < 2:
        raise ScanError(
            f"the atlas misses the image, which holds {covered.sum()} of its {len(covered)} "
            "regions. Check that both are in the same space."
        )
    fitted = nibabel.Nifti1Image(data[..., covered] if is_maps else data, image.affine)
    kind = NiftiMapsMasker if is_maps else NiftiLabelsMasker
    masker = kind(fitted, standardize=None, resampling_target=None, reports=False).fit()
    return masker, np.asarray(data.any(axis=3) if is_maps else data != 0), covered


def _header_tr(header: Any) -> float | None:
    step, unit = float(header.get_zooms()[3]), header.get_xyzt_units()[1]
    if unit in _SECONDS:
        return step * _SECONDS[unit] or None
    # With no unit, 1 is what a library writes when it was told nothing.
    return step if step not in (0, 1) else None
