"""A file that may become a scan."""

from typing import NamedTuple

from connectome_giss.inputs.finding.identity import Identity
from connectome_giss.inputs.scan import Source

ACQUISITION = ("ses", "task", "acq", "ce", "rec", "dir", "run")


class Candidate(NamedTuple):
    id: str
    subject: str
    entities: dict[str, str]
    folder: str
    stem: str
    extension: str
    source: Source
    named: bool
    """The user gave this very file, and not a folder or glob that holds it."""
    first_reading: Identity | None = None
    """What its name and nearest folders gave, where a closer look has changed that."""

    @property
    def acquisition(self) -> tuple[str | None, ...]:
        return (self.subject, *map(self.entities.get, ACQUISITION))

    def renamed(self, identity: Identity) -> "Candidate":
        first = self.first_reading or Identity(self.id, self.subject, self.entities)
        return self._replace(**identity._asdict(), first_reading=first)
