import json
import pickle
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from benchmarks.orientation import shared_cohorts, simulated_cohorts, verdicts
from connectome_giss.inputs.regions.layout import Layout
from tests.inputs.helpers import NAMES, Cohort, band_limited, noise, read, refusal, write


def save_all(folder, arrays):
    for number, array in enumerate(arrays):
        np.save(folder / f"sub-{number:02d}.npy", array)
    return folder


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "cohort",
    [
        [band_limited(n=80, p=12)],
        [band_limited(n=60, p=200)],
        [band_limited(n=60, p=60)],
        [noise(n=40, p=100) + 50 * noise(1, n=1, p=100)],
        [noise(n=40, p=100) - noise(n=40, p=100).mean(axis=0)],
        [lfilter([1], [1, -0.7], noise(n=150, p=20), axis=0)],
        [noise(n=40), noise(n=55)],
        [noise(n=n, p=100) for n in (40, 55, 70)],
    ],
)
def test_the_orientation_follows_the_evidence(tmp_path, cohort, transposed):
    save_all(tmp_path, [series.T if transposed else series for series in cohort])
    assert_array_equal(read(tmp_path), cohort[0])
    assert Cohort(tmp_path).layout.evidence.startswith("Rows are regions") == transposed


@pytest.mark.parametrize(
    "cohort",
    [
        [noise(k, 200, 20) for k in range(3)],
        # Fast, unfiltered scans whose neighbouring regions are more alike than their frames.
        [lfilter([1], [1, -0.9], noise(k, 300, 60), axis=1) for k in range(3)],
        [noise(0, 100, 20), noise(1, 100, 20), noise(2, 100, 19)],
    ],
)
def test_weak_evidence_is_refused_and_the_flag_settles_it(tmp_path, cohort):
    assert "--orientation" in refusal(save_all(tmp_path, cohort))
    assert_array_equal(read(tmp_path, orientation="time-by-regions"), cohort[0])


def test_a_scan_that_lost_a_column_does_not_turn_the_cohort(tmp_path):
    cohort = Cohort(save_all(tmp_path, [band_limited(0), band_limited(1), band_limited(2, p=11)]))
    assert_array_equal(cohort.load(0).values, band_limited(0))
    assert "11 regions where the cohort has 12" in cohort.failure(2)


def test_a_scan_is_turned_only_if_its_signals_agree(tmp_path):
    odd = [band_limited(5, p=30).T, band_limited(6, n=30, p=50)]
    cohort = Cohort(save_all(tmp_path, [*(band_limited(k, p=30) for k in range(5)), *odd]))
    assert_array_equal(cohort.load(5).values, odd[0].T)
    assert "50 regions where the cohort has 30" in cohort.failure(6)


def test_headerless_pipeline_output_is_time_by_regions(tmp_path):
    name = "sub-01_task-rest_feature-corr_atlas-Schaefer_timeseries.tsv"
    assert_array_equal(read(write(tmp_path / name, noise(p=40))), noise(p=40))


def test_regions_are_matched_by_label_in_any_order_and_spelling(tmp_path):
    codes, order = np.array([2001, 2002, 2101, 2102, 2111, 2112]), [5, 3, 0, 1, 2, 4]
    write(tmp_path / "sub-1.tsv", noise()[:, 1:], [f"Mean_{code}  " for code in codes[1:]])
    write(tmp_path / "sub-2.tsv", noise(), [f"Mean_{code}" for code in codes])
    write(tmp_path / "sub-3.tsv", noise()[:, order], [f"#{code}" for code in codes[order]])
    write(tmp_path / "sub-4.tsv", noise()[:, order], [f"{code}" for code in codes[order]])
    write(tmp_path / "sub-5.tsv", noise(), NAMES)
    cohort = Cohort(tmp_path)
    assert cohort.layout.regions == tuple(f"Mean_{code}" for code in codes)
    assert_array_equal(cohort.load(0).values, np.where(codes == 2001, np.nan, noise()))
    for index in (1, 2, 3):
        assert_array_equal(cohort.load(index).values, noise())
    assert "another atlas" in cohort.failure(4)


def test_the_regions_are_the_union_when_every_scan_lost_one(tmp_path):
    for lost in (1, 4):
        labels = [name for name in NAMES if name != NAMES[lost]]
        write(tmp_path / f"sub-{lost}.tsv", np.delete(noise(), lost, axis=1), labels)
    assert Cohort(tmp_path).layout.regions == NAMES


def test_a_smaller_numbered_atlas_is_not_taken_for_dropped_columns(tmp_path):
    path = write(tmp_path / "a.1D", noise(p=160), [f"#{j}" for j in range(1, 161)])
    known = Layout(tuple(f"#{j}" for j in range(1, 201)))
    assert "another atlas" in Cohort(path, known).failure()


def test_positional_headers_must_have_the_cohorts_count(tmp_path):
    def save(number, columns):
        write(tmp_path / f"sub-{number}.tsv", band_limited()[:, columns], list(map(str, columns)))

    for number in (1, 2, 3):
        save(number, list(range(12)))
    save(4, list(range(11)))
    save(5, [3, 0, 1, 2, *range(4, 12)])
    cohort = Cohort(tmp_path)
    assert cohort.layout.regions == tuple(map(str, range(1, 13)))
    assert "11 regions where the cohort has 12" in cohort.failure(3)
    assert_array_equal(cohort.load(4).values, band_limited())


