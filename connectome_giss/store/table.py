"""The table of scans in memory, and which of its chunks differ from those on disk."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from connectome_giss.notes import Note, NoteKind, Topic, from_json, in_words, to_json
from connectome_giss.store import encoding
from connectome_giss.store.encoding import length_of
from connectome_giss.store.migration import DERIVED
from connectome_giss.store.schema import COLUMNS, ROWS_PER_CHUNK, VACANT, vector_file


class ScanTable:
    def __init__(self, root: Path, arrays: Collection[str]) -> None:
        self._root = root
        self._stored = set(arrays)  # The other columns are held here, and not written.
        self._length = length_of(root, "scan")
        self._changed: set[tuple[str, int]] = set()
        self.unreadable: dict[tuple[str, int], encoding.DamagedChunkError] = {}
        # Status is written last and read first, so a row read as done has its other fields.
        self._columns = {
            name: self._read(name) for name in sorted(COLUMNS, key=lambda name: name != "status")
        }
        for name in DERIVED.keys() - self._stored:
            sources, derive = DERIVED[name]
            self[name][:] = list(map(derive, *(self[source] for source in sources)))

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._columns[name][: self._length]

    def rows_by_scan(self) -> dict[str, int]:
        pairs = zip(self["scan"], self["status"], strict=True)
        return {scan: row for row, (scan, status) in enumerate(pairs) if status not in VACANT}

    def notes(self, row: int) -> tuple[Note, ...]:
        return from_json(self._columns["note_codes"][row])

    def noted(self, kind: NoteKind, rows: Iterable[int]) -> list[int]:
        """Those of the rows that have such a note."""
        codes = self._columns["note_codes"]
        # Decoding every row would slow a quiet night on a large store.
        return [row for row in rows if kind.code in codes[row] and kind.among(self.notes(row))]

    def rows_in(self, chunk: int) -> range:
        return range(chunk * ROWS_PER_CHUNK, min((chunk + 1) * ROWS_PER_CHUNK, self._length))

    def set(self, row: int, fields: Mapping[str, Any]) -> None:
        for name, value in fields.items():
            column = self._columns[name]
            if column[row] == value:
                continue
            if isinstance(value, str):
                value = storable_text(value)
            both_nan = value != value and column[row] != column[row]
            if column[row] != value and not both_nan:
                column[row] = value
                self._changed.add((name, row // ROWS_PER_CHUNK))

    def extend(self, count: int) -> range:
        rows = range(self._length, self._length + count)
        new_chunks = range(_chunks_for(rows.start), _chunks_for(rows.stop))
        for name, column in COLUMNS.items():
            kind = column.kind
            kept = self._columns[name][: rows.start]
            padding = _chunks_for(rows.stop) * ROWS_PER_CHUNK - rows.start
            self._columns[name] = np.concatenate([kept, np.full(padding, kind.fill, kind.dtype)])
            # A killed run may have left rows past the end of the last chunk.
            touched = {*new_chunks, rows.start // ROWS_PER_CHUNK} if count else set()
            self._changed |= {(name, chunk) for chunk in touched}
        self._length = rows.stop
        return rows

    def add_columns(self, names: Collection[str]) -> None:
        """Have these columns written from now on, starting with all that they hold."""
        self._stored.update(names)
        self._changed |= {(name, k) for name in names for k in range(_chunks_for(self._length))}

    def take_changes(self, names: Iterable[str]) -> dict[Path, bytes]:
        """The files to write so that these columns are on disk as they are here."""
        wanted = self._stored.intersection(names)
        taken = sorted(change for change in self._changed if change[0] in wanted)
        self._changed.difference_update(taken)
        return {
            vector_file(self._root, name, chunk): encoding.encode(
                self._columns[name][chunk * ROWS_PER_CHUNK :][:ROWS_PER_CHUNK], COLUMNS[name].kind
            )
            for name, chunk in taken
        }

    def _read(self, name: str) -> NDArray[Any]:
        kind = COLUMNS[name].kind
        column = np.full((_chunks_for(self._length), ROWS_PER_CHUNK), kind.fill, kind.dtype)
        for chunk, rows in enumerate(column if name in self._stored else ()):
            try:
                rows[:] = encoding.read_chunk(
                    vector_file(self._root, name, chunk), kind, rows.shape
                )
            except encoding.DamagedChunkError as error:
                self.unreadable[name, chunk] = error
                self._changed.add((name, chunk))
        return column.reshape(-1)


def note_columns(notes: Collection[Note]) -> dict[str, str]:
    """A scan's notes as codes, and in words for people to read."""
    return {
        "note_codes": to_json(notes),
        "notes": in_words(note for note in notes if note.topic is not Topic.CLEANING),
        "cleaning": in_words(note for note in notes if note.topic is Topic.CLEANING),
    }


def storable_text(value: str) -> str:
    """File names may hold bytes that are not UTF-8, which Zarr's strings must be."""
    return value.encode(errors="backslashreplace").decode()


def _chunks_for(length: int) -> int:
    return -(-length // ROWS_PER_CHUNK)
