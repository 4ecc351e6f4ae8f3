"""A file's extension, the extensions that scans have, and what to do about other files."""

import re
from functools import lru_cache

TEXT = frozenset(
    f"{extension}{packed}"
    for extension in (".1d", ".txt", ".csv", ".tsv")
    for packed in ("", ".gz")
)
NETTS = frozenset({".netts", ".netts.gz"})
PARQUET = frozenset({".parquet", ".pq"})
HDF5 = frozenset({".h5", ".hdf5", ".hdf"})
ARRAYS = HDF5 | {".npy", ".npz", ".mat"}
TABLES = TEXT | NETTS | PARQUET | ARRAYS | {".xlsx", ".ptseries.nii"}
NIFTI = frozenset({".nii", ".nii.gz"})
DENSE_CIFTI = frozenset({".dtseries.nii"})
GIFTI = frozenset({".gii", ".func.gii", ".time.gii"})
IMAGES = NIFTI | DENSE_CIFTI | GIFTI

R_DATA = "R's data files are not read. In R, save the table with write.csv"
_NOT_READ = {
    ".rds .rda .rdata": R_DATA,
    ".xls .ods": "this kind of workbook is not read. Save it as .xlsx or .csv",
    ".pkl .pickle .pt .joblib": "pickles are never loaded. Save the numbers as .npy",
    ".sav .dta .sas7bdat": "SPSS, Stata and SAS files are not read. Export the table as .csv",
    ".zip .tar .tgz .tar.gz .7z": "archives are not searched. Unpack them",
    ".mgz .mgh .brik .brik.gz .head .img .hdr .mnc": "this kind of image is not read. "
    "Convert it to NIfTI",
    ".dcm .ima": "DICOM is not read. Convert and preprocess the scans first",
}
ADVICE = {extension: text for listed, text in _NOT_READ.items() for extension in listed.split()}

_EXTENSION = re.compile(
    r"(?:\.(?:[dp](?:tseries|label|scalar|conn)(?=\.nii)|(?:func|time|label|surf|shape)(?=\.gii)))?"
    r"\.\w*[a-z]\w*?(?:\.gz)?$",
    re.I,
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


def scans_for(atlas: str) -> frozenset[str]:
    """The extensions of the images that an atlas fits."""
    extension = extension_of(atlas)
    if extension == ".dlabel.nii":
        return DENSE_CIFTI
    return GIFTI if extension.endswith((".gii", ".annot")) else NIFTI