def test_a_stored_layout_keeps_its_regions_and_orientation(tmp_path):
    first = Cohort(write(tmp_path / "sub-1_atlas-A.tsv", band_limited().T)).layout
    stored = Layout.from_json(list(first.regions), json.loads(json.dumps(first.to_json())))
    assert stored == first
    later = Cohort(write(tmp_path / "sub-2_atlas-A.tsv", noise(p=12).T), stored)
    assert_array_equal(pickle.loads(pickle.dumps(later)).load().values, noise(p=12))
    other = Cohort(write(tmp_path / "sub-3_atlas-B.tsv", noise(p=12).T), stored)
    assert "the atlas B" in other.failure()


def test_one_readable_scan_among_many_broken_ones_is_enough(tmp_path):
    for number in range(40):
        write(tmp_path / f"sub-{number:02d}.tsv")
    assert "No scan can be read" in refusal(tmp_path)
    write(tmp_path / "sub-17.tsv", noise(), NAMES)
    assert Cohort(tmp_path).layout.regions == NAMES


def test_a_region_that_few_scans_of_a_large_cohort_have_is_kept(tmp_path):
    common = [0, 1, 3, 4, 5]
    for subject in range(100):
        write(tmp_path / f"sub-{subject:02}.tsv", noise()[:, common], [NAMES[j] for j in common])
    write(tmp_path / "sub-50.tsv", noise(), NAMES)
    write(tmp_path / "sub-51.tsv", noise()[:, common], ["Insla_L", NAMES[1], *NAMES[3:]])
    write(tmp_path / "sub-52.tsv")
    cohort = Cohort(tmp_path)
    assert cohort.layout.regions == NAMES
    assert np.array_equal(cohort.load(50).values, noise())
    assert np.isnan(cohort.load(0).values[:, 2]).all()
    assert "Insla_L" in cohort.failure(51)


@pytest.mark.parametrize("shape", [(5000, 5), (200, 5), (200, 20), (60, 200)])
@pytest.mark.parametrize("level", [0, 1000])
def test_a_strong_shared_signal_is_not_taken_for_baselines(shape, level):
    cohort = [noise(k, *shape) + 8 * noise(9 + k, shape[0], 1) + level for k in range(3)]
    assert verdicts(cohort)["wrong"] == verdicts(cohort[:1])["wrong"] == 0
    assert verdicts(cohort)["right"] == (2 if shape[1] == 5 else 0)


def test_one_very_long_narrow_scan_is_clear_and_one_cut_short_is_not():
    assert verdicts([noise(n=5000, p=5)]) == {"right": 2}
    assert verdicts([noise(n=5, p=400)]) == {"asks": 2}


def test_a_pattern_that_recurs_across_scans_shows_the_regions():
    mixing = np.eye(30) + 0.3 * noise(9, 30, 30)
    assert verdicts([noise(k, 100, 30) @ mixing for k in range(4)]) == {"right": 2}


def test_no_simulated_cohort_is_turned_the_wrong_way():
    counts = sum((verdicts(cohort) for _, cohort in simulated_cohorts(2, people=2)), Counter())
    assert counts["wrong"] == 0
    assert counts["right"] > 5 * counts["asks"]


@pytest.mark.exhaustive
def test_every_real_cohort_is_settled_either_way(shared_data):
    for name, cohort in shared_cohorts(shared_data):
        assert verdicts(cohort[:24]) == {"right": 2}, name
        assert not any(verdicts([scan])["wrong"] for scan in cohort), name


def test_a_failure_that_the_other_orientation_explains_says_so(tmp_path):
    path = write(tmp_path / "a.tsv", band_limited(p=5))
    assert "--orientation time-by-regions" in refusal(path, orientation="regions-by-time")
    path = write(tmp_path / "sub-1.tsv", band_limited(p=12))
    write(tmp_path / "sub-1_motion.txt", noise(n=80, p=2))
    wrongly = {"orientation": "regions-by-time", "confounds": "sub-1_motion.txt"}
    assert "--orientation time-by-regions" in refusal(path, **wrongly)
    assert "looks like time-by-regions" in Cohort(path, **wrongly).layout.evidence


@pytest.mark.parametrize("seed", range(12))
def test_numbered_columns_with_gaps_keep_their_places(tmp_path, seed):
    rng = np.random.default_rng(seed)
    p = rng.integers(8, 30)
    gaps = [*rng.choice(np.arange(1, p - 1), 3, replace=False), *[None] * (seed % 2)]
    for k, gap in enumerate(gaps):
        kept = np.flatnonzero(np.arange(p) != gap)
        write(tmp_path / f"sub-{k}.tsv", noise(k, 40, p)[:, kept], [str(j + 1) for j in kept])
    cohort = Cohort(tmp_path, orientation="time-by-regions")
    for k, gap in enumerate(gaps):
        expected = np.where(np.arange(p) == gap, np.nan, noise(k, 40, p))
        np.testing.assert_array_equal(cohort.load(k).values, expected)


def test_a_gap_in_a_later_scans_numbers_is_never_closed_up(tmp_path):
    first = write(tmp_path / "sub-1.tsv", noise(p=7), list("1234567"))
    known = Cohort(first, orientation="time-by-regions").layout
    later = write(tmp_path / "sub-2.tsv", noise(p=7), list("1245678"))
    assert "regions that the cohort lacks: 8" in Cohort(later, known).failure()
