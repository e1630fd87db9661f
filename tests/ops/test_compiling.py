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


def plain_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}


def call(kernels, **variables):
    """The kernel's value in a new process, and whether it came from the cache."""
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", CALL], cwd=kernels.parents[2], env=plain_environment() | variables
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


RACE = """
import pathlib, sys, time
from numba.core import event
from atlas.ops.cpu import compiling, outer

class Meeting(event.Listener):
    def on_start(self, begun):  # stays until the other process compiles something too, or has ended
        if (name := begun.data["dispatcher"].__name__) in ("outer", "other"):
            pathlib.Path(f"compiling-{sys.argv[1]}").touch()
            while not any(pathlib.Path(f"{mark}-{sys.argv[2]}").exists() for mark in ("compiling", "ended")):
                time.sleep(0.01)
            print(name)

    def on_end(self, ended):
        pass

event.register("numba:compile", Meeting())
try:
    assert (outer.outer(10), outer.outer(0.5), outer.other(10)) == (11, 1.5, 20)
finally:
    pathlib.Path(f"ended-{sys.argv[1]}").touch()
"""


def test_two_processes_share_the_compiling_and_leave_a_sound_cache(kernels):
    with (kernels / "outer.py").open("a") as file:
        file.write(
            "\nimport numba\nfrom .compiling import usual_kernel\n"
            "@usual_kernel(numba.i8)\ndef other(x): return 2 * x"
        )

    def start(*names):
        command = [sys.executable, "-B", "-c", RACE, *names]
        return subprocess.Popen(
            command, cwd=kernels.parents[2], env=plain_environment(), stdout=subprocess.PIPE, text=True
        )

    with start("a", "b") as a, start("b", "a") as b:
        compiled = [process.communicate(timeout=120)[0].split() for process in (a, b)]
    assert (a.returncode, b.returncode) == (0, 0)
    assert sorted(compiled[0] + compiled[1]) == ["other", "outer", "outer"]  # each signature once
    assert {names[0] for names in compiled} == {"outer", "other"}
    with start("c", "a") as later:
        assert (later.communicate(timeout=120)[0], later.returncode) == ("", 0)


def test_a_build_calls_the_usual_kernels_with_their_usual_signatures(tmp_path):
    """Otherwise a first run would compile them twice."""
    program = """
import sys, atlas
from atlas.ops.cpu import compiling
from atlas.phantom.cohort import write_cohort
compiling._ahead.clear()
atlas.build(write_cohort(sys.argv[1], [33, 34, 35, 36], voxel_size=3).table, sys.argv[1], workers=1)
modules = [module for name, module in sys.modules.items() if name.startswith("atlas.ops.cpu.")]
for kernel in {each for module in modules for each in vars(module).values() if hasattr(each, "py_func")}:
    if signature := getattr(kernel, "usual_signature", None):
        print(kernel.__name__, kernel.signatures == [signature])
"""
    lines = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).splitlines()
    assert len(lines) > 10 and [line for line in lines if line.endswith("False")] == []
