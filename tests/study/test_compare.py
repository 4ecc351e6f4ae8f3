import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose
from scipy import stats

from connectome_giss.errors import RefusedError
from connectome_giss.study import features
from connectome_giss.study.comparison import permutation
from tests.stores import make_store, random_partial, without

UPPER = np.triu_indices(12, 1)


def plant(partial, i, j, change):
    partial[i, j] = partial[j, i] = partial[i, j] + change


def fisher_z(scans):
    return np.arctanh([scan["partial"][UPPER] for scan in scans])


def people(rng, missing=False):
    """Patients have a stronger r0-r1; r4-r5 follows the score, and r7-r8 age, which differs too."""
    scans = []
    for k in range(60):
        patient = k < 24
        age, score = rng.normal(10 + 3 * patient, 1.5), rng.normal()
        lacking = [3] * (k % 3 == 0 and k > 10) + [9] * (k % 4 == 0)
        partial = random_partial(rng, missing=lacking if missing else ())
        plant(partial, 0, 1, 0.12 * patient)
        plant(partial, 4, 5, -0.06 * score)
        plant(partial, 7, 8, 0.04 * (age - 11))
        phenotypes = {
            "dx": "ADHD" if patient else "Control",
            "twin": int(patient),
            "code": k % 3 + 1 if patient else 0,
            "age": age,
            "score": score,
            "iq": "pending" if k == 7 else 80 + k,
            "Site": k % 4 * 7,
            "planet": "Earth",
        }
        scans.append({"partial": partial, "phenotypes": phenotypes})
    return scans


@pytest.fixture(scope="module")
def scans():
    return people(np.random.default_rng(0))


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, scans):
    return make_store(tmp_path_factory.mktemp("compare") / "s", scans)


def found(comparison, column="p_fwe"):
    hits = comparison.table[comparison.table[column] <= 0.01]
    return set(hits["region_i"] + hits["region_j"])


def test_planted_difference_is_found_and_a_confound_is_adjusted_away(cohort):
    assert found(cohort.compare("dx", permutations=500)) == {"r0r1", "r7r8"}
    adjusted = cohort.compare("dx", "age", permutations=500)
    assert found(adjusted) == found(adjusted, "p_fdr") == {"r0r1"}
    assert "ADHD (24 people) minus Control (36 people)" in adjusted.summary()


def test_edge_that_follows_a_score_is_found_with_its_slope(cohort, scans):
    comparison = cohort.compare("score", permutations=500)
    assert found(comparison) == {"r4r5"}
    best = comparison.table.iloc[0]
    line = stats.linregress(
        [s["phenotypes"]["score"] for s in scans], fisher_z(scans)[:, best.name]
    )
    assert_allclose([best["effect"], best["partial_r"]], [line.slope, line.rvalue], rtol=1e-5)


def test_two_groups_give_students_t_and_cohens_d(cohort, scans):
    table, z = cohort.compare("dx", permutations=1).table.sort_index(), fisher_z(scans)
    t = stats.ttest_ind(z[:24], z[24:]).statistic
    assert_allclose(table["t"], t, atol=1e-4)
    assert_allclose(table["cohens_d"], t * np.sqrt(1 / 24 + 1 / 36), atol=1e-4)
    assert_allclose(table["effect"], table["mean_first"] - table["mean_second"], atol=1e-9)
    assert_allclose(table["mean_first"], z[:24].mean(axis=0), atol=1e-6)


def test_family_wise_p_agrees_with_nilearns_own_permutations(cohort, scans):
    table = cohort.compare("dx", "age", permutations=4000).table.sort_index()
    known = cohort.phenotypes
    theirs = permuted_ols(
        known["twin"].to_numpy(),
        fisher_z(scans),
        known[["age"]].to_numpy(),
        n_perm=4000,
        random_state=0,
    )
    assert_allclose(table["t"], theirs["t"][0], atol=1e-4)
    # Theirs come from shuffles alone, and ours are the larger of those and the flips'.
    excess = table["p_fwe"] - 10 ** -theirs["logp_max_t"][0]
    assert -0.04 < excess.min() <= excess.max() < 0.15


def t_of_all_flips(z, labels):
    """As docs/method.md gives it for two groups, with no covariate."""
    n, x = len(z), stats.zscore(labels) / np.sqrt(len(z))
    moved = x[:, None] * stats.zscore(z) ** 2 / n
    excess = (moved.sum(axis=0) ** 2 - 0.75 * (moved**2).sum(axis=0)) / n / (x @ moved) ** 2
    flipped = np.array(list(product([1, -1], repeat=n))) * x
    with np.errstate(invalid="ignore"), warnings.catch_warnings(action="ignore"):
        r = np.nan_to_num(stats.pearsonr(flipped[:, None], z.T[None], axis=2).statistic)
    return r * np.sqrt((n - 2) / np.maximum(1 - (1 + np.maximum(excess, 0)) * r**2, 1e-12))


