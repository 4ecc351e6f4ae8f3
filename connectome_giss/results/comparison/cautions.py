"""What could mislead in a comparison that can still be made."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from connectome_giss.results.columns import column_of, is_site
from connectome_giss.results.comparison.design import Design
from connectome_giss.results.comparison.levels import Tests
from connectome_giss.results.comparison.outcome import ALPHA
from connectome_giss.results.comparison.regression import Regression
from connectome_giss.store import StoreReader
from connectome_giss.wording import counted, list_some

LEAST_SPREAD = 0.005  # Of a figure that is not in effect the same for all, as a share of its mean.


def cautions_of(store: StoreReader, design: Design, tests: Tests, permutations: int) -> list[str]:
    found = [*_of_sites(store, design), *_of_blocks(design)]
    if tests.level == "graph" and tests.measure.is_sparse and (p := _follows(design, "density")):
        found.append(
            f"Density differs with {design.by} (p = {p:.2g}), and every graph measure follows "
            "density. Fit again with --density or --reference, or adjust for density."
        )
    if tests.level in ("graph", "networks") and (p := _follows(design, "n_missing")):
        found.append(
            f"The number of missing regions differs with {design.by} (p = {p:.2g}), which moves "
            'these measures. Add --where "n_missing == 0".'
        )
    if 1 / (permutations + 1) > ALPHA:
        found.append(f"{permutations} permutations are too few to reach p = {ALPHA}.")
    return found


def _of_sites(store: StoreReader, design: Design) -> Iterator[str]:
    if design.within:
        return
    blocks = design.cells.explode("scans").set_index("scans")["block"]
    for name in filter(is_site, store.phenotypes.columns):
        site = column_of(store, design.selection.scans, name)
        if name in (design.by, *design.blocked_by) or site.groupby(blocks).nunique().max() < 2:
            continue
        if name in design.adjusted:
            yield f"People were exchanged across {name}, which is valid only if sites vary alike."
        else:
            yield (
                f"The scans come from {site.nunique()} sites, which is not adjusted for, so a "
                f"difference between sites can pass for a finding. Add --covariates {name}."
            )


def _of_blocks(design: Design) -> Iterator[str]:
    counts = design.cells.groupby(["block", "value"]).size()
    blocks = counts.groupby("block")
    if len(idle := blocks.sum()[blocks.size() == 1]):
        yield (
            f"{counted(len(idle), 'block')} with {counted(idle.sum(), 'person', 'people')} cannot "
            f"inform the test, as {design.by} is the same throughout: {list_some(idle.index, 8)}."
        )
    ways = special.gammaln(blocks.sum() + 1).sum() - special.gammaln(counts + 1).sum()
    if ways < np.log(2 / ALPHA):
        yield f"The labels can be arranged in only {np.exp(ways):.0f} ways, so no p can be small."


def _follows(design: Design, figure: str) -> float | None:
    """The p-value of a figure of the scans in this design, if it is significant."""
    known = design.selection.scans[figure].to_dict()
    values = np.array([np.mean([known[scan] for scan in scans]) for scans in design.scans])
    if values.std() <= LEAST_SPREAD * values.mean():
        return None
    fit, tested = Regression(values[:, None], design.model), design.model.tested
    p = stats.f.sf(fit.statistics(tested[:, None]).item() ** 2, tested.shape[1], fit.dof[0])
    return max(float(p), 1e-99) if p < ALPHA else None
