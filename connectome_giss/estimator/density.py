"""Finding the lam that gives a target density.

No column knows in advance how far it must go. So all go on a little each round, from where they
stopped, until there are enough edges; no step of the flow is taken twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from connectome_giss.arrays import Floats, Ints
from connectome_giss.estimator.rounds import AtChoice, Choice
from connectome_giss.estimator.sample import Sample
from connectome_giss.remarks import NEAREST_DENSITY
from connectome_giss.solvers.columns import Levels
from connectome_giss.solvers.flow import Trace, run_flow
from connectome_giss.solvers.system import System

FIRST_LAM = 0.5
SMALLEST_LAM = 1e-12
# A miss of more than this share of the target is worth telling the user.
NOTABLE_MISS = 0.1


@dataclass(frozen=True)
class ToDensity:
    density: float
    ridge: float
    system: System
    rho: float
    lam: float = FIRST_LAM
    at_most: bool = False  # Take the nearest count that is not above the target.

    def solve(self, columns: Ints, earlier: Trace | None) -> Trace:
        lams = np.array([self.lam])
        return run_flow(self.system, columns, lams, self.rho, resumable=True, earlier=earlier)

    def conclude(self, sample: Sample, parts: Sequence[Trace]) -> "ToDensity | AtChoice":
        pairs = sample.p * (sample.p - 1) / 2
        wanted = self.density * pairs
        levels = Levels.of_edges([part.levels() for part in parts], sample.p).level
        spent = self.lam < SMALLEST_LAM or all(part.progress.stalled.all() for part in parts)
        if len(levels) < wanted and not spent:
            # The number of edges grows roughly as 1 / lam ** 2.
            step = np.clip(np.sqrt(len(levels) / wanted) * 0.95, 0.7, 0.95)
            return replace(self, lam=float(self.lam * step))
        lam, found = _nearest_count(levels, wanted, self.lam, self.at_most)
        notes: tuple[str, ...] = ()
        if abs(found - wanted) > max(NOTABLE_MISS * wanted, 1):
            notes = (f"{NEAREST_DENSITY} {self.density:g} is {found / pairs:.3g}",)
        return AtChoice(Choice(lam, self.ridge, notes=notes), self.system, self.rho)


def _nearest_count(levels: Floats, wanted: float, floor: float, at_most: bool) -> tuple[float, int]:
    """A lam midway between two levels, so that giving it as lam finds the same graph."""
    bounds = np.unique([floor, *levels, 1.0])
    lams = (bounds[:-1] + bounds[1:]) / 2
    counts = len(levels) - np.searchsorted(np.sort(levels), lams, side="right")
    best = (np.abs(counts - wanted) + len(levels) * (at_most & (counts > wanted))).argmin()
    return float(lams[best]), int(counts[best])
