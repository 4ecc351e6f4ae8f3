import os

import numpy as np
import pytest
from hypothesis import settings

from tests.support import SHARED_DATA, first_release, users_cluster

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real scans are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_scans(shared_data):
    """One (time, regions) series from each shared cohort, read without the package."""
    return {
        "adhd": np.loadtxt(min(shared_data.glob("adhd200_aal/sub-*")), skiprows=1),
        "kki": np.loadtxt(min(shared_data.glob("kki/*/timeseries*")), delimiter=",").T,
        "abide": np.loadtxt(min(shared_data.glob("abide_cc200/NYU*"))),
        "stages": np.loadtxt(min(shared_data.glob("stages_419/ses-1/*"))).T,
    }


@pytest.fixture(scope="session")
def client():
    """A user's own cluster, of two worker processes."""
    with users_cluster() as client:
        yield client


@pytest.fixture(scope="session")
def release_1(tmp_path_factory):
    shared = tmp_path_factory.getbasetemp()  # Among xdist's workers, so that it compiles once.
    return first_release(shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared)
