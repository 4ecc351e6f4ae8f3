"""A worker's watch on one scan's fit: it reports a slow one, and ends one that is out of time."""

import math
import time
from dataclasses import dataclass, field

from distributed import get_worker

from connectome_giss.errors import ScanError

SECONDS_BETWEEN_REPORTS = 15.0


@dataclass(frozen=True)
class Patience:
    """What a run allows each fit."""

    topic: str  # Of the Dask events by which workers report.
    limit: float | None  # In seconds.
    report_every: float


@dataclass
class Stopwatch:
    """A listener for `checkpoints`. It goes by the time of day, as a scan may span many nodes."""

    patience: Patience
    row: int
    began: float = field(default_factory=time.time)
    reports: int = 0

    def __call__(self, place: str) -> None:
        seconds, limit = time.time() - self.began, self.patience.limit
        if limit and seconds > limit:
            raise ScanError(
                f"Its fit passed the --time-limit of {limit:g} s, at {place}. A fit is slow when "
                "it follows noise: use a larger --lam or --ridge, a lower --density, or --fdr. "
                "Or allow more time."
            )
        if (due := math.floor(seconds / self.patience.report_every)) > self.reports:
            self.reports = due
            get_worker().log_event(self.patience.topic, (self.row, due, seconds, place))
