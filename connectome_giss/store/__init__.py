"""The Zarr store: its layout, its lock, and how results are committed, read and checked."""

from connectome_giss.store.history import RunRecord
from connectome_giss.store.layout import Status
from connectome_giss.store.location import Header, read_header
from connectome_giss.store.reader import StoreReader
from connectome_giss.store.staging import Staged, Staging
from connectome_giss.store.table import Table
from connectome_giss.store.verification import Verdict, verify
from connectome_giss.store.withdrawal import WithdrawnSubjects, drop, withdraw
from connectome_giss.store.writer import StoreWriter, Update

__all__ = [
    "Header",
    "RunRecord",
    "Staged",
    "Staging",
    "Status",
    "StoreReader",
    "StoreWriter",
    "Table",
    "Update",
    "Verdict",
    "WithdrawnSubjects",
    "drop",
    "read_header",
    "verify",
    "withdraw",
]
