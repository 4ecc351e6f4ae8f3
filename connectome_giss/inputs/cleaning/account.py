"""The record of what was done to a scan, and of how much of it is left."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from connectome_giss.arrays import Ints

# Far enough apart that no run is taken to follow on from the one before.
_FRAMES_BETWEEN_RUNS = 8


@dataclass(frozen=True)
class Account:
    """Each field but `times` is a column of the store. A number that is not known is NaN."""

    degrees_of_freedom: float
    n_regressors: float = math.nan
    n_censored: float = math.nan
    mean_fd: float = math.nan
    least_coverage: float = math.nan
    tr: float = math.nan
    tr_source: str = ""
    cleaning: tuple[str, ...] = ()
    """The steps in words, with no count that differs from scan to scan."""
    times: Ints | None = field(default=None, repr=False)
    """Each kept frame's place in its acquisition, which shows the gaps."""

    def columns(self) -> dict[str, float | str]:
        known = {name: value for name, value in vars(self).items() if name != "times"}
        return known | {"cleaning": "; ".join(self.cleaning)}


def of_joined_runs(runs: Sequence[Account]) -> Account:
    times, end = [], 0
    for run in runs:
        assert run.times is not None
        times.append(run.times - run.times[0] + end)
        end = times[-1][-1] + 1 + _FRAMES_BETWEEN_RUNS
    frames = [len(each) + run.n_censored for each, run in zip(times, runs, strict=True)]
    same_tr = len({run.tr for run in runs}) == 1
    steps = dict.fromkeys(step for run in runs for step in run.cleaning)
    return Account(
        sum(run.degrees_of_freedom for run in runs),
        sum(run.n_regressors for run in runs),
        sum(run.n_censored for run in runs),
        float(np.average([run.mean_fd for run in runs], weights=frames)),
        float(np.min([run.least_coverage for run in runs])),
        runs[0].tr if same_tr else math.nan,
        ", ".join(dict.fromkeys(run.tr_source for run in runs if run.tr_source)),
        (*steps, "standardised each run and joined the runs"),
        np.concatenate(times),
    )
