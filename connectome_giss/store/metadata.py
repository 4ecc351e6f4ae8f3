"""The zarr.json documents. Zarr composes them in memory; the writer makes them durable."""

import json
from pathlib import Path
from typing import Any

from connectome_giss.errors import RefusedError
from connectome_giss.store import layout
from connectome_giss.store.chunks import ZSTD


def new_documents(n_regions: int, attributes: dict[str, Any], rows: int = 0) -> dict[str, bytes]:
    """The metadata of a store with so many rows, by path within it."""
    import zarr
    from zarr.codecs import ZstdCodec

    documents: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(documents), attributes=attributes)
    group.create_group(layout.BOOKKEEPING)

    alike: dict[tuple[object, ...], str] = {}

    def add(name: str, kind: layout.Kind, chunks: dict[str, int]) -> None:
        first = alike.setdefault((kind, *chunks), name)
        if first != name:  # Zarr is slow to make an array, and a document does not hold its name.
            documents[f"{name}/{layout.METADATA}"] = documents[f"{first}/{layout.METADATA}"]
            return
        group.create_array(
            name,
            shape=tuple(rows if axis == "scan" else size for axis, size in chunks.items()),
            chunks=tuple(chunks.values()),
            dimension_names=tuple(chunks),
            dtype=str if kind is layout.TEXT else kind.dtype,
            fill_value=kind.fill,
            compressors=ZstdCodec(level=ZSTD.level, checksum=True),
            # One inode a chunk, where the usual "/" takes three.
            chunk_key_encoding={"name": "default", "separator": "."},
        )

    for name, kind in layout.MATRICES.items():
        add(name, kind, {"scan": 1, "region_i": n_regions, "region_j": n_regions})
    for name, kind in layout.COLUMNS.items():
        add(name, kind, {"scan": layout.ROWS_PER_CHUNK})
    for name, (kind, axis) in layout.PER_REGION.items():
        add(name, kind, {axis: n_regions})
    return {path: document.to_bytes() for path, document in documents.items()}


def read_document(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise RefusedError(
            f"{path} is missing or damaged ({error}). Restore it from a backup, or run the "
            "cohort into a new store."
        ) from error


def length_of(root: Path, name: str) -> int:
    return int(read_document(root / name / layout.METADATA)["shape"][0])


def resized_documents(root: Path, length: int, version: int) -> dict[Path, bytes]:
    """New metadata for each per-scan array that does not have this many rows."""
    documents = {}
    for name in layout.per_scan(version):
        path = root / name / layout.METADATA
        document = read_document(path)
        if document["shape"][0] != length:
            document["shape"][0] = length
            documents[path] = json.dumps(document, indent=2).encode()
    return documents