def test_p_values_match_an_enumeration_of_all_labellings(tmp_path, rng):
    scans = [{"partial": random_partial(rng), "phenotypes": {"g": int(k < 4)}} for k in range(11)]
    for scan in scans[:4]:
        for i in range(5):
            plant(scan["partial"], i, i + 1, 0.12)
    table = make_store(tmp_path / "s", scans).compare("g", permutations=20000).table.sort_index()
    z = fisher_z(scans)[:, table["t"].notna()]
    splits = [np.isin(range(11), chosen) for chosen in combinations(range(11), 4)]
    shuffled = np.abs([stats.ttest_ind(z[split], z[~split]).statistic for split in splits])
    nulls = shuffled, np.abs(t_of_all_flips(z, 1.0 * splits[0]))
    observed, table = shuffled[0] * (1 - 1e-6), table.dropna(subset="t")
    own = np.max([(null >= observed).mean(axis=0) for null in nulls], axis=0)
    fwe = np.max([(null.max(axis=1)[:, None] >= observed).mean(axis=0) for null in nulls], axis=0)
    pooled = [max((null >= t).mean() for null in nulls) for t in observed]
    assert_allclose(table["p"], own, atol=0.015)
    assert_allclose(table["p_fwe"], fwe, atol=0.015)
    expected = np.maximum(stats.false_discovery_control(pooled), own)
    assert_allclose(table["p_fdr"], expected, atol=0.03)
    assert table["p"].min() < 0.02


def test_missing_regions_give_the_fit_on_the_people_who_have_them(tmp_path, rng):
    scans = people(rng, missing=True)
    store = make_store(tmp_path / "s", scans)
    comparison = store.compare("dx", ["age", "Site"], permutations=200)
    known = store.phenotypes
    model = np.column_stack([known["twin"], known["age"], pd.get_dummies(known["Site"])]).astype(
        float
    )
    for z, edge in zip(fisher_z(scans).T, comparison.table.sort_index().itertuples(), strict=True):
        x, y = model[~np.isnan(z)], z[~np.isnan(z)]
        beta, _, rank, _ = np.linalg.lstsq(x, y)
        variance = ((y - x @ beta) ** 2).sum() / (len(y) - rank) * np.linalg.pinv(x.T @ x)[0, 0]
        assert edge.n == len(y)
        assert_allclose([edge.effect, edge.t], [beta[0], beta[0] / variance**0.5], atol=1e-4)
    assert "lack one of their regions: 21." in comparison.summary()
    assert "Site (4 categories)" in comparison.summary()


def test_blocks_and_the_disk_change_nothing_but_the_seed_does(tmp_path, rng, monkeypatch):
    store = make_store(tmp_path / "s", people(rng, missing=True))
    whole = store.compare("dx", "age", permutations=50).table
    assert not whole["p"].equals(store.compare("dx", "age", permutations=50, seed=1).table["p"])
    monkeypatch.setattr(permutation, "WIDEST_BLOCK", 7)
    monkeypatch.setattr(features, "IN_MEMORY_BYTES", 0)
    blocked = store.compare("dx", "age", permutations=50).table
    pd.testing.assert_frame_equal(blocked.sort_index(), whole.sort_index())


@pytest.mark.exhaustive
def test_shuffled_labels_keep_the_false_positive_rate(tmp_path, rng):
    """Unequal groups, sparse edges and missing regions, where Student's t would not."""
    trials = 200
    labels = rng.permuted(np.tile(np.arange(40) < 7, (trials, 1)), axis=1).astype(int)
    scans = [
        {
            "partial": random_partial(rng, extra=0.08, missing=[2] * (k % 4 == 0)),
            "phenotypes": {f"g{n}": int(labels[n, k]) for n in range(trials)} | {"age": k / 3},
        }
        for k in range(40)
    ]
    store, tables = make_store(tmp_path / "s", scans), []
    known = store.phenotypes
    for n in range(trials):
        store.phenotypes = known[[f"g{n}", "age"]]
        tables.append(store.compare(f"g{n}", "age", permutations=199, seed=n).table)
    # The larger of two p-values errs on the safe side, but must still be able to be small.
    high = stats.binom.interval(0.99, trials, 0.05)[1]
    assert sum(table["p_fwe"].min() <= 0.05 for table in tables) <= high
    assert sum(table["p_fdr"].min() <= 0.05 for table in tables) <= high
    every = pd.concat(tables).dropna(subset="p")
    rates = (every["p"] <= 0.05).groupby(every["frequency"] == 1).mean()
    assert rates[False] < 0.06  # Flips can give no small p to an edge that few people have.
    assert 0.02 < rates[True] < 0.06
    for scan in scans:
        plant(scan["partial"], 0, 1, 0.2 * scan["phenotypes"]["g0"])
    assert found(make_store(tmp_path / "planted", scans).compare("g0", "age")) == {"r0r1"}


