"""Downloads into nilearn's cache, and what to say when one fails."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from connectome_giss.errors import RefusedError
from connectome_giss.inputs.options import InputOptions


@contextmanager
def fetching(what: str, folder: str, files: str, options: InputOptions) -> Iterator[None]:
    """Turn a failed download into advice on where its `files` go in nilearn's cache."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (OSError, ValueError, KeyError) as error:
        raise RefusedError(
            f"{what} is not whole in nilearn's cache, and could not be downloaded "
            f"({type(error).__name__}: {str(error)[:160]}). Run this once on a machine with a "
            f"network and copy the folder, or put {files} in {cache_folder(folder, options)}. "
            "--data-dir or NILEARN_DATA names another cache."
        ) from error


def cache_folder(name: str, options: InputOptions) -> Path:
    from nilearn.datasets import get_data_dirs

    folders = [Path(root, name).absolute() for root in get_data_dirs(options.data_dir)]
    return next((folder for folder in folders if folder.is_dir()), folders[0])
