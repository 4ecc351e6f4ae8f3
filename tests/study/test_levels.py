"""Components, networks and graph measures, against NetworkX, SciPy and bctpy."""

from itertools import combinations

import bct
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from connectome_giss.study import graph_measures
from tests.stores import make_store, random_partial
from tests.study.test_compare import UPPER, fisher_z, plant, t_of_all_flips

REGIONS = {"network": ["A"] * 4 + ["B"] * 6 + ["C", ""]}


def two_groups(rng, count, extra=1):
    """The second group is stronger all round network A, and weaker on two edges of network B."""
    scans = []
    for k in range(count):
        partial = random_partial(rng, extra=extra, missing=[9] * (k == 2 and count > 12))
        for i, j, sign in [
            *((*pair, 1) for pair in combinations(range(4), 2)),
            (3, 5, -1),
            (5, 6, -1),
        ]:
            plant(partial, i, j, 0.12 * sign * (k % 2))
        scans.append(
            {"partial": partial, "phenotypes": {"g": k % 2, "three": k % 2 + (k % 4 == 3)}}
        )
    return scans


@pytest.fixture(scope="module")
def scans():
    return two_groups(np.random.default_rng(0), 40)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, scans):
    return make_store(tmp_path_factory.mktemp("levels") / "s", scans, REGIONS)


def component_sizes(t, threshold):
    graphs = [nx.Graph(np.transpose(UPPER)[side > threshold].tolist()) for side in (t, -t)]
    return [g.subgraph(nodes).size() for g in graphs for nodes in nx.connected_components(g)]


def test_components_match_an_enumeration_of_all_labellings(tmp_path, rng):
    scans = two_groups(rng, 10)
    store, z = make_store(tmp_path / "s", scans), fisher_z(scans)
    table = store.compare("g", level="components", threshold=2.5, permutations=4000).table
    sizes = sorted(component_sizes(stats.ttest_ind(z[1::2], z[::2]).statistic, 2.5), reverse=True)
    splits = [np.isin(range(10), chosen) for chosen in combinations(range(10), 5)]
    shuffled = [stats.ttest_ind(z[s], z[~s]).statistic for s in splits]
    largest = [
        np.array([max(component_sizes(t, 2.5), default=0) for t in null])
        for null in (shuffled, t_of_all_flips(z, np.arange(10) % 2))
    ]
    assert list(table["n_edges"]) == sizes
    expected = [max((each >= size).mean() for each in largest) for size in sizes]
    assert_allclose(table["p_fwe"], expected, atol=0.025)
    assert table["p_fwe"].min() < 0.05


def test_components_keep_the_signs_apart_and_name_their_edges(cohort):
    comparison = cohort.compare("g", level="components", threshold=4, permutations=200)
    assert comparison.table[["sign", "n_edges", "n_regions"]].to_numpy().tolist() == [
        [1, 6, 4],
        [-1, 2, 3],
    ]
    assert set(comparison.table["edges"][1].split("; ")) == {"r3 -- r5", "r5 -- r6"}
    assert comparison.effects["component"].value_counts().to_dict() == {1: 6, 2: 2}
    none = cohort.compare("g", level="components", threshold=50, permutations=20)
    assert none.table["p_fwe"].empty
    assert "no component" in none.summary()


def test_networks_are_tested_on_their_mean_weights(cohort, scans):
    table = cohort.compare("g", level="networks", permutations=200).table
    table = table.set_index(table["network_i"] + table["network_j"])
    z = np.arctanh([scan["partial"] - np.eye(12) for scan in scans])
    means = {"AA": z[:, :4, :4].sum((1, 2)) / 12, "AB": np.nanmean(z[:, :4, 4:10], (1, 2))}
    for pair, mean in means.items():
        assert table["t"][pair] == pytest.approx(stats.ttest_ind(mean[1::2], mean[::2])[0], 1e-4)
        assert table["mean_first"][pair] == pytest.approx(mean[1::2].mean(), 1e-4)
    assert table.index[0] == "AA"
    assert table["p_fwe"]["AA"] < 0.01
    assert list(table.index[table["p_fwe"].isna()]) == ["CC"]


