import os
import subprocess
import sys

import numpy as np
import pytest

from connectome_giss.solvers.kernel import run_columns

SOLVE = """
import numpy as np
from connectome_giss import giss
from connectome_giss.solvers.kernel import run_columns
print(giss(np.array([[2.0, 1.0], [1.0, 2.0]]), 1e-9).precision[0, 1])
print(len(run_columns.stats.cache_hits))
"""


def solve_in_a_new_process(preamble="", **environment):
    done = subprocess.run(
        [sys.executable, "-c", preamble + SOLVE],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    entry, hits = done.stdout.split()
    assert float(entry) == pytest.approx(np.linalg.inv([[2, 1], [1, 2]])[0, 1])
    return int(hits)


def test_the_cache_is_used_mended_and_kept_for_each_processor(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    solve_in_a_new_process(**cache)
    (index,) = tmp_path.rglob("*run_columns*.nbi")
    index.write_bytes(b"")
    assert [solve_in_a_new_process(**cache) for _ in range(2)] == [0, 1]
    solve_in_a_new_process(NUMBA_CPU_NAME="generic", **cache)
    assert len(list(tmp_path.rglob("*run_columns*.nbi"))) == 2


def test_it_works_where_no_cache_can_be_written():
    # Root can write anywhere, so the refusal is made where Numba tries a folder out.
    read_only = """
import tempfile
def refuse(*arguments, **options):
    raise PermissionError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
"""
    assert solve_in_a_new_process(read_only) == 0


def test_it_works_on_a_processor_without_wide_vectors(tmp_path):
    assert solve_in_a_new_process(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)) == 0


def test_the_kernel_releases_the_gil():
    assert run_columns.targetoptions["nogil"]
