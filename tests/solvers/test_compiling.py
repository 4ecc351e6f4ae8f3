import os
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import llvmlite.ir
import numba
import pytest

from connectome_giss.solvers import compiling
from connectome_giss.solvers.flow import run_columns

# The smallest compiled function, and the largest.
SYMMETRISE = """
import numpy as np
from connectome_giss.solvers.solution import _keep_smaller as function, symmetrise
print(symmetrise(np.array([[1.0, 5.0], [-1 / 3, 1.0]]))[0, 1])
"""
SOLVE = """
import numpy as np
from connectome_giss import giss
from connectome_giss.solvers.flow import run_columns as function
print(giss(np.eye(3) + 1, 1e-9).precision[0, 1] * 4 / 3)
"""


def output_of(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def has(owner, path):
    try:
        attrgetter(path)(owner)
    except AttributeError:
        return False
    return True


def in_a_new_process(code=SYMMETRISE, **environment):
    """Returns how often the function came from the cache."""
    entry, hits = output_of(code + "print(len(function.stats.cache_hits))", **environment)
    assert float(entry) == pytest.approx(-1 / 3)
    return int(hits)


def test_the_cache_is_used_repaired_and_kept_for_each_processor(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    in_a_new_process(**cache)
    (index,) = tmp_path.rglob("*_keep_smaller*.nbi")
    index.write_bytes(b"")
    assert [in_a_new_process(**cache) for _ in range(2)] == [0, 1]
    in_a_new_process(NUMBA_CPU_NAME="generic", **cache)
    assert len(list(tmp_path.rglob("*_keep_smaller*.nbi"))) == 2


def test_it_works_where_no_cache_can_be_written():
    # Root can write anywhere, so the refusal is made where Numba tries a folder out.
    read_only = """
import tempfile
def refuse(*arguments, **options):
    raise PermissionError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
"""
    assert in_a_new_process(read_only + SYMMETRISE) == 0


@pytest.mark.exhaustive
def test_it_compiles_without_wide_vectors_and_with_the_jit_disabled(tmp_path):
    # Both need an empty cache, since Numba also reads that setting while it compiles.
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_DISABLE_JIT": "1"}
    assert in_a_new_process(SOLVE, NUMBA_CACHE_DIR=str(tmp_path), **settings) == 0


def test_the_kernel_releases_the_gil():
    assert run_columns.targetoptions["nogil"]


FIT = """
import hashlib
import numba
import numpy as np
from connectome_giss import GISS, giss
series = np.random.default_rng(0).normal(size=(120, 90)).cumsum(axis=1)
fitted, solution = GISS().fit(series), giss(np.cov(series.T) + np.eye(90), 0.01)
arrays = np.array([fitted.precision_, fitted.edge_q_, solution.precision])
print(hashlib.sha256(arrays).hexdigest(), numba.extending.is_jitted(numba.njit(lambda: 0)))
"""


def test_disabling_the_jit_changes_no_bit_and_still_holds_for_the_users_code():
    digest, is_jitted = output_of(FIT, NUMBA_DISABLE_JIT="1")
    assert is_jitted == "False"
    assert output_of(FIT, NUMBA_DISABLE_JIT="0") == [digest, "True"]


@pytest.mark.parametrize(
    "path",
    [
        "config.CPU_FEATURES",
        "config.CPU_NAME",
        "config.DISABLE_JIT",
        "config.ENABLE_AVX",
        "config.reload_config",
        "core.registry.cpu_target.target_context.refresh",
        "core.registry.cpu_target.target_context.make_array",
        "core.registry.cpu_target.target_context.get_value_type",
        *(f"core.registry.cpu_target.options.{name}" for name in compiling.PRIVATE_OPTIONS),
    ],
)
def test_numba_still_has_the_private_parts_that_we_use(path):
    assert has(numba, path), f"numba {numba.__version__} has no numba.{path}"


@pytest.mark.parametrize("name", ["load_overload", "save_overload", "flush"])
def test_numba_still_has_the_cache_methods_that_we_wrap(name):
    dispatcher = numba.njit(lambda: 0)  # Not one of ours, where they have been replaced.
    assert has(dispatcher, f"_cache.{name}"), (
        f"numba {numba.__version__} has no Dispatcher._cache.{name}"
    )


@pytest.mark.parametrize(
    "path", ["ir.DoubleType.intrinsic_name", "ir.IRBuilder.cttz", "ir.IRBuilder.ctpop"]
)
def test_llvmlite_still_has_the_parts_that_we_use(path):
    assert has(llvmlite, path), f"llvmlite {llvmlite.__version__} has no llvmlite.{path}"


def test_it_works_without_numbas_private_hooks(monkeypatch):
    monkeypatch.setattr(compiling, "cpu_target", None)
    compiling.load_compiler()
    assert compiling.inlined(lambda: 3)() == 3
    compiling._tolerate_cache_errors(object())


def test_only_two_modules_import_numba_or_llvmlite():
    sources = Path(compiling.__file__).parent.rglob("*.py")
    pattern = re.compile(r"^\s*(from|import) (numba|llvmlite)", re.MULTILINE)
    importers = {source.name for source in sources if pattern.search(source.read_text())}
    assert importers == {"compiling.py", "simd.py"}
