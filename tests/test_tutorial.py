"""The tutorial's own commands and code, on simulated files in ABIDE's form."""

import re
import runpy
import shlex

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from connectome_giss import simulate
from tests.support import ROOT, run_command


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def write_sites(folder, rng):
    """48 people at two sites. Those with autism have a path through three more pairs of regions."""
    people = pd.DataFrame(
        {
            "SUB_ID": 50002 + np.arange(48),
            "SITE_ID": ["NYU"] * 24 + ["UCLA_1"] * 24,
            "DX_GROUP": [1, 2] * 24,
            "AGE_AT_SCAN": rng.uniform(8, 30, 48).round(2),
            "SEX": rng.integers(1, 3, 48),
            "func_mean_fd": [0.5, *rng.uniform(0.05, 0.25, 47)],
        }
    )
    (folder / "abide_ho").mkdir()
    for person in people.itertuples():
        precision = np.eye(24) - 0.3 * simulate.band_graph(24, 1)
        for i, j in ((0, 6), (6, 12), (12, 18)):
            precision[i, j] = precision[j, i] = -0.17 * (person.DX_GROUP == 1)
        series = simulate.sample_series(precision, 60 if person.Index == 1 else 200, rng)
        name = f"abide_ho/{person.SITE_ID}_{person.SUB_ID:07d}_rois_ho.1D.gz"
        header = "\t".join(f"#{100 + region}" for region in range(24))
        np.savetxt(folder / name, series, delimiter="\t", header=header, comments="")
    people.to_csv(folder / "Phenotypic_V1_0b_preprocessed1.csv", index=False)


@pytest.mark.exhaustive
def test_tutorial_finds_and_draws_the_planted_component(tmp_path, rng, monkeypatch):
    write_sites(tmp_path, rng)
    for command in "".join(blocks("tutorial.md", "sh")).replace("\\\n", "").splitlines():
        result = run_command(*shlex.split(command)[1:], cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    said = ("Left out, not func_mean_fd < 0.3: 1 scan", "Left out, flagged", "only within SITE_ID")
    assert [words for words in said if words not in result.stdout] == []

    mpl.use("agg")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "figure.py").write_text("".join(blocks("tutorial.md", "python")))
    names = runpy.run_path("figure.py")
    assert {"#100 -- #106", "#106 -- #112", "#112 -- #118"} <= set(names["pairs"])
    assert names["largest"]["p_fwe"] < 0.05
    assert names["groups"][0].median() < names["groups"][1].median()
    assert names["plt"].imread("autism.png").std() > 0


def test_python_example_of_the_results_page_runs(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cohort.zarr").symlink_to(store.path)
    (tmp_path / "example.py").write_text("".join(blocks("results.md", "python")))
    names = runpy.run_path("example.py")
    assert names["comparison"].summary().splitlines()[0] in (tmp_path / "report.html").read_text()
