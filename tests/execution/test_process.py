"""Each test has a process of its own, as the settings last."""

import subprocess
import sys

import pytest


def run(code, folder=None):
    command = [sys.executable, "-c", f"from atlas.execution.process import defer, tune\n{code}"]
    return subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder).stdout.split()


@pytest.mark.parametrize("use", ["print(heavy.value)", "from heavy import value; print(value)"])
def test_a_deferred_module_loads_once_when_it_is_read(tmp_path, use):
    (tmp_path / "heavy.py").write_text("print('loading'); value = 7")
    code = "defer('heavy'); import heavy, inspect; inspect.getmodule(inspect.currentframe()); print('before')"
    assert run(f"{code}; {use}; {use}", tmp_path) == ["before", "loading", "7", "7"]


def test_torch_works_without_its_shape_rules():
    code = """
import sys
tune()
import torch
x = torch.tensor([1.0, 2.0], requires_grad=True)
(x**3).sum().backward()
print(*x.grad.tolist(), "torch._refs" in sys.modules)
"""
    assert run(code) == ["3.0", "12.0", "False"]


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's setting")
def test_freed_memory_is_reused():
    code = """
import resource
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 50_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
tune()
print(faults(), faults())
"""
    first, second = map(int, run(code))
    assert second < first / 10
