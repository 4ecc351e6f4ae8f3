"""Withdrawing a subject: their results go, and later runs pass over their files."""

import hashlib
import json
import os
from difflib import get_close_matches
from pathlib import Path

from connectome_giss.errors import RefusedError
from connectome_giss.store import layout
from connectome_giss.store.metadata import read_document
from connectome_giss.store.writer import StoreWriter


def withdrawn_file(root: Path) -> Path:
    return root / layout.BOOKKEEPING / "withdrawn.json"


class WithdrawnSubjects:
    """Digests of the withdrawn ids, so that the store does not spell them out."""

    def __init__(self, root: Path, *origins: Path) -> None:
        """Whoever withdrew from a store that this one is fitted from has withdrawn here too."""
        self._file = withdrawn_file(root)
        self._saved = _digests_of(root)
        self._digests = self._saved.union(*map(_digests_of, origins))

    def __contains__(self, subject: str) -> bool:
        return bool(self._digests) and _digest(subject) in self._digests

    def update(self, writer: StoreWriter, subject: str, *, withdrawn: bool) -> None:
        (self._digests.add if withdrawn else self._digests.discard)(_digest(subject))
        self._save(writer)

    def _save(self, writer: StoreWriter) -> None:
        if self._digests != self._saved:
            writer.staging.publish({self._file: json.dumps(sorted(self._digests)).encode()})
            self._saved = set(self._digests)

    def erase_from(self, writer: StoreWriter) -> list[str]:
        """Erase their rows, also those that lost their scan id and still hold matrices."""
        self._save(writer)
        rows = [row for row, name in enumerate(writer.table["subject"]) if name and name in self]
        erased = [scan for scan, row in writer.table.rows_by_scan().items() if row in rows]
        writer.erase(rows)
        return erased


def withdraw(path: str | os.PathLike[str], subject: str, undo: bool = False) -> list[str]:
    """Erase a subject's scans from a store, and return their ids.

    With `undo`, let later runs add the subject again.
    """
    root = Path(path).expanduser()
    subject = str(subject).removeprefix("sub-")
    with StoreWriter.open(root) as writer:
        withdrawn = WithdrawnSubjects(root)
        if subject not in withdrawn:
            if undo:
                raise RefusedError(f"Subject {subject!r} was not withdrawn from {root}.")
            _require_subject(writer, subject)
        withdrawn.update(writer, subject, withdrawn=not undo)
        return withdrawn.erase_from(writer)


def _require_subject(writer: StoreWriter, subject: str) -> None:
    """Erasing cannot be taken back, so a near match is suggested and not acted on."""
    subjects = set(writer.table["subject"]) - {""}
    if subject not in subjects:
        near = get_close_matches(subject, sorted(subjects), n=1)
        hint = f"Did you mean {near[0]!r}?" if near else "`status --scans` lists the subjects."
        raise RefusedError(f"{writer.root} has no subject {subject!r}. {hint}")


def _digests_of(root: Path) -> set[str]:
    path = withdrawn_file(root)
    return set(read_document(path)) if path.exists() else set()


def _digest(subject: str) -> str:
    return hashlib.sha256(subject.encode(errors="backslashreplace")).hexdigest()
