"""What could mislead in a comparison that can still be made. It is sought in the data.

A thing is named only if it goes with the tested effect beyond chance, and can bias this measure.
The levels below are set so that fewer than one sound design in ten gets a warning.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from connectome_giss.arrays import Ints
from connectome_giss.notes import JOINED_RUNS
from connectome_giss.store import StoreReader
from connectome_giss.store.reader import notes_of, redo_advice_for
from connectome_giss.store.schema import IDENTITY_COLUMNS
from connectome_giss.study.columns import column_of, is_numeric, is_site, motion_columns, texts_of
from connectome_giss.study.comparison.associations import (
    SomeTests,
    p_of_columns,
    p_with_effect,
    p_with_factor,
    share_explained,
)
from connectome_giss.study.comparison.design import TIMES, Design, subgroups
from connectome_giss.study.comparison.outcome import ALPHA
from connectome_giss.study.comparison.regression import Model, indicator, less_means
from connectome_giss.study.comparison.terms import OCCASIONS
from connectome_giss.study.options import LEVELS, MEASURES, ComparisonOptions
from connectome_giss.study.relatives import (
    FEWEST_FAMILIES,
    at_any_visit,
    could_be_families,
    warning_of_namesakes,
    warning_of_relatives,
)
from connectome_giss.wording import list_some

FIGURE_LEVEL, GROUPING_LEVEL, BEARING_LEVEL = 0.01, 0.03, 0.01
FOLLOW_UP_LEVEL, PRODUCT_LEVEL, QUANTITY_LEVEL = 0.05, 0.02, 0.005
LEAST_SHARE, CLOSE_SHARE = (
    0.03,
    0.15,
)  # Of the tested column's variance, that another column explains.
LEAST_SHIFT = 0.04  # Of the frames or the density, as a share of their mean.
LEAST_SHIFT_OF_SPECTRUM = 0.25  # Smaller ones come with real differences in connectivity.
WEAK_LEVEL, EXPLAINING_LEVEL = 0.1, 0.02
MOST_CATEGORIES = 60
LEAST_KNOWN = 0.8  # Numbers with more gaps are of a test that only some people took.
_CODE_NAME = re.compile(r"site|scanner|cent(?:er|re)|(?<![a-z])(?:code|id)(?![a-z])", re.I)
# Values follow these in no straight line, so adjusting for them mends nothing.
_NO_REMEDY = ("n_timepoints", "n_effective", "degrees_of_freedom", "density", "n_missing")
_EQUAL_FRAMES = "Fit again with --frames"


def cautions_of(
    store: StoreReader, tests: SomeTests, options: ComparisonOptions, has_finding: bool
) -> list[str]:
    design = tests.design
    search = _Search(store, design, options, tests, has_finding)
    found = redo_advice_for(store, design.selection.scans.index)
    found += [*search.of_figures()] or search.of_each_factor()
    found += [*search.of_tasks(), *search.of_names(), *search.of_columns()]
    found += [*search.of_follow_up(), *_of_counts(design)]
    if has_finding and not found:
        found += search.of_the_finding()
    if 1 / (options.permutations + 1) > ALPHA:
        found.append(f"{options.permutations} permutations are too few to reach p = {ALPHA}.")
    return found


@dataclass(frozen=True)
class _Search:
    store: StoreReader
    design: Design
    options: ComparisonOptions
    tests: SomeTests
    has_finding: bool
    suspects: list[pd.Series] = field(default_factory=list)  # What `of_columns` looked at.

    @cached_property
    def _scans(self) -> pd.DataFrame:
        return self.design.selection.scans

    @cached_property
    def _person(self) -> Ints:
        """Whose each scan is."""
        return self.design.people[self.design.cell.to_numpy()]

    @cached_property
    def _motion(self) -> list[pd.Series]:
        return motion_columns(self.store, self._scans)

    @cached_property
    def _motion_left(self) -> list[pd.Series]:
        """None of it, once the model has one such column."""
        return [] if any(map(self._is_in_model, self._motion)) else self._motion

    @property
    def _follows_length(self) -> bool:
        return MEASURES[self.options.measure].is_joint or LEVELS[self.options.level].in_own_units

    def of_figures(self) -> Iterator[str]:
        design, scans, level = self.design, self._scans, LEVELS[self.options.level]
        measure = MEASURES[self.options.measure]
        frames = scans["n_timepoints"].rename("Scan length, in frames,")
        if said := self._follows_length and self._differs(frames, LEAST_SHIFT):
            yield (
                f"{said} Shorter scans give sparser and more shrunken values, and adjusting for "
                f"length does not undo that. {_EQUAL_FRAMES} {frames.min()}, or use --measure "
                "correlation."
            )
        elif measure.is_sparse and (said := self._density_differs()):
            yield (
                f"{said} Every sparse weight and graph measure follows density. If that is not "
                "the effect you seek, fit again with --reference."
            )
        share = (scans["n_effective"] / scans["n_timepoints"]).rename(
            "The share of effective frames"
        )
        if said := self._differs(share, LEAST_SHIFT_OF_SPECTRUM):
            yield (
                f"{said} The series are smoother on one side, as with another TR or filter, and "
                "connectivity depends on the frequencies. Clean all scans to one band."
            )
        # A mean over the scans that have a region may be of other occasions than the rest.
        is_averaged = len(scans) > len(design.cells)
        follows_missing = self._follows_length or level.follows_missing_regions
        if (follows_missing or is_averaged) and scans["n_missing"].any():
            count = scans["n_missing"].rename("The number of missing regions")
            if said := self._differs(count) or self._which_regions_differ():
                why = "the other regions' values change"
                why = why if follows_missing else "its mean is over other scans of the person"
                other = "" if is_averaged else ", or test the edges of --measure correlation"
                yield f'{said} Without a region, {why}. Add --where "n_missing == 0"{other}.'
        if self._motion_left:
            motion = max(self._motion_left, key=pd.Series.count)
            name = str(motion.name)
            if said := self._differs(motion.rename(f"Motion ({name})"), model=design.model):
                yield f"{said} Motion changes connectivity. Add --covariates {name}."
        runs = self._runs().rename("The number of runs or sessions that were pooled")
        if said := self._differs(runs, per_cell="sum"):
            yield (
                f"{said} Later ones may differ from earlier ones, and more of them vary less. "
                "Choose the same ones of everyone, with --where on run or session."
            )
        if "n_effective" in design.terms and (said := self._differs(scans["n_effective"])):
            yield (
                f"{said} It follows each person's connectivity too, so adjusting for n_effective "
                f"makes false findings. Drop it. {_EQUAL_FRAMES} if the scans differ in length."
            )

    def of_each_factor(self) -> Iterator[str]:
        """A real effect of one factor looks smaller where values are shrunk, as by the other."""
        design, scans = self.design, self._scans
        if not (design.factors[1:] and self._follows_length and self.has_finding):
            return
        frames = scans["n_timepoints"]
        figures = {}
        if self._lacking.nunique() > 1:
            whole = 'Add --where "n_missing == 0"'
            figures["Which regions are missing"] = design.by_cell(self._lacking), whole
        if frames.std() > LEAST_SHIFT / 2 * frames.mean():
            figures["Scan length"] = design.by_cell(frames), f"{_EQUAL_FRAMES} {frames.min()}"
        for name, (values, remedy) in figures.items():
            for factor, other in (design.factors, design.factors[::-1]):
                if (p := p_with_factor(design, factor, values)) <= FIGURE_LEVEL:
                    yield (
                        f"{name} differs with {factor.name} (p = {p:.2g}). That changes how large "
                        f"a real effect of {other.name} looks, which can pass for an interaction. "
                        f"{remedy}, or use the edges of --measure correlation."
                    )

    def of_tasks(self) -> Iterator[str]:
        tasks, design = self._scans["task"].replace("", "(not named)"), self.design
        if tasks.nunique() < 2 or "task" in (factor.name for factor in design.factors):
            return
        listed = list_some(sorted(set(tasks)), 6)
        advice = "Choose one with --where \"task == 'NAME'\""
        if tasks.groupby(design.cell).nunique().max() > 1:
            yield (
                f"A person's scans of different tasks ({listed}) were averaged. {advice}, or "
                "compare them with --by task or --moderator task."
            )
        elif (
            "task" not in design.adjusted
            and p_of_columns(self.design, [tasks])[0] <= GROUPING_LEVEL
        ):
            remedy = f"{advice}, or add --covariates task."
            yield f"The task ({listed}) differs with {design.effect}. {remedy}"

    def of_names(self) -> Iterator[str]:
        design = self.design
        ids = list(design.cells["person"].groupby(design.people).first())
        if not design.families and (
            said := warning_of_namesakes(ids, lambda own: self.tests.likeness(own[design.people]))
        ):
            yield said

    def of_follow_up(self) -> Iterator[str]:
        """People with more occasions weigh more, which matters if their effects differ."""
        design, people = self.design, self.design.people
        if not design.within or design.n_people < 2 * FEWEST_FAMILIES:
            return
        role = "value" if design.factors[0].within else "moderator"
        steps = less_means(design.cells[[role]].to_numpy(float), people)
        weights = indicator(people) @ steps**2
        if np.ptp(np.bincount(people)) == 0 or weights.std() < LEAST_SHIFT * weights.mean():
            return
        if (p := self.tests.p_of_own_slopes(steps, weights)) <= FOLLOW_UP_LEVEL:
            yield (
                f"People who were followed for longer change differently (p = {p:.2g}), and weigh "
                "more. So the effect is not the mean over people. Choose the occasions that "
                "nearly everyone has, with --where."
            )

    def of_columns(self) -> Iterator[str]:
        design, groupings, quantities = self.design, {}, []
        tested = [factor.name for factor in design.factors]
        skipped = (design.families, *design.block_columns)
        known = self.store.phenotypes.drop(columns=[*IDENTITY_COLUMNS], errors="ignore")
        known = known.loc[design.cell.index].join(self._scans[["session", "run"]])
        person, n_people = self._person, design.n_people
        for key, column in known.items():
            codes, values = pd.factorize(column.to_numpy())
            name, is_whole = str(key), not (is_numeric(column) and (values % 1).any())
            # Blank text is a category too, as where only one site was noted.
            n_values = len(values) + (not is_numeric(column) and (codes < 0).any())
            if not len(values) and not design.families and name in self.store.phenotypes:
                own = at_any_visit(self.store, name, self._scans)[design.cell.index]
                sizes = own.groupby(person).first().value_counts().to_numpy()
                yield from filter(None, [self._of_relatives(own, sizes)])
            if name in skipped or n_values < 2:
                continue
            # How many people have each value.
            sizes = np.bincount(np.unique((codes * n_people + person)[codes >= 0]) // n_people)
            is_linear = any(x.name == name and not x.groups for x in design.factors) or (
                name in design.terms and is_numeric(design.terms[name])
            )
            are_few = len(sizes) <= min(MOST_CATEGORIES, n_people / 3)
            if (
                design.compares_changes
                and is_numeric(column)
                and name not in (*tested, *design.terms)
            ):
                quantities += self._as_of_the_person(column)
            if is_linear and are_few and is_whole:
                if not (self.options.score and name == design.by):
                    yield from self._of_codes(texts_of(column))
            elif name in (*tested, *design.terms):
                continue
            elif is_whole and not design.families and (said := self._of_relatives(column, sizes)):
                yield said
            elif is_numeric(column) and np.mean(codes >= 0) < LEAST_KNOWN:
                continue
            elif are_few:
                groupings[name] = pd.Series(codes, column.index, dtype=object)
            elif is_numeric(column) and np.isfinite(values).all():
                quantities.append(column.fillna(column.mean()))
        self.suspects.extend([*(x.rename(name) for name, x in groupings.items()), *quantities])
        yield from self._of_groupings(groupings)
        yield from self._of_quantities(quantities)
        if len(design.factors) > 1:
            yield from self._of_products(groupings)

    def _as_of_the_person(self, column: pd.Series) -> list[pd.Series]:
        """Age at each scan, or at the first alone, is also how old a person is."""
        mean = column.groupby(self._person).transform("mean")
        is_new = mean.count() >= LEAST_KNOWN * len(mean) and not np.allclose(mean, column)
        return [mean.fillna(mean.mean())] if is_new and np.isfinite(mean.mean()) else []

    def of_the_finding(self) -> Iterator[str]:
        """Weaker signs count where they point at the very thing that was found."""
        design = self.design
        columns = [*self.suspects, *(each.fillna(each.mean()) for each in self._motion_left)]
        found = []
        for column, p in zip(columns, p_of_columns(design, columns), strict=True):
            if p > WEAK_LEVEL:
                continue
            values = design.as_nuisance(column)
            bearing, adjusted = (
                self.tests.p_of_explaining(values),
                self.tests.p_once_adjusted(values),
            )
            # A number that follows the effect closely leaves too little to show its own bearing.
            may_hide = is_numeric(column) and p <= QUANTITY_LEVEL and adjusted > BEARING_LEVEL
            if bearing <= EXPLAINING_LEVEL or may_hide:
                found.append((bearing, p, adjusted, str(column.name), is_numeric(column)))
        for _, p, adjusted, name, is_number in sorted(found)[:1]:
            codes = f" --categorical {name}" if not is_number and self._are_codes(name) else ""
            yield (
                f"{name} may explain the strongest finding. It goes with {design.effect} (p = "
                f"{p:.2g}), and adjusted for it, that test's uncorrected p is {adjusted:.2g}. Add "
                f"--covariates {name}{codes}, unless it is a result of {design.effect}."
            )

    def _of_products(self, groupings: dict[str, pd.Series]) -> Iterator[str]:
        """An interaction's own confounds: a curve, or another interaction (Keller, 2014)."""
        design, found = self.design, []
        products = [(x.name, x.name) for x in design.factors if not x.groups]
        if not design.compares_changes:  # There the model has the covariates' own changes.
            others = dict.fromkeys([*design.adjusted, *groupings])
            products += [(other, x.name) for other in others for x in design.factors]
        for first, second in products:
            values = design.product_of((first, second), groupings)
            share, is_stray = share_explained(design.model, values), first in groupings
            # A subtype of the groups explains all of it, and is no confound.
            if share < LEAST_SHARE or (share > 0.999 and is_stray and not is_site(first)):
                continue
            p = p_with_effect(design, [values], by_flips=True)[0]
            if p <= (FIGURE_LEVEL / 2 if is_stray else PRODUCT_LEVEL) and (
                self.has_finding or (self.tests.p_of_bearing(values) or 1) <= BEARING_LEVEL
            ):
                found.append((share, p, first, second))
        if not found:
            return
        share, p, first, second = max(found)
        remedy = "Add --covariates " + ",".join(TIMES.join(each[2:]) for each in found)
        for name in dict.fromkeys(each[2] for each in found if each[2] in groupings):
            remedy += f" --categorical {name}" if self._are_codes(name) else ""
        if first == second:
            remedy += f", or keep to the range of {first} that all share, with --where"
        yield (
            f"{f'A curve in {first}' if first == second else f'{first} by {second}'} goes with "
            f"{design.effect}: it accounts for {share:.0%} of it (p = {p:.2g}), and can pass for a "
            f"finding. {'No adjustment can tell them apart' if share > 0.999 else remedy}."
        )

    def _are_codes(self, name: str) -> bool:
        return is_numeric(column_of(self.store, self._scans, name))

    def _of_groupings(self, columns: dict[str, pd.Series]) -> Iterator[str]:
        effect, found = self.design.effect, []
        for (name, column), p in zip(
            columns.items(), p_of_columns(self.design, [*columns.values()]), strict=True
        ):
            if p > GROUPING_LEVEL:
                continue
            values = self.design.as_nuisance(column)
            bearing, share = (
                self.tests.p_of_bearing(values),
                share_explained(self.design.model, values),
            )
            # A column that follows the effect closely leaves too little to show its own bearing.
            may_hide = self.has_finding and share >= CLOSE_SHARE and p <= FIGURE_LEVEL / 2
            if bearing is None:
                # Tables often name a visit twice.
                is_a_visit = self.design.within and {name, self.design.by} & {*OCCASIONS}
                if share > 0.999 and (is_site(name) or not is_a_visit):
                    yield (
                        f"{name} splits people just as {effect} does. Unless it is {effect} under "
                        "another name, their effects cannot be told apart."
                    )
            elif bearing <= BEARING_LEVEL or is_site(name) or may_hide:
                found.append((-share, p, bearing, name))
        for share, p, bearing, name in sorted(found)[:1]:
            others = [other for *_, other in sorted(found)[1:]]
            remedy = f"Add --covariates {name}"
            remedy += f" --categorical {name}" if self._are_codes(name) else ""
            remedy += f", unless it is a subtype or a result of {effect}"
            if share < -0.99:
                remedy = f"Unless they are subtypes of {effect}, no adjustment can tell them apart"
            why = f"The connections differ by {name} too (p = {bearing:.2g}), which"
            yield (
                f"{name} goes with {effect}: its {columns[name].nunique()} categories account for "
                f"{-share:.0%} of it (p = {p:.2g}). "
                f"{why if bearing <= ALPHA else 'Any effect of theirs'} can pass for a finding. "
                f"{remedy}." + (f" The same holds for {list_some(others, 6)}." if others else "")
            )

    def _of_quantities(self, columns: list[pd.Series]) -> Iterator[str]:
        """Whatever a number is called, it confounds if it goes with the effect and the values."""
        design, judged = self.design, max(self._motion, key=pd.Series.count, default=None)
        columns = [each for each in columns if judged is None or each.name != judged.name]
        found = [
            (p, bearing, str(column.name))
            for column, p in zip(columns, p_of_columns(design, columns), strict=True)
            if p <= QUANTITY_LEVEL
            and (bearing := self.tests.p_of_bearing(design.as_nuisance(column)) or 1)
            <= BEARING_LEVEL
        ]
        for p, bearing, name in sorted(found)[:1]:
            others = sorted({other for *_, other in found} - {name})
            yield (
                f"{name} goes with {design.effect} (p = {p:.2g}), and the connections follow it "
                f"too (p = {bearing:.2g}), which can pass for a finding. Add --covariates {name}, "
                f"unless it is a result of {design.effect}."
                + (f" The same holds for {list_some(others, 6)}." if others else "")
            )

    def _of_codes(self, column: pd.Series) -> Iterator[str]:
        name = str(column.name)
        bearing = self.tests.p_of_bearing(self.design.as_nuisance(column))
        if (bearing is not None and bearing <= BEARING_LEVEL) or _CODE_NAME.search(name):
            shown = (
                f", but the connections follow them in no straight line (p = {bearing:.2g})"
                if bearing and bearing <= BEARING_LEVEL
                else ""
            )
            yield (
                f"The {column.nunique()} whole numbers of {name} were taken as a quantity{shown}. "
                f"If they are codes for categories, add --categorical {name}."
            )

    def _of_relatives(self, column: pd.Series, sizes: Ints) -> str:
        if not could_be_families(str(column.name), sizes):
            return ""
        own = column.groupby(self._person).transform("first")
        labels = pd.factorize(own.groupby(self.design.cell).first())[0]
        return warning_of_relatives(str(column.name), sizes, *self.tests.likeness(labels))

    def _differs(
        self,
        figure: pd.Series,
        least_shift: float = 0,
        model: Model | None = None,
        per_cell: str = "mean",
    ) -> str:
        """A sentence with the figures, if a figure of the scans goes with the effect."""
        design, model = self.design, model or self._without_figures
        if per_cell == "sum":
            figure = figure.groupby(design.cell).transform("sum")
        by_cell, values = design.by_cell(figure)[:, 0], design.as_nuisance(figure)
        if np.count_nonzero(~np.isnan(by_cell)) < 4 or np.nanstd(by_cell) <= 1e-9 * np.nanmean(
            by_cell
        ):
            return ""
        # Twice the deviation of what the effect explains: for two equal groups, their difference.
        along = np.linalg.qr(model.own)[0].T @ np.nan_to_num(values - np.nanmean(values, axis=0))
        if 2 * np.linalg.norm(along) / np.sqrt(len(by_cell)) < least_shift * np.nanmean(by_cell):
            return ""
        if (p := p_with_effect(design, [values], model)[0]) > FIGURE_LEVEL:
            return ""
        means = [
            f"{np.nanmean(by_cell[members]):.3g} in {' and '.join(label)}"
            for label, members in subgroups(design.cells, design.factors).items()
            if not np.isnan(by_cell[members]).all()
        ]
        if not means:
            is_low = (design.cells["value"] <= design.cells["value"].median()).to_numpy()
            halves = {"lower": by_cell[is_low], "higher": by_cell[~is_low]}
            means = [
                f"{np.nanmean(x):.3g} at {half} {design.by}" for half, x in halves.items() if x.size
            ]
        return f"{figure.name} differs with {design.effect}: {list_some(means, 6)} (p = {p:.2g})."

    def _density_differs(self) -> str:
        """It biases weights only where the cohort's common pattern is weaker on one side."""
        said = self._differs(self._scans["density"].rename("Density"), LEAST_SHIFT)
        if not said or LEVELS[self.options.level].in_own_units:
            return said
        values = np.nan_to_num(self.tests.sampled)
        others = values.sum(axis=0) - (indicator(self.design.people) @ values)[self.design.people]
        strength = np.einsum("ij,ij->i", values, others)[:, None]
        p = p_with_effect(self.design, [strength], self._without_figures)[0]
        return said if p <= ALPHA else ""

    def _which_regions_differ(self) -> str:
        (p,) = p_of_columns(self.design, [self._lacking], self._without_figures)
        said = f"Which regions are missing differs with {self.design.effect} (p = {p:.2g})."
        return said if p <= FIGURE_LEVEL / 2 else ""

    @cached_property
    def _lacking(self) -> pd.Series:
        """Each scan's missing regions, with the rare sets as one."""
        missing = self._scans["missing_regions"]
        return missing.where(missing.isin(missing.value_counts().index[:MOST_CATEGORIES]), "other")

    @cached_property
    def _without_figures(self) -> Model:
        terms = self.design.terms
        return self.design.model_with(terms[name] for name in terms if name not in _NO_REMEDY)

    def _is_in_model(self, figure: pd.Series) -> bool:
        return figure.name in (*self.design.terms, *(factor.name for factor in self.design.factors))

    def _runs(self) -> pd.Series:
        def count(scan: str) -> int:
            joined = JOINED_RUNS.among(notes_of(self.store, scan))
            return int(joined.values["runs"]) if joined else 1

        return self._scans.index.to_series().map(count)


def _of_counts(design: Design) -> Iterator[str]:
    """Where too few draws differ for any p to be small."""
    exchange, own = design.exchange, design.model.own
    n_units = np.count_nonzero(np.bincount(exchange.units, (own**2).sum(axis=1)) > 1e-12)
    ways = n_units * np.log(2)
    if not design.within and not design.families and len(design.factors) == 1:
        counts = design.cells.groupby([exchange.strata, "value"]).size()
        totals = counts.groupby(level=0).sum()
        ways = min(ways, special.gammaln(totals + 1).sum() - special.gammaln(counts + 1).sum())
    if ways < np.log(2 / ALPHA):
        yield f"The labels can be arranged in only {np.exp(ways):.0f} ways, so no p can be small."
