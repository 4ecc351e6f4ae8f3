"""Arrays to and from the bytes of Zarr chunks.

Zarr's own writer neither flushes to disk nor writes anywhere but in place, and the store's
guarantees need both. So chunks go through the same codecs here.
"""

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from connectome_giss.store.layout import TEXT, Kind

ZSTD = Zstd(level=1, checksum=True)


class DamagedChunkError(OSError):
    """A chunk that should be there is missing, or fails its checksum."""


def encode(values: Any, kind: Kind) -> bytes:
    array = np.ascontiguousarray(values, dtype=kind.dtype)
    return bytes(ZSTD.encode(VLenUTF8().encode(array) if kind is TEXT else array))


def decode(content: bytes, kind: Kind, shape: tuple[int, ...]) -> NDArray[Any]:
    plain = ZSTD.decode(content)
    if kind is TEXT:
        return np.asarray(VLenUTF8().decode(plain).reshape(shape))
    return np.frombuffer(plain, kind.dtype).reshape(shape).copy()


def read(path: Path, kind: Kind, shape: tuple[int, ...]) -> NDArray[Any]:
    try:
        return decode(path.read_bytes(), kind, shape)
    except (FileNotFoundError, RuntimeError, ValueError) as error:
        raise DamagedChunkError(
            f"{path} is missing or damaged. Run `connectome-giss verify` on the store; the next "
            "run then recomputes what was lost."
        ) from error


def checksum(chunks: Iterable[bytes]) -> int:
    """Ties a scan's chunks to its row, which a chunk's own checksum cannot do."""
    return zlib.crc32(b"".join(chunks))
