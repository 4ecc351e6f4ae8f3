"""Whatever a lab does between nights, its store holds what a fresh run would give.

What docs/nightly.md says is kept is in the model too: the result of an input that is gone or
broken, phenotypes that a later table lacks, and the results of release 1.0.0 until --redo.
"""

import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

from connectome_giss import GISS, RefusedError, open_store, run_cohort
from tests.support import simulated_series, write_cohort, write_scan

PEOPLE = st.integers(1, 5)
SEEDS = st.integers(10, 14)
BROKEN = None


@cache
def fresh(seed):
    return GISS().fit(simulated_series(seed))


def scan_of(person):
    return f"sub-{person:02d}_timeseries"


class Lab(RuleBasedStateMachine):
    def __init__(self, client, first_store):
        super().__init__()
        self.client, self.folder = client, Path(tempfile.mkdtemp())
        self.scans, self.out = self.folder / "scans", self.folder / "out.zarr"
        write_cohort(self.scans, 3)
        shutil.copytree(first_store, self.out)
        self.files = {person: person for person in (1, 2, 3)}  # The seed of each one's series.
        self.results = dict(self.files)
        self.status = dict.fromkeys(self.files, "done")
        self.of_release_1, self.withdrawn = set(self.files), set()
        self.phenotypes, self.tonight = {}, {}

    def teardown(self):
        shutil.rmtree(self.folder)

    def path(self, person):
        return self.scans / f"{scan_of(person)}.tsv"

    def run(self, **options):
        return run_cohort(self.scans, self.out, client=self.client, **options)

    @rule(person=PEOPLE, seed=SEEDS)
    def add_or_change(self, person, seed):
        write_scan(self.scans, person, simulated_series(seed))
        self.files[person] = seed

    @rule(person=st.integers(2, 5))
    def break_a_file(self, person):
        self.path(person).write_text("roi0\troi1\n1\toops\n")
        self.files[person] = BROKEN

    @rule(person=st.integers(2, 5), to=st.none() | st.integers(2, 5))
    def rename_or_remove(self, person, to):
        if person not in self.files:
            return
        seed = self.files.pop(person)
        if to is None:
            self.path(person).unlink()
        else:
            self.path(person).rename(self.path(to))
            self.files[to] = seed

    @rule()
    def move_the_folder(self):
        self.scans = self.scans.rename(f"{self.scans}x")

    @rule(person=st.integers(2, 5), spelling=st.sampled_from(["{:02d}", "sub-{:02d}"]))
    def withdraw_or_return(self, person, spelling):
        back = person in self.withdrawn
        is_new = not back and person not in self.status
        open_store(self.out).withdraw(spelling.format(person), back, before_first_scan=is_new)
        self.withdrawn ^= {person}
        self.forget(person)

    @rule(person=st.integers(2, 5))
    def drop(self, person):
        if person in self.status:
            open_store(self.out).drop(scan_of(person))
            self.forget(person)

    def forget(self, person):
        self.of_release_1.discard(person)
        for known in (self.results, self.status, self.phenotypes):
            known.pop(person, None)

    @rule(column=st.sampled_from(["age", "score"]), person=PEOPLE, value=st.integers(1, 99))
    def bring_a_table(self, column, person, value):
        self.tonight = {column: {1: 50, person: value}}

    @rule(option=st.sampled_from([{"detrend": True}, {"estimator": GISS(fdr=0.1)}]))
    def change_a_setting(self, option):
        with pytest.raises(RefusedError, match="other settings"):
            self.run(**option)

    @rule(redo=st.sampled_from([False, False, True]), block_size=st.sampled_from([None, None, 7]))
    def night(self, redo, block_size):
        table = pd.DataFrame(self.tonight).rename(index="sub-{:02d}".format)
        people = {"phenotypes": table.rename_axis("participant_id")} if self.tonight else {}
        summary = self.run(redo=redo, block_size=block_size, **people)
        taken = {
            person: seed for person, seed in self.files.items() if person not in self.withdrawn
        }
        for person, seed in taken.items():
            if seed is BROKEN:
                self.status[person] = "stale" if person in self.results else "failed"
                continue
            if redo or (self.results.get(person), self.status.get(person)) != (seed, "done"):
                self.of_release_1.discard(person)
            self.results[person], self.status[person] = seed, "done"
        for column, values in self.tonight.items():
            for person in values.keys() & self.status.keys():
                self.phenotypes.setdefault(person, {})[column] = values[person]
        self.tonight = {}
        assert set(summary.failed) == {
            scan_of(who) for who, seed in taken.items() if seed is BROKEN
        }

    @invariant()
    def the_store_is_as_the_model_says(self):
        store = open_store(self.out)
        assert store.verify().ok
        status = dict(zip(store.scans["scan"], store.scans["status"], strict=True))
        assert status == {scan_of(person): each for person, each in self.status.items()}
        for person, seed in self.results.items():
            scan = scan_of(person)
            np.testing.assert_allclose(store.precision(scan), fresh(seed).precision_, atol=1e-5)
            np.testing.assert_array_equal(store.adjacency(scan), fresh(seed).edges_)
            if person not in self.of_release_1:
                np.testing.assert_allclose(store.edge_q(scan), fresh(seed).edge_q_, rtol=1e-8)
        known = {scan: row.dropna().to_dict() for scan, row in store.phenotypes.iterrows()}
        expected = {scan_of(person): each for person, each in self.phenotypes.items()}
        assert {scan: each for scan, each in known.items() if each} == expected


def test_any_sequence_of_nights(client, release_1, tmp_path):
    write_cohort(tmp_path / "scans", 3)
    done = release_1("run", tmp_path / "scans", "--out", tmp_path / "first.zarr", "--workers", 1)
    assert done.returncode == 0, done.stderr
    shutil.rmtree(tmp_path / "scans")
    run_state_machine_as_test(
        lambda: Lab(client, tmp_path / "first.zarr"),
        settings=settings(max_examples=12, stateful_step_count=30, phases=[Phase.generate]),
    )
