"""The permutation test of every design and level, in blocks of tests that see the same shuffles."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from connectome_giss.arrays import Floats
from connectome_giss.errors import RefusedError
from connectome_giss.results.comparison.cautions import cautions_of
from connectome_giss.results.comparison.components import Components
from connectome_giss.results.comparison.design import Design
from connectome_giss.results.comparison.effects import INTERVAL, effects_of, ratio
from connectome_giss.results.comparison.levels import Tests
from connectome_giss.results.comparison.null import NullDistribution
from connectome_giss.results.comparison.outcome import Comparison
from connectome_giss.results.comparison.regression import Regression
from connectome_giss.results.spill import spilled
from connectome_giss.solvers.checks import is_number
from connectome_giss.store import StoreReader

# The most values in a block of tests. About eight such arrays are alive at once.
BLOCK_VALUES = 12_000_000
WIDEST_BLOCK = 4000
COMPONENT_THRESHOLD = 3.0


def compare(
    store: StoreReader,
    design: Design,
    tests: Tests,
    permutations: int,
    seed: int,
    threshold: float | None = None,
) -> Comparison:
    _check(tests.level, permutations, seed, threshold)
    components = None
    if tests.level == "components":
        threshold = threshold or COMPONENT_THRESHOLD
        components = Components(design.model, threshold, permutations, len(store.regions))
    null = NullDistribution(permutations, len(tests.names))
    effects, observed = _permute(design, tests, null, components, seed)
    if np.isnan(observed).all():
        raise RefusedError(
            f"No edge in {store.path} varies between enough of these people to be tested. Check "
            "the graphs' density and the missing regions in the report."
        )
    interval = effects.filter(INTERVAL)
    each = tests.names.join(effects.drop(columns=interval.columns))
    each = each.assign(**null.p_values(observed)).join(interval)
    if components:
        table, each["component"] = components.test(each, observed)
    each = each.iloc[np.lexsort((-np.abs(observed), each["p_fwe"]))]
    return Comparison(
        table if components else each,
        design,
        permutations,
        seed,
        tests.counts["impossible"],
        level=tests.level,
        measure=tests.measure.name,
        origin=tests.measure.origin,
        threshold=threshold,
        effects=each,
        warnings=cautions_of(store, design, tests, permutations),
    )


def _check(level: str, permutations: int, seed: int, threshold: float | None) -> None:
    if permutations < 1 or seed < 0:
        raise RefusedError(
            f"permutations must be positive and seed not negative, got {permutations} and {seed}."
        )
    if threshold is not None and not (
        level == "components" and is_number(threshold) and threshold > 0
    ):
        raise RefusedError(
            f"--threshold is a positive t for --level components, got {threshold!r} for {level}."
        )


def _permute(
    design: Design, tests: Tests, null: NullDistribution, components: Components | None, seed: int
) -> tuple[pd.DataFrame, Floats]:
    shape, parts, observed = (len(design.cells), len(tests.names)), [], []
    width = max(1, min(WIDEST_BLOCK // design.model.tested.shape[1], BLOCK_VALUES // shape[0]))
    with spilled(_cell_means(design, tests), shape) as table:
        for first in range(0, shape[1], width):
            values = table.columns(first, first + width).astype(float)
            fit = Regression(values, design.model)
            part, own = effects_of(values, fit, design)
            del values
            parts.append(part)
            observed.append(own)
            if not (tested := np.flatnonzero(~np.isnan(own))).size:
                continue
            for start, batch in design.model.shuffles(null.permutations, seed):
                shuffled = fit.statistics(batch)[:, tested]
                null.add(start, first + tested, shuffled, own[tested])
                if components:
                    components.add(start, first + tested, shuffled)
    return pd.concat(parts, ignore_index=True), np.concatenate(observed)


def _cell_means(design: Design, tests: Tests) -> Iterator[Floats]:
    """Each cell's mean over the scans in which a value is known."""
    values = tests.values(list(chain(*design.scans)))
    for scans in design.scans:
        own = np.array(list(islice(values, len(scans))))
        yield ratio(np.nansum(own, axis=0), np.count_nonzero(~np.isnan(own), axis=0))
    next(values, None)  # Lets a pool of processes finish.
