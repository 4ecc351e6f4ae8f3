"""The columns that describe each test's effect."""

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.results.comparison.design import SMALLEST_GROUP, Design
from connectome_giss.results.comparison.regression import Regression

INTERVAL = ["ci_low", "ci_high"]


def effects_of(values: Floats, fit: Regression, design: Design) -> tuple[pd.DataFrame, Floats]:
    """A row for each test, and its t or the root of its F, which is NaN if it cannot be tested."""
    (statistic,) = fit.statistics(design.model.tested[:, None])
    known, groups = ~np.isnan(values), design.groups or ()
    n = known.sum(axis=0)
    columns = {"n": n, "frequency": ratio((np.abs(values) > 0).sum(axis=0), n)}
    if design.within:
        columns["n"] = (pd.DataFrame(known).groupby(design.model.blocks).sum() > 1).sum().to_numpy()
    for place, name in enumerate(("first", "second") if len(groups) == 2 else groups):
        members = (design.cells["value"] == place).to_numpy()
        size = known[members].sum(axis=0)
        columns[f"mean_{name}"] = ratio(np.nansum(values[members], axis=0), size)
        statistic[size < SMALLEST_GROUP] = np.nan
    q, dof = design.model.tested.shape[1], np.maximum(fit.dof, 1)
    whole = np.sqrt(q * statistic**2 + dof)
    partial_r = np.sqrt(q) * statistic / whole
    if design.statistic == "F":
        return pd.DataFrame(columns | {"partial_r": partial_r, "F": statistic**2}), statistic
    effect, margin = (np.where(np.isnan(statistic), np.nan, each) for each in fit.slopes())
    columns["effect"] = effect
    if groups:
        # Within people the unit is the deviation of a difference, which is that of two values.
        columns["cohens_d"] = ratio(effect, fit.spread / whole * np.sqrt(1 + design.within))
    columns |= {"partial_r": partial_r, "t": statistic}
    columns |= dict(zip(INTERVAL, (effect - margin, effect + margin), strict=True))
    return pd.DataFrame(columns), statistic


def ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)
