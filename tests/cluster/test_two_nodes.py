"""Across nodes, as an unprivileged user, with one node cut off in mid-run."""

import shutil
import sys

import numpy as np
import pytest

from connectome_giss import open_store, run_cohort
from tests.cluster.two_nodes import two_nodes, why_impossible
from tests.support import ROOT, contents, wait_until, write_cohort

SCANS = 200
WAYS = {
    "jobs": [sys.executable, "-m", "connectome_giss", "run", "--slurm", "--slurm-cores=1"],
    "allocation": ["sbatch", "--nodes=2", "--output=log", ROOT / "deploy/cohort.sbatch"],
}
# Holds each worker's tasks back until the test lets them go, and shows that it has one.
GATE = """
import pathlib, socket, time
from connectome_giss.pipeline import tasks

def dask_setup(worker):
    def held(*arguments, read=tasks.open_scan):
        (pathlib.Path.home() / f"busy-{socket.gethostname()}").touch()
        while not (pathlib.Path.home() / "go").exists():
            time.sleep(0.05)
        return read(*arguments)
    tasks.open_scan = held
"""


@pytest.fixture(scope="module")
def local(tmp_path_factory, client):
    if reason := why_impossible():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("local")
    write_cohort(folder / "scans", SCANS)
    run_cohort(folder / "scans", folder / "out.zarr", client=client)
    return folder


@pytest.mark.parametrize("way", WAYS)
def test_the_store_equals_a_local_runs_although_a_node_is_cut_off(way, local):
    with two_nodes() as site:
        home, log = site.home, site.home / "log"
        shutil.copytree(local / "scans", home / "scans")
        (home / "gate.py").write_text(GATE)
        log.touch()
        log.chmod(0o666)
        gate = f"DASK_DISTRIBUTED__WORKER__PRELOAD=['{home}/gate.py']"
        run = site.as_user(gate, *WAYS[way], "scans", "--out", "out.zarr", log=log)
        try:
            wait_until(lambda: {"busy-n1", "busy-n2"} <= {path.name for path in home.iterdir()})
            site.cut_off("n2")
            (home / "go").touch()
            wait_until(lambda: f"{SCANS} added" in log.read_text())
            assert run.wait(60) == 0
            wait_until(lambda: not site.as_root("login", "squeue -h -t PD,R"))
        finally:
            print(log.read_text())
        assert (home / "out.zarr").stat().st_uid == site.user.pw_uid
        assert open_store(home / "out.zarr").verify().ok
        assert not list((home / ".cache").glob("connectome-giss-*"))
        if way == "allocation":
            assert " ExitCode=0:0" in site.as_root("login", "scontrol show job")
        ours, theirs = contents(home / "out.zarr"), contents(local / "out.zarr")
        np.testing.assert_equal(ours | {"source": None}, theirs | {"source": None})
