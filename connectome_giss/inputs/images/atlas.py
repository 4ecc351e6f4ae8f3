"""An atlas, from a file or by name through nilearn: its regions and what is known of them."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from numpy.typing import NDArray

from connectome_giss.errors import RefusedError, ScanError
from connectome_giss.inputs.blame import blame
from connectome_giss.inputs.extensions import DENSE_LABELS, extension_of
from connectome_giss.inputs.images.dense_cifti import read_parcellation
from connectome_giss.inputs.images.nilearn_cache import fetching
from connectome_giss.inputs.limits import check_image_size, check_region_count
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.region_labels import Entry, Labels, positions


class _Named(NamedTuple):
    fetcher: str
    folder: str
    arguments: dict[str, Any]


_NAMED = {
    "aal": _Named("aal", "aal_SPM12", {"version": "SPM12"}),
    "aal3": _Named("aal", "aal_3v2", {"version": "3v2"}),
    "destrieux": _Named("destrieux_2009", "destrieux_2009", {}),
    "harvard-oxford": _Named("harvard_oxford", "fsl", {"atlas_name": "cortl-maxprob-thr25-2mm"}),
    "msdl": _Named("msdl", "msdl_atlas", {}),
    **{
        f"{name}{size}": _Named(fetcher, folder, {argument: size})
        for name, fetcher, folder, argument, sizes in (
            (
                "basc",
                "basc_multiscale_2015",
                "basc_multiscale_2015",
                "resolution",
                (7, 12, 20, 36, 64, 122, 197, 325, 444),
            ),
            ("difumo", "difumo", "difumo_atlases", "dimension", (64, 128, 256, 512, 1024)),
            ("schaefer", "schaefer_2018", "schaefer_2018", "n_rois", range(100, 1001, 100)),
            ("smith", "smith_2009", "smith_2009", "dimension", (10, 20, 70)),
            ("yeo", "yeo_2011", "yeo_2011", "n_networks", (7, 17)),
        )
        for size in sizes
    },
}


class Volume(NamedTuple):
    """A NIfTI atlas: labels of shape (x, y, z), or maps of shape (x, y, z, regions)."""

    data: NDArray[Any]
    affine: NDArray[np.float64]
    regions: Labels


def locate_atlas(options: InputOptions) -> str:
    """The atlas's file, fetched into nilearn's cache if it was given by name."""
    if options.atlas and Path(options.atlas).is_absolute():
        return options.atlas
    atlas = _fetch(options)
    return str(Path(atlas.get("filename", atlas.maps)).absolute())


def atlas_regions(path: str) -> Labels:
    """The region axis: a volume's label values, a dlabel's names, or the numbers of the maps."""
    with blame(f"--atlas {path}", RefusedError):
        is_surface = extension_of(path) == DENSE_LABELS
        regions = read_parcellation(path).regions if is_surface else read_volume(path).regions
        check_region_count(len(regions))
        if len(regions) < 2:
            raise ScanError("it has fewer than two regions. Give an atlas, not a mask.")
    return regions


def read_volume(path: str) -> Volume:
    status = Path(path).stat()
    return _read_volume(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=1)
def _read_volume(path: str, *version: int) -> Volume:
    image: Any = nibabel.load(path)
    if not hasattr(image, "affine") or len(image.shape) not in (3, 4):
        raise ScanError("an atlas is a 3-D image of labels, a 4-D image of maps or a .dlabel.nii.")
    check_image_size(image.get_data_dtype().itemsize * int(np.prod(image.shape)))
    data = np.nan_to_num(np.asarray(image.dataobj), posinf=0, neginf=0)
    if data.ndim == 4 and data.shape[3] > 1:
        return Volume(data, image.affine, positions(data.shape[3]))
    labels = np.rint(data.reshape(data.shape[:3]))
    if np.abs(labels - data.reshape(labels.shape)).max() > 0.01:
        raise ScanError(
            "its labels are not whole numbers. If it was resampled, do that again with "
            "nearest-neighbour interpolation."
        )
    labels = labels.astype(np.int32)
    return Volume(labels, image.affine, tuple(str(code) for code in np.unique(labels) if code))


def atlas_entries(options: InputOptions) -> list[Entry]:
    """Each region's name and network if nilearn has them, and its centre or its map's peak."""
    path = locate_atlas(options)
    if extension_of(path) == DENSE_LABELS:
        return [Entry(name=name) for name in read_parcellation(path).regions]
    data, affine, regions = read_volume(path)
    if data.ndim == 4:
        peaks = (np.abs(data[..., k]).argmax() for k in range(len(regions)))
        voxels = np.array([np.unravel_index(peak, data.shape[:3]) for peak in peaks])
    else:
        region = np.unique(data[data != 0], return_inverse=True)[1]
        sums = [np.bincount(region, weights=index) for index in np.nonzero(data)]
        voxels = np.transpose(sums / np.bincount(region))
    centres = nibabel.affines.apply_affine(affine, voxels)
    names, networks = ({}, {}) if path == options.atlas else _names_and_networks(_fetch(options))
    return [
        Entry(code, names.get(code, ""), networks.get(code, ""), tuple(centre))
        for code, centre in zip(regions, centres, strict=True)
    ]


def _names_and_networks(atlas: Any) -> tuple[dict[str, str], dict[str, str]]:
    def numbered(values: Any) -> dict[str, str]:
        return {str(number): str(value) for number, value in enumerate(values, 1)}

    if "lut" in atlas:
        pairs = zip(atlas.lut["index"], atlas.lut["name"], strict=True)
        return {str(int(code)): str(name) for code, name in pairs}, {}
    labels = atlas.get("labels", [])
    if hasattr(labels, "columns"):
        return numbered(labels["difumo_names"]), numbered(labels["yeo_networks7"])
    return numbered(labels), numbered(atlas.get("networks", []))


def _fetch(options: InputOptions) -> Any:
    if options.atlas not in _NAMED:
        raise RefusedError(
            f"--atlas must be a file or one of {', '.join(_NAMED)}; got {options.atlas!r}."
        )
    from nilearn import datasets

    fetcher, folder, arguments = _NAMED[options.atlas]
    files = f"the files of nilearn's fetch_atlas_{fetcher}"
    with fetching(f"The atlas {options.atlas}", folder, files, options):
        fetch = getattr(datasets, f"fetch_atlas_{fetcher}")
        return fetch(data_dir=options.data_dir, verbose=0, **arguments)
