"""Fused kernels for NVIDIA GPUs, in Triton, which is imported at the first launch.

Each value of a result is computed by one thread, in a fixed order, so a repeated run gives the same bytes.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from torch import Tensor

OPTIONS = {"enable_fp_fusion": True}  # multiply and add in one step, whatever a version's default is


def launch(name: str, count: int, written: Sequence[Tensor], *read: Tensor | np.ndarray | int) -> None:
    """Run the kernel `name`, such as "sampling.cubic", on `count` items. The other arguments are its own.

    An array arrives as a tuple of float32 numbers, which needs no copy to the device.
    """
    dense = [tensor.contiguous() for tensor in written]
    if count:
        run(name, int(count), *dense, *map(_argument, read))
    for tensor, result in zip(written, dense, strict=True):
        if result is not tensor:
            tensor.copy_(result)


def run(name: str, count: int, *arguments: Any) -> None:
    from atlas.ops.gpu.indexing import BLOCK

    find(name)[(-(-count // BLOCK.value),)](count, *arguments, **OPTIONS)


def find(name: str) -> Any:
    module, function = name.split(".")
    return getattr(import_module(f"{__name__}.{module}"), function)


def _argument(value: Tensor | np.ndarray | int) -> Any:
    if isinstance(value, Tensor):
        return value.contiguous()
    if isinstance(value, np.ndarray):
        return tuple(value.astype(float).ravel().tolist())
    return int(value)
