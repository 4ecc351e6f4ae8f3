"""How strongly the edges follow head motion across people (QC-FC; Ciric et al., 2017)."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from connectome_giss.arrays import Floats
from connectome_giss.results.columns import motion_of, people_of
from connectome_giss.results.flags import SMALLEST_COHORT
from connectome_giss.store import StoreReader
from connectome_giss.store.reader import NotKeptError


@dataclass(frozen=True)
class MotionEffect:
    measure: str
    correlations: Floats  # Of each pair that could be tested with motion.
    median_size: float
    by_chance: float  # The median size if no pair followed motion.
    share_significant: float  # At p < 0.05, uncorrected.


def motion_effects(store: StoreReader, scans: pd.DataFrame) -> tuple[str, int, list[MotionEffect]]:
    """The column that gives motion, the number of people, and the effect on each measure.

    Only a person's first scan is used, so that the values are independent.
    """
    if (motion := motion_of(store, scans)) is None:
        return "", 0, []
    motion = motion.dropna()
    motion = motion[~people_of(scans.loc[motion.index]).duplicated()]
    if len(motion) < SMALLEST_COHORT or motion.nunique() < 2:
        return "", 0, []
    effects = [_effect(store, "partial_correlation", motion - motion.mean())]
    with suppress(NotKeptError):
        effects.append(_effect(store, "correlation", motion - motion.mean()))
    return str(motion.name), len(motion), [effect for effect in effects if effect]


def _effect(store: StoreReader, measure: str, motion: pd.Series) -> MotionEffect | None:
    upper = np.triu_indices(len(store.regions), 1)
    n, x, y, xx, yy, xy = sums = np.zeros((6, len(upper[0])))
    for scan, moved in motion.items():
        values = getattr(store, measure)(scan)[upper]
        known = ~np.isnan(values)
        values[~known] = 0
        sums += [known, known * moved, values, known * moved**2, values**2, values * moved]
    spread = (n * xx - x**2) * (n * yy - y**2)
    if not (tested := (n >= SMALLEST_COHORT) & (spread > 1e-12 * n**2 * xx * yy)).any():
        return None
    r = (n * xy - x * y)[tested] / np.sqrt(spread[tested])

    def reached_by(share: float) -> Floats:
        t = stats.t.isf(share / 2, n[tested] - 2)
        return np.asarray(t / np.sqrt(t**2 + n[tested] - 2))

    sizes = np.abs(r)
    figures = np.median(sizes), np.median(reached_by(0.5)), np.mean(sizes > reached_by(0.05))
    return MotionEffect(measure.replace("_", " ").capitalize(), r, *map(float, figures))
