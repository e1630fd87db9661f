"""Each test has a process of its own, as the settings last."""

import os
import subprocess
import sys

import pytest

from atlas.execution.allocator import allocator_environment

FAULTS = """
import resource
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 50_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print(faults(), faults())
"""
PLACES = """
import ctypes
libc, block, places = ctypes.CDLL(None), ctypes.c_void_p(), set()
for _ in range(50):
    libc.posix_memalign(ctypes.byref(block), 64, 50_000_000)  # as torch does
    places.add(block.value)
    libc.free(block)
print(max(places) - min(places))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's setting")
@pytest.mark.parametrize(
    ("code", "environment"),
    [("from atlas.execution.allocator import *; keep_freed_memory()", {}), ("", allocator_environment())],
)
def test_freed_memory_is_reused(code, environment):
    output = subprocess.check_output([sys.executable, "-c", code + FAULTS], env=os.environ | environment)
    first, second = map(int, output.split())
    assert second < first / 10


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's setting")
def test_an_aligned_volume_takes_the_place_of_the_last_one():
    spread = subprocess.check_output([sys.executable, "-c", PLACES], env=os.environ | allocator_environment())
    assert int(spread) < 50_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's setting")
def test_only_a_large_process_returns_freed_memory():
    code = """
from atlas.execution.allocator import limit_kept_memory
for most in (10**9, 10**7):
    limit_kept_memory(most)
    print(faults())
"""
    environment = os.environ | allocator_environment()
    output = subprocess.check_output([sys.executable, "-c", FAULTS + code], env=environment)
    first, _, kept, returned = map(int, output.split())
    assert kept < first / 10 and returned > first / 2
