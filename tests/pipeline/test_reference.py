"""Making a reference, and fitting on it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks.borrowing import reference_from
from connectome_giss import GISS, Reference, RefusedError, open_store, run_cohort, simulate
from tests.stores import without
from tests.support import run_command, simulated_series, write_cohort, write_scan

LABELS = [f"roi{k}" for k in range(12)]
CHAIN = simulate.band_graph(12, 1)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, client):
    """Twelve people. The first has two scans, and the second lacks a region."""
    scans = {f"sub-person{k % 12}_run-{k // 12}": simulated_series(k) for k in range(13)}
    scans["sub-person1_run-0"][:, 4] = 0
    frames = {name: pd.DataFrame(series, columns=LABELS) for name, series in scans.items()}
    run_cohort(frames, path := tmp_path_factory.mktemp("reference") / "s.zarr", client=client)
    return open_store(path)


@pytest.fixture(scope="module")
def reference(cohort):
    return cohort.reference()


def test_mean_counts_each_person_once_and_the_graph_is_the_true_one(cohort, reference):
    own = [np.corrcoef(simulated_series(k).T) for k in range(13)]
    own[1][4] = own[1][:, 4] = np.nan
    expected = np.nanmean([(own[0] + own[12]) / 2, *own[1:12]], axis=0)
    assert_allclose(reference.correlation, expected, atol=1e-6)
    assert reference.n_people == 12
    assert reference.edges[CHAIN].all()
    assert reference.density <= 0.25
    assert_array_equal(cohort.reference(density=11 / 66).edges, CHAIN)


def test_file_is_plain_data_without_ids(cohort, tmp_path):
    out = tmp_path / "reference"
    result = run_command("reference", cohort.path, "--out", out, "--exclude", "person3")
    assert "11 people" in result.stdout
    with np.load(out, allow_pickle=False) as file:
        assert list(file["regions"]) == LABELS
        assert not any("person" in str(file[name]) for name in file)
    out.write_bytes(out.read_bytes()[:-30])
    with pytest.raises(RefusedError, match=r"reference cannot be read.*damaged"):
        GISS(reference=out).fit(simulated_series(0))


def test_fit_has_the_shared_edges_its_own_q_and_predicts_better(reference):
    series, later = np.split(simulated_series(99, 1040), [40])
    on, alone = GISS(reference=reference).fit(series), GISS().fit(series)
    assert_array_equal(on.edges_, reference.edges)
    assert_array_equal(on.edge_q_, alone.edge_q_)
    assert on.score(later) > alone.score(later)


def test_long_scan_keeps_its_own_weights_and_a_short_one_leans_on_the_reference(reference, rng):
    precision = np.eye(12) - 0.3 * CHAIN
    precision[0, 1] = precision[1, 0] = 0.5  # Against everyone else's sign.
    reference = replace(reference, prior_frames=250.0)
    short, long = (
        GISS(reference=reference).fit(simulate.sample_series(precision, n, rng))
        for n in (15, 40_000)
    )
    assert long.partial_correlation_[0, 1] == pytest.approx(-0.5, abs=0.04)
    assert short.partial_correlation_[0, 1] > 0


def test_regions_are_matched_by_label_and_a_mismatch_is_refused(reference, rng):
    frame, order = pd.DataFrame(simulated_series(99), columns=LABELS), rng.permutation(12)
    fits = [GISS(reference=reference).fit(each) for each in (frame, frame.iloc[:, order])]
    assert_allclose(fits[1].precision_, fits[0].precision_[np.ix_(order, order)], atol=1e-4)
    with pytest.raises(RefusedError, match=r"lacks: other.*lack: roi3"):
        GISS(reference=reference).fit(frame.rename(columns={"roi3": "other"}))
    with pytest.raises(RefusedError, match="12 regions, and the series has 11"):
        GISS(reference=reference).fit(frame.to_numpy()[:, 1:])


def test_region_that_nobody_in_the_reference_has_is_named(reference):
    mean, edges = without(reference.correlation, [4]), reference.edges.copy()
    edges[4] = edges[:, 4] = False
    with pytest.warns(UserWarning, match="no edges: roi4"):
        GISS(reference=replace(reference, correlation=mean, edges=edges)).fit(simulated_series(9))


def test_store_keeps_its_reference_and_takes_no_other(cohort, reference, tmp_path, client):
    write_cohort(tmp_path / "in", 3)
    reference.save(file := tmp_path / "r.npz")
    command = ["run", tmp_path / "in", "--out", tmp_path / "s", "--workers", 1, "--reference", file]
    assert run_command(*command).returncode == 0
    before = open_store(tmp_path / "s").precision("sub-01_timeseries")
    assert_allclose(before, GISS(reference=file).fit(simulated_series(1)).precision_, atol=1e-8)

    cohort.reference(exclude="person0").save(file)
    write_scan(tmp_path / "in", 4, simulated_series(4))
    with pytest.raises(RefusedError, match="reference"):
        run_cohort(tmp_path / "in", tmp_path / "s", GISS(reference=file), client)
    kept = tmp_path / "s" / "_giss" / "reference.npz"
    assert run_cohort(tmp_path / "in", tmp_path / "s", GISS(reference=kept), client).added == 1
    store = open_store(tmp_path / "s")
    assert_array_equal(store.precision("sub-01_timeseries"), before)
    assert store.report(tmp_path / "r.html").read_text().count("a reference of 12 people") == 2


@pytest.mark.exhaustive
def test_reference_of_everyone_keeps_the_false_positive_rate_and_finds_a_difference(
    tmp_path, client
):
    rng, count, draws = np.random.default_rng(0), 40, 100
    scans = {}
    for k in range(count):
        precision = np.eye(12) - 0.3 * CHAIN
        precision[0, 1] = precision[1, 0] = -0.3 - 0.25 * (k % 2)
        scans[f"sub-{k:02d}"] = simulate.sample_series(precision, 100, rng)
    people = pd.DataFrame({f"lot{n}": rng.permutation(count) % 2 for n in range(draws)})
    people = people.assign(participant_id=list(scans), group=np.arange(count) % 2)
    run_cohort(scans, tmp_path / "a", client=client, phenotypes=people)
    everyone = open_store(tmp_path / "a").reference()
    run_cohort(tmp_path / "a", tmp_path / "b", GISS(reference=everyone), client)
    store = open_store(tmp_path / "b")
    best = store.compare("group", permutations=199).table.iloc[0]
    assert (best.name, best["p_fwe"]) == (0, 0.005)
    smallest = [
        store.compare(f"lot{n}", permutations=99).table["p_fwe"].min() for n in range(draws)
    ]
    assert np.sum(np.array(smallest) <= 0.05) <= stats.binom.ppf(0.99, draws, 0.05)


def test_a_run_with_weighted_tests_equals_the_estimator_and_passes_them_on_to_none(
    cohort, reference, run, scans, out, tmp_path
):
    series = pd.DataFrame(simulated_series(5, 40), columns=LABELS).iloc[:, ::-1]
    run({"sub-a": series}, estimator=GISS(fdr=0.1, reference=reference))
    store, fitted = open_store(out), GISS(fdr=0.1, reference=reference).fit(series)
    assert_allclose(store.edge_q("sub-a"), fitted.edge_q_, rtol=1e-6)
    assert_array_equal(store.adjacency("sub-a"), fitted.edge_q_ <= 0.1)
    assert np.median(fitted.edge_q_[CHAIN] / GISS().fit(series).edge_q_[CHAIN]) < 0.5
    assert "tests were weighted" in store.report(tmp_path / "r.html").read_text()
    with pytest.raises(RefusedError, match="reference"):
        run({"sub-a": series}, estimator=GISS(fdr=0.1, reference=replace(reference, counts=None)))
    with pytest.raises(RefusedError, match="weighted by a reference"):
        run(out, tmp_path / "again.zarr")
    with pytest.raises(RefusedError, match="--fdr with --reference needs the time series"):
        run(cohort.path, tmp_path / "again.zarr", estimator=GISS(fdr=0.1, reference=reference))


@pytest.mark.parametrize(("shrinkage", "version"), [(0.0, 1), (1.0, 2)])
def test_a_file_is_of_version_2_only_if_it_shrinks(reference, tmp_path, shrinkage, version):
    made = replace(reference, shrinkage=shrinkage, prior_frames=10.0)
    made.save(path := tmp_path / "r.npz")
    with np.load(path) as file:
        assert json.loads(str(file["header"]))["format_version"] == version
    assert Reference.of(path).digest == made.digest
    saved, plain = (
        np.abs(GISS(reference=on).fit(simulated_series(0, 30)).partial_correlation_).sum()
        for on in (path, replace(made, shrinkage=0.0))
    )
    assert (saved < plain) == bool(shrinkage)


def test_people_who_share_one_graph_outweigh_a_long_scan(rng):
    precision = np.eye(12) - 0.3 * CHAIN
    made = reference_from([simulate.sample_series(precision, 2000, rng) for _ in range(12)])
    assert made.prior_frames > 250
