"""What all the kernels share: which items a program takes, and how volumes are addressed.

Volumes are contiguous. Offsets have 32 bits, so `backend.use_fused` leaves larger tensors to plain torch.
Triton reads the annotations, and admits only its own types there. A pointer or a number is a `tensor` too.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any

import triton
import triton.language as tl
from triton.language import tensor

BLOCK = tl.constexpr(256)  # items for each program
inline = triton.jit


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, compiled once for all sizes and addresses."""
    return triton.jit(function, do_not_specialize=list(signature(function).parameters))


@inline
def items(count: tensor) -> tl.tuple:
    """This program's items, and which of them exist. The others repeat the last, so loads need no mask."""
    n = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(n, count - 1), n < count


@inline
def voxel(n: tensor, ny: tensor, nz: tensor) -> tl.tuple:
    return n // nz // ny, n // nz % ny, n % nz


@inline
def within(i: tensor, j: tensor, k: tensor, nx: tensor, ny: tensor, nz: tensor) -> tensor:
    return (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz)


@inline
def load3(vectors: tensor, n: tensor) -> tl.tuple:
    return tl.load(vectors + 3 * n), tl.load(vectors + 3 * n + 1), tl.load(vectors + 3 * n + 2)


@inline
def store3(vectors: tensor, n: tensor, live: tensor, x: tensor, y: tensor, z: tensor) -> None:
    tl.store(vectors + 3 * n, x, live)
    tl.store(vectors + 3 * n + 1, y, live)
    tl.store(vectors + 3 * n + 2, z, live)


@inline
def add_to(pointer: tensor, values: tensor, live: tensor) -> None:
    tl.store(pointer, tl.load(pointer, live) + values, live)


@inline
def cell(x: tensor, length: tensor) -> tl.tuple:
    """The voxels before and after a position, and the share of the latter. Edges are continued. NaN is 0."""
    held = tl.minimum(tl.where(x > 0, x, 0.0), (length - 1).to(tl.float32))
    low = tl.minimum(held.to(tl.int32), length - 1)  # float32 may have rounded a great length up
    return low, tl.minimum(low + 1, length - 1), held - low
