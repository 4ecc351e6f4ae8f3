"""Whether the remedies that the warnings of `compare` name end the false findings.

Real scans get labels by lot, and most of the patients' scans are then spoilt in one way. Flaws of
the design itself are simulated.
"""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt
from scipy.stats import zscore

from connectome_giss import GISS, Comparison, Store, open_store, run_cohort
from pages import Section, table

PERMUTATIONS, ALPHA, KEPT = 199, 0.05, 0.6
PEOPLE, FRAMES, REGIONS = 280, 145, 111
TR, LOW_PASS, COMMON_LOW_PASS = 2.0, 0.05, 0.04
POOL, DRAWN = 500, 80  # Simulated people.
CORRELATION: dict[str, Any] = {"measure": "correlation"}
# For each way to spoil a scan, each remedy's store and its options.
TRIED: dict[tuple[str, str], dict[str, tuple[str, dict[str, Any]]]] = {
    ("short", "60% of the frames"): {
        "None": ("default", {}),
        "`--frames`": ("frames", {}),
        "`--measure correlation`": ("default", CORRELATION),
        "`--reference`": ("reference", {}),
        "`--covariates n_effective`": ("default", {"covariates": ["n_effective"]}),
    },
    ("smooth", "Smoothed in time, which lowers density"): {
        "None": ("default", {}),
        "`--measure correlation`": ("default", CORRELATION),
        "`--reference`": ("reference", {}),
    },
    ("filtered", f"Low-passed at {LOW_PASS} Hz, with `--measure correlation`"): {
        "None": ("default", CORRELATION),
        f"`--low-pass {COMMON_LOW_PASS}` for all": ("band", CORRELATION),
    },
    ("cut", "Twelve regions missing"): {
        "None": ("default", {}),
        '`--where "n_missing == 0"`': ("default", {"where": "n_missing == 0"}),
        "`--measure correlation`": ("default", CORRELATION),
    },
    ("moved", "Simulated motion, with `--measure correlation`"): {
        "None": ("default", CORRELATION),
        "`--covariates mean_fd`": ("default", CORRELATION | {"covariates": ["motion"]}),
    },
}
_BY_AGE = {"by": "group", "moderator": "age"}
# For each flaw of a simulated design, its question and each remedy's further options.
SIMULATED: dict[tuple[str, str], tuple[dict[str, Any], dict[str, dict[str, Any]]]] = {
    ("runs", "A second run, which differs"): (
        {"by": "group"},
        {'`--where "run == 1"`': {"where": "run == 1"}},
    ),
    ("task", "Another task"): ({"by": "group"}, {"`--covariates task`": {"covariates": "task"}}),
    ("dropout", "They decline, and leave after two of four visits"): (
        {"by": "session", "score": True},
        {'`--where "session <= 2"`': {"where": "session <= 2"}},
    ),
    ("slopes", "Group by age: at a site with another slope"): (
        _BY_AGE,
        {"`--covariates site:age`": {"covariates": "site:age"}},
    ),
    ("curve", "Group by age: younger, on a curve that all share"): (
        _BY_AGE,
        {
            "`--covariates age:age`": {"covariates": "age:age"},
            "`--where`, for the ages that all share": {"where": "age > 15 and age < 30"},
        },
    ),
}


def run(data: Path, quick: bool) -> Section:
    count = 4 if quick else 30
    cases = [(*flaw, name, *how) for flaw, own in TRIED.items() for name, how in own.items()]
    with tempfile.TemporaryDirectory() as name:
        motion = _fit(data, folder := Path(name))
        shares = Parallel(n_jobs=-1)(
            delayed(_shares)(folder / store, version, options, motion, count)
            for version, _, _, store, options in cases
        )
        rows = [[case[1], case[2], *own] for case, own in zip(cases, shares, strict=True)]
        for (flaw, words), (question, remedies) in SIMULATED.items():
            store = _simulate(flaw, folder / flaw)
            for remedy, options in {"None": {}, **remedies}.items():
                rows.append([words, remedy, *_simulated_shares(store, question | options, count)])
    return Section(table(["Most patients", "Remedy", f"A finding, of {count}", "Warned"], rows))


