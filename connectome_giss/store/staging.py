"""A run's own folder, through which everything passes on its way into the store.

Whoever takes over the lock removes this folder. A worker or client that outlives its run then
has nowhere to write and nothing to rename, and so cannot touch the store.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from connectome_giss.store import chunks, disk, layout


@dataclass(frozen=True)
class Staged:
    """A receipt for one scan's matrices, flushed to disk and waiting to be committed."""

    token: str
    checksum: int
    names: tuple[str, ...]


@dataclass(frozen=True)
class Staging:
    folder: Path

    @staticmethod
    def pack(matrices: Mapping[str, Any]) -> dict[str, bytes]:
        """Compress those of a scan's matrices that it has."""
        kinds = {name: kind for name, kind in layout.MATRICES.items() if name in matrices}
        return {name: chunks.encode(matrices[name], kind) for name, kind in kinds.items()}

    def stage(self, packed: Sequence[Mapping[str, bytes]]) -> list[Staged]:
        """Write packed scans under fresh names, so that a task may run twice."""
        receipts = [
            Staged(uuid.uuid4().hex, chunks.checksum(scan.values()), (*scan,)) for scan in packed
        ]
        disk.write_new(
            {
                self._file(receipt, name): content
                for receipt, scan in zip(receipts, packed, strict=True)
                for name, content in scan.items()
            }
        )
        return receipts

    def install(self, root: Path, rows: Mapping[int, Staged]) -> None:
        self.discard(
            layout.matrix_file(root, name, row)
            for row, receipt in rows.items()
            for name in layout.MATRICES.keys() - receipt.names
        )
        disk.move(
            {
                self._file(receipt, name): layout.matrix_file(root, name, row)
                for row, receipt in rows.items()
                for name in receipt.names
            }
        )

    def publish(self, files: Mapping[Path, bytes]) -> None:
        """Replace each file whole. All are written before the first is renamed."""
        drafts = {self.folder / uuid.uuid4().hex: target for target in files}
        disk.write_new({draft: files[target] for draft, target in drafts.items()})
        disk.move(drafts)

    def discard(self, paths: Iterable[Path]) -> None:
        present = [path for path in paths if path.exists()]
        bin_ = self.folder / "discarded"
        disk.move(dict.fromkeys(present, bin_))
        bin_.unlink(missing_ok=True)
        disk.flush_folders_of(present)

    def _file(self, receipt: Staged, name: str) -> Path:
        return self.folder / f"{receipt.token}.{name}"
