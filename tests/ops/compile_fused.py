"""Compile the fused kernels without a GPU: `python -m tests.ops.compile_fused 75 80 90`.

The self-check's calls go through Triton's own binding of arguments, with a driver that only names a target.
Each is repeated with sizes of 1 and of 16, and at odd addresses, for which Triton would like to specialise.
It prints, by architecture and kernel, the facts of each binary that was made.
"""

import json
import re
import sys
from collections import defaultdict
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton  # before the pretended device asks for the interpreter
from triton.backends.compiler import GPUTarget

from atlas.ops import agreement, backend, gpu
from atlas.ops.gpu import filters, labels, matching, sampling  # noqa: F401


def self_check_calls():
    from tests.execution.fake_gpu import FakeGpu

    calls = []
    with FakeGpu(), patch.object(gpu, "run", lambda *call: calls.append(call)):
        backend.FUSED = True
        for trial in agreement.FUSED.values():
            trial(torch.rand(12, 13, 14).to("cuda"), torch.rand(12, 13, 14, 3).to("cuda"))
    return calls


def varied(value, size):
    if isinstance(value, torch.Tensor):
        return value.new_empty(2)[1:]
    return size if isinstance(value, int) else value


def binaries(calls, capability):
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # Triton keeps each device's binaries apart
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    found = defaultdict(dict)
    for name, *own in calls:
        for arguments in (own, *([varied(value, size) for value in own] for size in (1, 16))):
            made = gpu.find(name).warmup(*arguments, grid=(1,), **gpu.OPTIONS)
            found[name][made.hash] = {
                "bytes": len(made.asm["cubin"]),
                "target": re.search(r"\.target sm_(\d+)", made.asm["ptx"])[1],
                "atomics": sorted(set(re.findall(r"\b(?:atom|red)\.[\w.:]+", made.asm["ptx"]))),
                "doubles": ".f64" in made.asm["ptx"],
            }
    return {name: list(versions.values()) for name, versions in found.items()}


if __name__ == "__main__":
    with patch.dict("os.environ"):  # likewise
        recorded = self_check_calls()
    print(json.dumps({capability: binaries(recorded, int(capability)) for capability in sys.argv[1:]}))