def test_person_with_several_scans_counts_once(tmp_path, scans, rng):
    again = [
        {**scans[k], "subject": f"{k:02d}", "partial": random_partial(rng, missing=[0])}
        for k in range(10)
    ]
    comparison = make_store(tmp_path / "s", scans + again).compare("dx", permutations=1)
    z = fisher_z(scans)
    z[:10] = np.nanmean([z[:10], fisher_z(again)], axis=0)
    assert comparison.n_people == 60
    expected = stats.ttest_ind(z[:24], z[24:]).statistic
    assert_allclose(comparison.table.sort_index()["t"], expected, atol=1e-4)


def test_whoever_and_whatever_is_left_out_is_counted(tmp_path, rng):
    scans = people(rng)
    del scans[0]["phenotypes"]
    scans[1]["phenotypes"]["age"] = scans[2]["phenotypes"]["age"] = None
    scans[3]["phenotypes"]["dx"] = "Other"
    scans[59]["subject"] = "04"
    scans[40]["content_hash"] = "hash41"
    plant(scans[30]["partial"], 0, 1, 2)
    for scan in scans[:23]:
        scan["partial"] = without(scan["partial"], [11])
    store = make_store(tmp_path / "s", scans)
    comparison = store.compare("dx", "age", groups=("ADHD", "Control"), permutations=20)
    assert comparison.left_out == {
        "no value of dx": 1,
        "no value of age": 2,
        "in neither group": 1,
        "scans in both groups": 1,
    }
    assert (comparison.n_people, comparison.n_impossible) == (54, 1)
    assert "copy of another's: 2." in comparison.summary()
    untested = comparison.table[comparison.table["p_fwe"].isna()]
    assert list(untested["region_j"]) == ["r11"] * 11


def test_groups_can_be_pooled_and_their_order_sets_the_sign(cohort):
    def t(by, **options):
        return cohort.compare(by, permutations=1, **options).table.sort_index()["t"]

    assert_allclose(t("twin"), t("dx"))
    assert_allclose(t("code", groups=([1, 2, 3], 0)), t("dx"))
    assert_allclose(t("code", groups=("0", "1,2,3")), -t("dx"))
    assert_allclose(t("twin", score=True), t("dx"))


def test_edge_that_separates_the_groups_perfectly_is_the_strongest(tmp_path, rng):
    scans = [{"partial": random_partial(rng), "phenotypes": {"g": k % 2}} for k in range(20)]
    for k, scan in enumerate(scans):
        scan["partial"][0, 5] = scan["partial"][5, 0] = -0.25 * (k % 2)
    best = make_store(tmp_path / "s", scans).compare("g", permutations=99).table.iloc[0]
    assert (best["region_j"], best["p_fwe"]) == ("r5", 0.01)
    assert_allclose(best["effect"], np.arctanh(-0.25), rtol=1e-6)


@pytest.mark.parametrize(
    ("by", "options", "reason"),
    [
        ("DX", {}, "Did you mean 'dx'"),
        ("subject", {"groups": ["00", "01", "02"]}, "group 0 has 1.*--groups or --where"),
        ("dx", {"blocks": "twin"}, "cannot be told apart"),
        ("dx", {"within": True}, "only one value of dx: 60 scans"),
        ("dx", {"level": "networks"}, "have no networks.*--labels"),
        ("dx", {"level": "nodes"}, "level must be one of"),
        ("dx", {"threshold": 2}, "for --level components"),
        ("dx", {"measure": "edge_q"}, "measure must be one of"),
        ("dx", {"reference": "r.npz"}, "Only the tangent"),
        ("dx", {"measure": "correlation"}, "--redo"),
        ("planet", {}, "at least two values"),
        ("iq", {}, "'pending' for sub-07"),
        ("dx", {"covariates": "iq"}, "'pending' for sub-07"),
        ("dx", {"score": True}, "should hold numbers"),
        ("dx", {"covariates": "twin"}, "cannot be told apart"),
        ("dx", {"covariates": "dx"}, "both tested and a covariate"),
        ("dx", {"groups": ("ADHD", "TDC")}, "never 'TDC'"),
        ("dx", {"groups": ("ADHD", "ADHD")}, "in both groups"),
        ("dx", {"scans": ["sub-00", "sub-5*"]}, "group ADHD has 1"),
        ("age", {"scans": "sub-0[012]"}, "too few"),
        ("dx", {"permutations": 0}, "1 or more"),
    ],
)
def test_question_that_cannot_be_answered_is_refused(cohort, by, options, reason):
    with pytest.raises(RefusedError, match=reason):
        cohort.compare(by, **options)
