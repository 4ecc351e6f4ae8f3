"""The signals that an atlas drew from an image, as a table."""

import numpy as np

from connectome_giss.arrays import Floats
from connectome_giss.errors import ScanError
from connectome_giss.inputs.formats.labelled_table import Table
from connectome_giss.inputs.region_labels import Labels


def image_table(series: Floats, regions: Labels, tr: float | None, notes: Labels = ()) -> Table:
    """The signals that an atlas drew from an image, shape (time, regions)."""
    varying = int(np.sum(np.fmax.reduce(series) > np.fmin.reduce(series)))
    if varying < 2:
        raise ScanError(
            f"the atlas misses the image, which has a signal in {varying} of its {len(regions)} "
            "regions. Check that both are in the same space."
        )
    return Table(series, None, regions, 0, "it is an image", is_image=True, tr=tr, notes=notes)