def _fit(data: Path, folder: Path) -> pd.Series:
    rng, scans, motion = np.random.default_rng(0), {}, {}
    every = map(np.loadtxt, sorted(data.glob("abide_ho/*.1D.gz")))
    whole = (x for x in every if len(x) >= FRAMES and x.std(axis=0).all())
    people = [zscore(x[:FRAMES]) for x in islice(whole, PEOPLE)]
    frames, loadings = round(KEPT * FRAMES), rng.normal(size=REGIONS)
    for k, series in enumerate(people):
        jolts, moved = rng.normal(size=(len(series), 1)) * loadings, rng.uniform(0.2, 0.6)
        versions = {
            "plain": series,
            "short": series[:frames],
            "smooth": gaussian_filter1d(series, 2.5, axis=0),
            "filtered": sosfiltfilt(butter(5, LOW_PASS, fs=1 / TR, output="sos"), series, axis=0),
            "cut": series * (np.arange(REGIONS) >= 12),
            "moved": series + moved * jolts,
        }
        scans |= {f"sub-{k}_acq-{name}": values for name, values in versions.items()}
        motion[f"sub-{k}_acq-moved"] = moved
    options: dict[str, Any] = {"orientation": "time-by-regions"}
    run_cohort(scans, folder / "default", **options)
    of_two_lengths = {k: x for k, x in scans.items() if k.endswith(("plain", "short"))}
    run_cohort(of_two_lengths, folder / "frames", frames=frames, **options)
    of_two_bands = {k: x for k, x in scans.items() if k.endswith(("plain", "filtered"))}
    run_cohort(of_two_bands, folder / "band", tr=TR, low_pass=COMMON_LOW_PASS, **options)
    reference = open_store(folder / "default").reference(scans="*plain")
    sparser = {k: x for k, x in scans.items() if k.endswith(("plain", "short", "smooth"))}
    run_cohort(sparser, folder / "reference", estimator=GISS(reference=reference), **options)
    return pd.Series(motion).reindex(scans, fill_value=0)


def _shares(
    path: Path, version: str, options: dict[str, Any], motion: pd.Series, count: int
) -> list[str]:
    store = open_store(path)
    people = store.scans["subject"].unique()

    def draw(seed: int) -> Comparison:
        rng = np.random.default_rng(seed)
        is_patient = rng.random(len(people)) < 0.5
        kinds = np.where(is_patient & (rng.random(len(people)) < 0.9), version, "plain")
        ids = [f"sub-{person}_acq-{kind}" for person, kind in zip(people, kinds, strict=True)]
        known = pd.DataFrame({"group": 1.0 * is_patient, "motion": motion[ids]}, ids)
        store.phenotypes = known.reindex(store.phenotypes.index)
        return store.compare("group", scans=ids, permutations=PERMUTATIONS, seed=seed, **options)

    return _tally(map(draw, range(count)))


def _simulate(flaw: str, path: Path) -> Store:
    rng, scans, rows = np.random.default_rng(0), {}, []
    for k in range(POOL):
        is_patient = k % 2
        is_flawed = rng.random() < (0.8 if is_patient else 0.2)
        age = rng.uniform(8, 30) if is_patient and flaw == "curve" else rng.uniform(15, 37)
        own = rng.normal(0, 0.08)
        for name, weight in _links(flaw, is_patient, is_flawed, age):
            series = rng.normal(size=(FRAMES, 8))
            series[:, 1] += (own + weight) * series[:, 0]
            scans[f"sub-{k}{name}"] = series
        rows.append((k, "CP"[is_patient], age, "AB"[is_flawed and flaw == "slopes"]))
    people = pd.DataFrame(rows, columns=["id", "group", "age", "site"])
    run_cohort(scans, path, phenotypes=people, orientation="time-by-regions")
    return open_store(path)


def _links(flaw: str, is_patient: int, is_flawed: bool, age: float) -> Iterator[tuple[str, float]]:
    """The rest of each of a person's scan ids, and how strongly one region drives another in it."""
    if flaw == "runs":
        yield from [("_run-1", 0.0), ("_run-2", 0.6)][: 1 + is_flawed]
    elif flaw == "task":
        yield ("_task-movie", 0.3) if is_flawed else ("_task-rest", 0.0)
    elif flaw == "dropout":
        slope = -0.1 if is_patient else 0.1
        yield from ((f"_ses-{t}", slope * (t - 2)) for t in range(1, 3 if is_flawed else 5))
    elif flaw == "slopes":
        yield "", 0.04 * (age - 26) * is_flawed
    else:
        yield "", 0.5 - 1.2 * np.exp((8 - age) / 8)


def _simulated_shares(store: Store, options: dict[str, Any], count: int) -> list[str]:
    def draw(seed: int) -> Comparison:
        people = [*map(str, np.random.default_rng(seed).choice(POOL, DRAWN, replace=False))]
        asked = CORRELATION | options
        return store.compare(scans=people, permutations=PERMUTATIONS, seed=seed, **asked)

    return _tally(map(draw, range(count)))


def _tally(comparisons: Iterable[Comparison]) -> list[str]:
    """How many have a finding, and how many a warning."""
    logging.getLogger("connectome_giss").setLevel(logging.ERROR)
    outcomes = [(each.table["p_fwe"].min() <= ALPHA, bool(each.warnings)) for each in comparisons]
    return [str(count) for count in np.sum(outcomes, axis=0)]
