"""Another store as a run's input: its scans are fitted again from their correlations."""

import hashlib
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from connectome_giss.errors import RefusedError, ScanError
from connectome_giss.estimator.settings import Settings
from connectome_giss.inputs.discovery.runs import participant_keys
from connectome_giss.inputs.file_names import subject_key
from connectome_giss.inputs.options import STORE, InputOptions
from connectome_giss.inputs.scan import Found, Scan
from connectome_giss.notes import Topic, from_json
from connectome_giss.options import flag
from connectome_giss.store import Header, ScanTable, Status, encoding, read_header, schema
from connectome_giss.store.storage import read_matrices

if TYPE_CHECKING:
    from connectome_giss.estimator.sample import Sample


_CARRIED = schema.columns_of(schema.Role.SERIES)


@dataclass(frozen=True, slots=True)
class StoredScan(Scan):
    """A row of another store."""

    root: Path = Path()
    row: int = 0
    entry: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def fingerprint(self) -> str:
        """It changes when the row's input does, and when the row is computed again."""
        both = f"{self.entry['content_hash']} {self.entry['checksum']}"
        return hashlib.sha256(both.encode()).hexdigest()

    def read(self, p: int) -> "tuple[Sample, dict[str, Any]]":
        """Its correlation and q-values, and the columns that carry over."""
        from connectome_giss.estimator.sample import Sample

        contents = read_matrices(self.root, self.row)
        if "correlation" not in contents:
            raise ScanError("it has no correlation there. Run that store again with --redo.")
        if encoding.checksum(contents.values()) != self.entry["checksum"]:
            raise ScanError(
                "it is damaged there, or was being replaced. Run `verify` on that store."
            )
        correlation, edge_q = (
            encoding.decode(contents[name], schema.MATRICES[name].kind, (p, p))
            for name in ("correlation", "edge_q")
        )
        entry = self.entry
        sample = Sample.of_stored(correlation, edge_q, entry["n_timepoints"], entry["n_effective"])
        sample = sample.cleaned(entry["degrees_of_freedom"], entry["n_regressors"], None)
        notes = [note for note in from_json(entry["note_codes"]) if note.topic is not Topic.FIT]
        return sample, {name: entry[name] for name in _CARRIED} | {"notes": notes}


def store_among(inputs: Any) -> tuple[Path, Header] | None:
    """The store that `inputs` names, if it does."""
    items = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    paths = [Path(item).expanduser() for item in items[:50] if isinstance(item, str | os.PathLike)]
    stores = [path.absolute() for path in paths if os.path.isdir(path / schema.BOOKKEEPING)]
    if not stores or not (header := read_header(stores[0])):
        return None
    if len(items) > 1:
        raise RefusedError(
            f"The store {stores[0]} must be a run's only input. Leave out the others."
        )
    return stores[0], header


def check_request(settings: Settings, options: InputOptions, root: Path, header: Header) -> None:
    if all(header.settings["estimator"].get(name) for name in ("fdr", "reference")):
        raise RefusedError(
            f"The q-values of {root} were weighted by a reference, so no other fit can take them "
            "over. Run from the files, or from a store made without --reference."
        )
    needs = [f"--lam {settings.lam}"] if settings.lam in ("cv", "stars") else []
    needs += [] if settings.standardize else ["--no-standardize"]
    needs += ["--fdr with --reference"] if settings.test_reference else []
    needs += map(flag, options.unfit_for(STORE))
    if needs:
        raise RefusedError(
            f"{needs[0]} needs the time series, and a store has only their correlations. Leave it "
            "out, or run from the files."
        )


def stored_scans(root: Path, header: Header, options: InputOptions) -> Found:
    table = ScanTable(root, header.arrays)
    for error in table.unreadable.values():
        raise error
    rows, status = table.rows_by_scan(), table["status"]
    passed_over = Counter(
        f"{status[row]} scans" for row in rows.values() if status[row] != Status.DONE
    )
    done = [row for row in rows.values() if status[row] == Status.DONE]
    if not any(schema.matrix_file(root, "correlation", row).exists() for row in done):
        raise RefusedError(
            f"{root} has no finished scan with a correlation. Run it again from its files with "
            "--redo, and without --no-correlation."
        )
    if options.participant_label:
        keys = participant_keys(options, table["subject"][done])
        chosen = [row for row in done if subject_key(table["subject"][row]) in keys]
        passed_over["other participants"], done = len(done) - len(chosen), chosen
    names = (*_CARRIED, "note_codes", "content_hash", "checksum")
    scans = [
        StoredScan(
            table["scan"][row],
            table["subject"][row],
            table["session"][row],
            table["run"][row],
            task=table["task"][row],
            phenotypes=table["phenotypes"][row],
            root=root,
            row=row,
            entry={name: table[name][row] for name in names},
        )
        for row in done
    ]
    return Found(tuple(scans), dict(+passed_over))


def stored_regions(root: Path, header: Header) -> dict[str, Any]:
    """The arrays that describe a store's regions."""
    return {
        name: encoding.read_chunk(schema.vector_file(root, name), kind, (len(header.regions),))
        for name, (kind, axis) in schema.PER_REGION.items()
        if name not in ("region_i", "region_j")
    }
