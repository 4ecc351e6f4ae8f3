"""A file's extension, and the extensions that scans have."""

import re
from functools import lru_cache

DENSE_LABELS = ".dlabel.nii"

TEXT = frozenset(
    f"{extension}{packed}"
    for extension in (".1d", ".txt", ".csv", ".tsv")
    for packed in ("", ".gz")
)
NIFTI = frozenset({".nii", ".nii.gz"})
DENSE_CIFTI = ".dtseries.nii"
IMAGES = NIFTI | {DENSE_CIFTI}
TABLES = TEXT | {".xlsx", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".ptseries.nii"}

_EXTENSION = re.compile(
    r"(?:\.(?:[dp](?:tseries|label|scalar|conn)(?=\.nii)))?\.\w*[a-z]\w*?(?:\.gz)?$", re.I
)


def split_extension(name: str) -> tuple[str, str]:
    """The stem, and the whole extension in lower case, such as `.dtseries.nii` or `.tsv.gz`."""
    start = name.find(".", 1)
    if start < 0:
        return name, ""
    extension = _extension_of(name[start:])
    return name[: len(name) - len(extension)], extension


@lru_cache(maxsize=1024)
def _extension_of(tail: str) -> str:
    match = _EXTENSION.search(tail)
    return match[0].lower() if match else ""


def extension_of(path: str) -> str:
    return split_extension(path.rpartition("/")[2])[1]
