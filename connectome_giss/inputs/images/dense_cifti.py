"""Region signals from a CIFTI dtseries, averaged under a dlabel."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from nibabel import cifti2

from connectome_giss.arrays import Ints
from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.cifti import check_whole, cifti_tr, open_cifti
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.images.region_signals import Frames, Weights, region_table
from connectome_giss.inputs.limits import check_memory
from connectome_giss.inputs.scan import Source
from connectome_giss.region_labels import Labels

_FRAMES_AT_ONCE = 32


class Parcellation(NamedTuple):
    regions: Labels
    region_of: Ints
    """For each vertex or voxel of `axis`, the place of its region, or -1."""
    axis: Any
    maps: int


def read_parcellation(path: str) -> Parcellation:
    """The labels that a dlabel's first map uses, in the order of their keys."""
    image, maps, axis = open_cifti(path, (cifti2.LabelAxis, cifti2.BrainModelAxis), "dlabel")
    keys = np.rint(np.nan_to_num(image.dataobj[0])).astype(np.int64)
    table = {key: name.strip() for key, (name, _) in maps.label[0].items()}
    used = [int(key) for key in np.unique(keys) if key and table.get(key) != "???"]
    names = [table.get(key) or str(key) for key in used]
    counts = Counter(name.casefold() for name in names)
    regions = tuple(
        name if counts[name.casefold()] == 1 else f"{name}_{key}"
        for key, name in zip(used, names, strict=True)
    )
    region_of = np.where(np.isin(keys, used), np.searchsorted(used, keys), -1)
    return Parcellation(regions, region_of, axis, len(maps))


def extract_regions(
    source: Source, atlas_path: str, min_coverage: float, memory: int | None
) -> Table:
    path = source.path
    image, time, axis = open_cifti(path, (cifti2.SeriesAxis, cifti2.BrainModelAxis), "dtseries")
    check_memory(2 * check_whole(path, image), "reading it", memory)
    atlas = read_parcellation(atlas_path)
    weights = Weights.of_labels(_match_vertices(axis, atlas), len(atlas.regions))
    data = np.asarray(image.dataobj)
    blocks = (data[k : k + _FRAMES_AT_ONCE] for k in range(0, len(data), _FRAMES_AT_ONCE))
    frames = Frames(blocks, lambda at: f"grayordinate {at}", cifti_tr(time))
    table = region_table(frames, weights, atlas.regions, min_coverage)
    notes = (f"used the first of the atlas's {atlas.maps} maps",) if atlas.maps > 1 else ()
    return replace(table, notes=notes + table.notes)


def _match_vertices(axis: Any, atlas: Parcellation) -> Ints:
    """The region of each of a scan's vertices and voxels, which the atlas may list otherwise."""
    region_of = np.full(len(axis), -1, dtype=np.int64)
    for structure in axis.nvertices.keys() & atlas.axis.nvertices.keys():
        count, expected = axis.nvertices[structure], atlas.axis.nvertices[structure]
        if count != expected:
            raise ScanError(
                f"its {structure} has {count} vertices, and the atlas's has {expected}. "
                "Give an atlas on the same mesh."
            )
        ours, theirs = axis.name == structure, atlas.axis.name == structure
        on_mesh = np.full(count, -1)
        on_mesh[atlas.axis.vertex[theirs]] = atlas.region_of[theirs]
        region_of[ours] = on_mesh[axis.vertex[ours]]
    ours, theirs = axis.volume_mask, atlas.axis.volume_mask
    if ours.any() and theirs.any():
        same_shape = axis.volume_shape == atlas.axis.volume_shape
        if not (same_shape and np.allclose(axis.affine, atlas.axis.affine, atol=1e-3)):
            raise ScanError("its voxels are on another grid than the atlas's. Resample the atlas.")
        on_grid = np.full(axis.volume_shape, -1)
        on_grid[tuple(atlas.axis.voxel[theirs].T)] = atlas.region_of[theirs]
        region_of[ours] = on_grid[tuple(axis.voxel[ours].T)]
    return region_of
