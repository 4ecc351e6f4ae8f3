"""Region names and phenotypes, which any run may add or correct without recomputing a scan."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

from connectome_giss.inputs import (
    InputOptions,
    Phenotypes,
    RegionInfo,
    describe_regions,
    join_phenotypes,
)
from connectome_giss.pipeline.request import Survey
from connectome_giss.store import StoreWriter
from connectome_giss.wording import list_some


@dataclass(frozen=True)
class Annotations:
    regions: RegionInfo | None
    people: Phenotypes
    whole_names: dict[str, str]  # By scan, where the subject is only a part of that name.

    @classmethod
    def read(
        cls, surveyed: Survey, options: InputOptions, subjects: Iterable[str]
    ) -> "Annotations":
        regions = describe_regions(surveyed.layout, options)
        names = {scan.id: scan.subjects[0] for scan in surveyed.found.scans if scan.formerly}
        return cls(regions, join_phenotypes(surveyed.found, options, subjects), names)

    def write(self, writer: StoreWriter) -> None:
        """A subject that today's tables leave out keeps what the store knew."""
        known = {subject: json.dumps(row) for subject, row in self.people.by_subject.items()}
        table = writer.table
        for row, (scan, subject) in enumerate(zip(table["scan"], table["subject"], strict=True)):
            if text := known.get(self.whole_names.get(scan, "")) or known.get(subject):
                table.set(row, {"phenotypes": text})
        writer.save()
        if self.regions:
            names = zip(self.regions.names, writer.header.regions, strict=True)
            x, y, z = self.regions.coordinates.T
            writer.describe_regions(
                {
                    "region_name": [name or label for name, label in names],
                    "region_network": self.regions.networks,
                    "region_x": x,
                    "region_y": y,
                    "region_z": z,
                }
            )

    def notes(self) -> list[str]:
        unmatched = {
            "Subjects with no phenotypes": self.people.unmatched_subjects,
            "Phenotype rows with no scan": self.people.unmatched_rows,
        }
        lines = [f"{what} ({len(ids)}): {list_some(ids)}" for what, ids in unmatched.items() if ids]
        return [*self.people.notes, *lines]