def test_graph_measures_are_those_of_the_brain_connectivity_toolbox(tmp_path, rng):
    partials = [random_partial(rng, 30, missing=missing) for missing in ([], [7, 8])]
    partials[0][3] = partials[0][:, 3] = np.eye(30)[3]  # A region with no edge.
    store = make_store(tmp_path / "s", [{"partial": each} for each in [*partials, np.eye(30)]])
    whole, regions = store.graph_measures()
    for k, partial in enumerate(partials):
        own = regions[regions["scan"] == f"sub-0{k}"].dropna()
        present = ~np.isnan(partial.diagonal())
        assert list(own["region"]) == list(store.regions["label"][present])
        weights = np.abs(partial - np.eye(30))[np.ix_(present, present)]
        modules = own["module"].to_numpy(int)
        distances = bct.distance_wei(bct.invert(weights))[0] + np.diag(np.full(len(own), np.inf))
        with np.errstate(invalid="ignore"):
            expected = {
                "strength": bct.strengths_und(weights),
                "degree": bct.degrees_und(weights),
                "clustering": bct.clustering_coef_wu(weights),
                "efficiency": (1 / distances).sum(axis=0) / (len(own) - 1),
                "participation": bct.participation_coef(weights, modules),
            }
        for name, values in expected.items():
            assert_allclose(own[name], values, atol=1e-12)
            assert whole[name][k] == pytest.approx(values.mean())
            assert values.std() > 0
        assert whole["efficiency"][k] == pytest.approx(bct.efficiency_wei(weights))
        assert whole["modularity"][k] == pytest.approx(bct.modularity_und(weights, kci=modules)[1])
        assert whole["modularity"][k] > bct.community_louvain(weights, seed=0)[1] - 0.03
    assert whole.loc[2, "strength":"participation"].tolist() == [0] * 5
    assert np.isnan(whole["modularity"][2])


def test_graph_measures_are_the_same_on_all_cores_and_in_the_export(cohort, tmp_path, monkeypatch):
    alone = cohort.graph_measures()
    monkeypatch.setattr(graph_measures, "WORTH_PROCESSES", 0)
    cohort.export(tmp_path / "out", "graph-measures")
    whole, regions = (pd.read_table(tmp_path / "out" / f"{name}.tsv") for name in alone._fields)
    assert_allclose(whole["modularity"], alone.scans["modularity"])
    assert_allclose(regions["clustering"], alone.regions["clustering"])
    assert list(whole["g"]) == [0, 1] * 20


def test_graph_level_tests_those_measures_and_warns_of_density(cohort, tmp_path, rng):
    comparison = cohort.compare("g", level="graph", permutations=200)
    table = comparison.table.set_index(["measure", "region"])
    strength = cohort.graph_measures().regions.query("region == 'r1'")["strength"].to_numpy()
    expected = stats.ttest_ind(strength[1::2], strength[::2]).statistic
    assert table.loc[("strength", "r1"), "t"] == pytest.approx(expected, 1e-4)
    assert table.loc[("strength", "r1"), "p_fwe"] < 0.01
    assert "Density differs" not in comparison.summary()
    sparse = make_store(tmp_path / "s", two_groups(rng, 40, extra=0.05))
    assert "Density differs with g" in sparse.compare("g", level="graph", permutations=20).summary()


@pytest.mark.parametrize(
    ("by", "level"),
    [("g", "components"), ("three", "networks"), ("g", "graph"), ("three", "edges")],
)
@pytest.mark.exhaustive
def test_every_level_reaches_the_table_and_the_report(cohort, tmp_path, by, level):
    comparison = cohort.compare(by, level=level, permutations=100)
    comparison.save(tmp_path / "t.tsv")
    assert pd.read_table(tmp_path / "t.tsv")["p_fwe"].min() < 0.05
    page = cohort.report(tmp_path / "r.html", comparison).read_text()
    said = {"components": "Zalesky A", "networks": "each pair of networks", "graph": "Rubinov M"}
    assert said.get(level, "F test of 0, 1, 2") in page
    assert 'class="found"' in page


def test_cohort_export_has_the_mean_and_the_consensus(store, partials, tmp_path):
    store.export(tmp_path / "out", "cohort")
    values = np.array(list(partials.values()))
    mean = pd.read_table(tmp_path / "out" / "mean.tsv", index_col=0)
    assert_allclose(mean, np.nanmean(values, axis=0))
    shares = np.nanmean(np.abs(np.sign(values)), axis=0)[UPPER]
    consensus = pd.read_table(tmp_path / "out" / "consensus.tsv")
    assert_allclose(consensus["frequency"], shares[shares >= 0.5])
