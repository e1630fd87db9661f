"""The kernels' cache, on a copy of the package that has one small kernel more."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import atlas

HEADER = "from atlas.ops.cpu.compiling import inline, kernel\n"
CALL = "from atlas.ops.cpu.outer import outer; print(outer(10), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def kernels(tmp_path):
    shutil.copytree(Path(atlas.__file__).parent, tmp_path / "atlas", ignore=shutil.ignore_patterns("__pyc*"))
    folder = tmp_path / "atlas/ops/cpu"
    (folder / "inner.py").write_text(f"{HEADER}@inline\ndef inner(x): return x + 1")
    (folder / "outer.py").write_text(
        f"{HEADER}from .inner import inner\n@kernel\ndef outer(x): return inner(x)"
    )
    return folder


def call(kernels, **variables):
    """The kernel's value in a new process, and whether it came from the cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", CALL], cwd=kernels.parents[2], env=environment | variables
    )
    value, hits = map(int, output.split())
    return value, bool(hits)


def test_a_kernel_is_cached_until_a_function_that_it_inlines_changes(kernels):
    assert [call(kernels), call(kernels)] == [(11, False), (11, True)]
    (kernels / "inner.py").write_text(f"{HEADER}@inline\ndef inner(x): return x + 2")
    assert call(kernels) == (12, False)


def test_a_kernel_runs_with_nowhere_to_cache_it(kernels):
    """Files stand where the folders would be made, which stops root as well."""
    blocked = kernels / "__pycache__"
    blocked.touch()
    assert call(kernels, HOME=str(blocked)) == (11, False)
    assert not list(kernels.parents[2].rglob("*.nbi"))
