import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from connectome_giss.api import open_store
from connectome_giss.errors import RefusedError
from connectome_giss.study import features
from tests.stores import make_store, precision_of, random_partial


def test_dataset_holds_only_finished_scans_with_names_and_phenotypes(store, partials):
    dataset = store.to_xarray()
    assert list(dataset["scan"].values) == list(partials)
    assert dataset["precision"].chunks is not None
    assert dataset["region_name"].values[4] == "Area 4"
    means = dataset["partial_correlation"].groupby("group").mean()
    assert_allclose(means.sel(group="b"), np.nanmean(list(partials.values())[1::2], axis=0))


def test_sparse_matrix_leaves_a_missing_region_empty(store, partials):
    matrix = store.to_sparse("sub-05", "precision")
    expected = np.nan_to_num(precision_of(partials["sub-05"]))
    assert_array_equal(matrix.toarray(), expected)
    assert matrix.nnz == np.count_nonzero(expected)


def test_graph_has_signed_edges_and_only_the_regions_of_its_scan(store, partials):
    graph, partial = store.to_networkx("sub-05"), partials["sub-05"]
    assert list(graph) == [f"r{k}" for k in range(12) if k != 3]
    assert graph.number_of_edges() == (np.abs(np.triu(partial, 1)) > 0).sum()
    for i, j, edge in graph.edges(data=True):
        value = partial[int(i[1:]), int(j[1:])]
        assert (edge["partial_correlation"], edge["weight"]) == (value, abs(value))


@pytest.mark.parametrize("on_disk", [False, True])
def test_features_line_up_with_phenotypes_and_suit_scikit_learn(
    store, partials, monkeypatch, on_disk
):
    if on_disk:
        monkeypatch.setattr(features, "IN_MEMORY_BYTES", 0)
    table, phenotypes = store.features()
    assert list(table.index) == list(phenotypes.index) == list(partials)
    assert table.shape == (6, 66)
    assert_allclose(table["Area 2 -- Area 3"], [m[2, 3] for m in partials.values()], rtol=1e-6)
    assert list(phenotypes["subject"]) == [scan[4:] for scan in partials]
    model = make_pipeline(SimpleImputer(), LogisticRegression(C=1e6))
    assert "".join(model.fit(table, phenotypes["group"]).predict(table)) == "ababab"
    owners = [table.to_numpy()]
    while isinstance(owners[-1].base, np.ndarray):
        owners.append(owners[-1].base)
    assert isinstance(owners[-1], np.memmap) == on_disk


def test_scans_are_chosen_by_id_subject_or_pattern(store):
    table, _ = store.features(["sub-0[4-9]", "01", "sub-00"])
    assert list(table.index) == ["sub-04", "sub-05", "sub-01", "sub-00"]


@pytest.mark.parametrize("method", ["to_sparse", "to_networkx", "features", "to_xarray"])
@pytest.mark.parametrize(("scan", "reason"), [("sub-07", "is stale"), ("nobody", "'nobody'")])
def test_unfinished_and_unknown_scans_are_refused(store, method, scan, reason):
    with pytest.raises(RefusedError, match=reason):
        getattr(store, method)(scan)


def test_withdrawn_person_is_in_no_view(tmp_path, rng):
    scans = [{"partial": random_partial(rng)} for _ in range(3)]
    assert make_store(tmp_path / "s", scans, {"name": ["same"] * 12}).withdraw("01") == ["sub-01"]
    store = open_store(tmp_path / "s")
    assert store.verify().ok
    assert_array_equal(store.to_xarray()["partial_correlation"][1], scans[2]["partial"])
    table, _ = store.features()
    assert list(table.index) == ["sub-00", "sub-02"]
    assert table.columns.is_unique


def test_opening_a_store_loads_no_heavy_library(store):
    code = (
        "import sys, connectome_giss as r; r.open_store(sys.argv[1]); "
        "print({'pandas', 'matplotlib', 'nilearn', 'xarray', 'networkx'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, store.path], text=True) == "set()\n"


def test_exports_and_features_load_no_compiler(store, tmp_path):
    code = (
        "import sys, connectome_giss as r; store = r.open_store(sys.argv[1]); store.features(); "
        "store.export(sys.argv[2], 'edges'); print({'numba', 'scipy.stats'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, store.path, tmp_path / "edges.parquet"]
    assert subprocess.check_output(command, text=True) == "set()\n"
