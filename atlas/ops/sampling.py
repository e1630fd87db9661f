"""Interpolation, composition, and scaling and squaring. Positions and displacements are in voxels."""

from collections.abc import Callable
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from atlas.ops import filters, gpu, sums
from atlas.ops.backend import array, constant, needs_gradient, use_fused, use_kernels
from atlas.ops.cpu import sampling as cpu
from atlas.ops.threads import share

_IDENTITY = np.eye(4)[None]
TO_LATTICE = np.diag([0.5, 0.5, 0.5, 1.0])  # from voxels, to the lattice of every second one
_TINY = 1e-4  # voxels
_LANES = 8  # points that a kernel takes at a time


def identity(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The indices (X, Y, Z, 3) of every voxel, with the type and device of `like`."""
    axes = [torch.arange(n, dtype=like.dtype, device=like.device) for n in shape[:3]]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def linear(volume: Tensor, points: Tensor) -> Tensor:
    """`volume` (X, Y, Z) or (X, Y, Z, C) at `points` (..., 3), continued by its edge values.

    Differentiable in both arguments.
    """
    if _can_fuse(volume, points):
        return _interpolate_fused(volume, points, "linear")
    stack = thickened(volume.reshape(*volume.shape[:3], -1))
    flat = points.reshape(-1, 3)
    if not use_kernels(volume):
        values = _linear_torch(stack, flat)
    else:
        values = _Linear.apply(stack, flat) if needs_gradient(stack, flat) else _linear_cpu(stack, flat)
    return values.reshape(*points.shape[:-1], *volume.shape[3:])


def on_grid(volume: Tensor, shape: tuple[int, ...], matrix: np.ndarray) -> Tensor:
    """A scalar volume, interpolated linearly at `matrix·i` for every voxel index i of `shape`."""
    if keeps_axes(matrix, shape):
        return along_axes(volume, shape, matrix, continued=True)
    if use_fused(volume):
        return linear(volume, affine_positions(shape, matrix, volume.device))
    if not use_kernels(volume) or needs_gradient(volume) or shape[2] < 8:
        return linear(volume, transform_points(matrix, identity(shape, volume)))
    out, inputs = np.empty(shape, np.float32), (array(thickened(volume)), np.ascontiguousarray(matrix))
    share(lambda part: cpu.on_grid(*inputs, part.start, out[part]), len(out), out.size)
    return torch.from_numpy(out)


def keeps_axes(matrix: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether a 4×4 map of the voxels of `shape` only stretches and shifts each axis."""
    (_, a, b), (c, _, d), (e, f, _) = np.abs(matrix[:3, :3]).tolist()
    x, y, z = shape[:3]
    return max(a * y + b * z, c * x + d * z, e * x + f * y) < _TINY


def along_axes(volume: Tensor, shape: tuple[int, ...], matrix: np.ndarray, *, continued: bool) -> Tensor:
    """Interpolate linearly at `matrix·i`, one axis at a time, for a matrix that `keeps_axes`.

    More than half a voxel outside, the volume is `continued` by its edge values, or else 0.
    """
    scales, shifts = matrix.diagonal()[:3].round(9).tolist(), matrix[:3, 3].round(4).tolist()
    axes = zip(shape, volume.shape, scales, shifts, strict=False)
    return filters.separable(volume, [filters.interpolation(*axis, continued) for axis in axes])


def cubic(volume: Tensor, points: Tensor) -> Tensor:
    """Catmull-Rom interpolation of a volume (X, Y, Z) or (X, Y, Z, C), continued by its edge values."""
    if _can_fuse(volume, points):
        return _interpolate_fused(volume, points, "cubic")
    if use_kernels(volume) and points.numel() >= 3 * _LANES and volume.shape[3:] == (3,):
        field = np.pad(array(thickened(volume)), [(1, 1)] * 3 + [(0, 0)], "edge")
        return _at_points(cpu.cubic_vectors, (field,), points, points.new_empty(points.shape), 3)
    if volume.ndim == 4:
        layers = [cubic(channel, points) for channel in volume.unbind(3)]
        return torch.stack(layers, -1) if layers[1:] else layers[0][..., None]
    return sampler(volume, "cubic")(points)


def sampler(volume: Tensor, mode: str) -> Callable[[Tensor], Tensor]:
    """`nearest`, `linear` or `cubic` of one volume, for many sets of points."""
    if mode != "cubic" or volume.shape[3:] not in ((), (1,)):
        return partial({"nearest": nearest, "linear": linear, "cubic": cubic}[mode], volume)
    if volume.ndim == 4:
        scalar = sampler(volume[..., 0], mode)
        return lambda points: scalar(points)[..., None]
    padded = cpu.padded_for_cubic(array(thickened(volume))) if use_kernels(volume) else ()

    def at(points: Tensor) -> Tensor:
        if _can_fuse(volume, points):
            return _interpolate_fused(volume, points, mode)
        if padded and points.numel() >= 3 * _LANES:
            return _at_points(cpu.cubic, padded, points, points.new_empty(points.shape[:-1]))
        return _cubic_torch(functional.pad(thickened(volume)[None], (1,) * 6, mode="replicate")[0], points)

    return at


def bounded_sampler(volume: Tensor, mode: str) -> Callable[[Tensor], Tensor]:
    """`sampler`, but 0 more than half a voxel outside the volume."""
    interpolate = sampler(volume, mode)

    def at(points: Tensor) -> Tensor:
        if _can_fuse(volume, points):
            return _interpolate_fused(volume, points, mode, continued=False)
        values, seen = interpolate(points), inside(points, volume.shape)
        return values * (seen if volume.ndim == 3 else seen[..., None])

    return interpolate if mode == "nearest" else at


def nearest(volume: Tensor, points: Tensor) -> Tensor:
    """The nearest voxel's value, in `volume`'s type; 0 more than half a voxel outside."""
    if use_kernels(points) and volume.dtype == torch.int32:
        return _at_points(cpu.nearest, (array(volume),), points, volume.new_empty(points.shape[:-1]))
    index = (points + 0.5).floor().long()
    held = index.clamp(min=0).minimum(constant(volume.shape, index) - 1)
    return volume[held.unbind(-1)] * (index == held).all(-1)


def inside(points: Tensor, shape: tuple[int, ...], corner: np.ndarray | float = 0.0) -> Tensor:
    """1 where a position is within half a voxel of the box of `shape` voxels from `corner`, otherwise 0."""
    low = np.zeros(3) + corner - 0.5
    if use_fused(points):
        out = points.new_empty(points.shape[:-1])
        gpu.launch("sampling.inside", out.numel(), [out], points, np.array([low, low + shape[:3]]))
        return out
    if use_kernels(points):
        box = tuple(np.array([low, low + shape[:3]], np.float32))
        return _at_points(cpu.inside, box, points, points.new_empty(points.shape[:-1]))
    return (
        ((points >= constant(low, points)) & (points < constant(low + shape[:3], points)))
        .all(-1)
        .to(points.dtype)
    )


def positions(
    shape: tuple[int, ...], matrix: np.ndarray, field: Tensor, to_field: np.ndarray | None = None
) -> Tensor:
    """`matrix·i + field(to_field·i)` for every voxel index i of `shape`. Both matrices are 4×4."""
    to_field = np.eye(4) if to_field is None else to_field
    if use_fused(field, makes=3 * prod(shape[:3])):
        out, matrices = field.new_empty((*shape[:3], 3)), (matrix[:3], to_field[:3])
        gpu.launch(
            "sampling.positions", prod(shape[:3]), [out], *shape[1:3], *matrices, field, *field.shape[:3]
        )
        return out
    if use_kernels(field) and not needs_gradient(field) and shape[1] * shape[2] >= 8:
        if field.shape[:3] == shape[:3] and np.abs(to_field - _IDENTITY).max() < 1e-9:
            return affine_positions(shape, matrix, None).add_(field)
        if keeps_axes(to_field, shape):
            ends = to_field @ np.array([[0, 0, 0, 1], [*np.subtract(shape[:3], 1), 1]]).T
            if (
                matrix.any()
                and ends[:3].min() > -_TINY
                and (np.subtract(field.shape[:3], 1 - _TINY) > ends[:3].T).all()
            ):
                # Linear interpolation keeps an affine map, so it is added at the field's own points.
                field, matrix = (
                    positions(field.shape[:3], matrix @ np.linalg.inv(to_field), field),
                    0 * matrix,
                )
            vectors = along_axes(field, shape, to_field, continued=True)
            return vectors.add_(affine_positions(shape, matrix, None)) if matrix.any() else vectors
        return _displace(
            field, np.array([to_field, matrix], float), np.empty((0, 0, 0, 3), np.float32), shape
        )
    index = identity(shape, field)
    return transform_points(matrix, index) + linear(field, transform_points(to_field, index))


def affine_positions(shape: tuple[int, ...], matrix: np.ndarray, device: torch.device | None) -> Tensor:
    """`matrix·i` for every voxel index i of `shape`."""
    out = torch.empty((*shape, 3), dtype=torch.float32, device=device)
    if use_fused(out):
        gpu.launch("sampling.affine_positions", prod(shape), [out], *shape[1:], matrix[:3])
        return out
    if not use_kernels(out):
        return transform_points(matrix, identity(shape, out))
    matrix, planes = np.ascontiguousarray(matrix), out.numpy()
    share(lambda part: cpu.affine_positions(matrix, part.start, planes[part]), len(out), out.numel() // 12)
    return out


def transform_points(matrix: np.ndarray, points: Tensor) -> Tensor:
    """A 4×4 affine applied to points (..., 3)."""
    if use_fused(points):
        out = points.new_empty(points.shape)
        gpu.launch("sampling.transform_points", out.numel() // 3, [out], points, matrix[:3])
        return out
    if use_kernels(points) and not needs_gradient(points):
        inputs = (np.ascontiguousarray(matrix),)
        return _at_points(cpu.transform_points, inputs, points, points.new_empty(points.shape), 3)
    x, y, z, shift = constant(matrix[:3].T, points)  # a GPU may round a matrix product to three digits
    return shift.addcmul(points[..., :1], x).addcmul(points[..., 1:2], y).addcmul(points[..., 2:], z)


def transform_vectors(matrix: np.ndarray, vectors: Tensor) -> Tensor:
    """The linear part of a 4×4 affine applied to vectors (..., 3)."""
    return transform_points(matrix * (1, 1, 1, 0), vectors)


def compose(outer: Tensor, inner: Tensor, voxel: float = 1.0) -> Tensor:
    """The displacement (X, Y, Z, 3) of `inner` followed by `outer`, on one grid. Differentiable.

    `voxel` is the length of a voxel, in the unit of the vectors.
    """
    return _carried(outer, inner, (1.0, 1.0, 1 / voxel))


def exponential(velocity: Tensor, squarings: int, time: float = 1.0, voxel: float = 1.0) -> Tensor:
    """The displacement of a stationary velocity's flow after `time`. Differentiable.

    The flow over the first 2^−squarings of the time is found by the midpoint rule. That is of second order,
    so it needs half the squarings of the usual first-order start.
    """
    step = time / 2**squarings
    return squared(_carried(velocity, velocity, (0.0, step, step / 2 / voxel)), squarings, voxel)


def squared(displacement: Tensor, times: int, voxel: float = 1.0) -> Tensor:
    """A displacement composed with itself, and the result again, so many `times`. Differentiable."""
    for _ in range(times):
        displacement = compose(displacement, displacement, voxel)
    return displacement


def _carried(outer: Tensor, inner: Tensor, factors: tuple[float, float, float]) -> Tensor:
    """a·inner + b·outer(i + c·inner) at each voxel i, for the `factors` a, b and c."""
    if use_fused(outer, inner):
        out, read = inner.new_empty(inner.shape), (inner, *inner.shape[1:3], np.array(factors), outer)
        gpu.launch("sampling.carry", out.numel() // 3, [out], *read, *outer.shape[:3])
        return out
    if use_kernels(inner) and not needs_gradient(outer, inner) and inner.shape[1] * inner.shape[2] >= 8:
        return _displace(outer, _IDENTITY, array(inner), inner.shape[:3], factors)
    a, b, c = factors
    return torch.add(a * inner, linear(outer, identity(inner.shape, inner).add(inner, alpha=c)), alpha=b)


def thickened(volume: Tensor) -> Tensor:
    """The volume with each axis of one voxel doubled, so that every position lies in a cell."""
    if min(volume.shape[:3]) > 1:
        return volume
    return volume.expand(*(max(n, 2) for n in volume.shape[:3]), *volume.shape[3:])


def _can_fuse(volume: Tensor, points: Tensor) -> bool:
    return use_fused(volume, points, makes=points.numel() // 3 * prod(volume.shape[3:]))


def _interpolate_fused(volume: Tensor, points: Tensor, mode: str, continued: bool = True) -> Tensor:
    out = volume.new_empty((*points.shape[:-1], *volume.shape[3:]))
    sizes = *volume.shape[:3], prod(volume.shape[3:])
    gpu.launch(f"sampling.{mode}", out.numel(), [out], points, volume, *sizes, continued)
    return out


def _displace(
    field: Tensor,
    matrices: np.ndarray,
    inner: np.ndarray,
    shape: tuple[int, ...],
    factors: tuple[float, ...] = (1, 1, 1),
) -> Tensor:
    vectors, result = array(thickened(field)), field.new_empty((*shape, 3))
    out, numbers = result.numpy(), tuple(map(float, factors))
    share(
        lambda part: cpu.displace(vectors, matrices, inner[part], numbers, part.start, out[part]),
        len(out),
        out.size // 3,
    )
    return result


def _at_points(
    kernel: Callable[..., None], inputs: tuple[np.ndarray, ...], points: Tensor, out: Tensor, *width: int
) -> Tensor:
    """Fill and return `out`, by a kernel that gives one value, or a row of `width`, for each point."""
    at, rows = array(points).reshape(-1, 3), out.numpy().reshape(-1, *width)

    def fill(groups: slice) -> None:
        is_last = groups.stop == len(at) // _LANES
        part = slice(groups.start * _LANES, None if is_last else groups.stop * _LANES)
        kernel(*inputs, at[part], rows[part])

    share(fill, len(at) // _LANES, len(at) // 2)
    return out


def _linear_cpu(volume: Tensor, points: Tensor) -> Tensor:
    out = volume.new_empty((len(points), volume.shape[3]))
    if volume.shape[3] == 1 and len(points) >= _LANES:
        return _at_points(cpu.linear_scalar, (array(volume)[..., 0],), points.float(), out)
    return _at_points(cpu.linear, (array(volume),), points.float(), out, volume.shape[3])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, volume: Tensor, points: Tensor) -> Tensor:
        ctx.save_for_backward(volume, points)
        return _linear_cpu(volume, points)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor]:
        volume, points = ctx.saved_tensors
        wanted = ctx.needs_input_grad[0]
        to_volume = volume.new_zeros(volume.shape if wanted else (0, 0, 0, 0))
        to_points = volume.new_empty(points.shape)
        values, at, gradients, slopes = (
            array(volume),
            array(points.float()),
            array(gradient),
            to_points.numpy(),
        )
        share(
            lambda part: cpu.linear_adjoint(
                values, at[part], gradients[part], to_volume.numpy(), slopes[part]
            ),
            len(at),
            0 if wanted else len(at),  # threads would add to the same voxels
        )
        return to_volume if wanted else None, to_points


def _linear_torch(volume: Tensor, points: Tensor) -> Tensor:
    normalised = (points * constant([2 / (n - 1) for n in volume.shape[:3]], points) - 1).flip(-1)
    stack, grid = volume.detach().movedim(3, 0)[None], normalised[None, None, None]
    values = functional.grid_sample(stack, grid, padding_mode="border", align_corners=True)[0, :, 0, 0].T
    return _Splat.apply(values, volume, points.detach()) if needs_gradient(volume) else values


class _Splat(torch.autograd.Function):
    """Gives interpolated values their gradient in the volume, which `grid_sample` sums in no fixed order."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, volume: Tensor, points: Tensor) -> Tensor:
        ctx.shape = volume.shape
        ctx.save_for_backward(points)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        (points,), (nx, ny, nz, channels) = ctx.saved_tensors, ctx.shape
        cell, t = _cells(points, constant((nx - 1, ny - 1, nz - 1), points))
        (i, j, k), shares = cell.unbind(-1), (1 - t, t)
        first, total = (i * ny + j) * nz + k, gradient.new_zeros(nx * ny * nz, channels)
        for a, b, c in product((0, 1), repeat=3):
            share = shares[a][:, :1] * shares[b][:, 1:2] * shares[c][:, 2:]
            total += sums.by_index(first + ((a * ny + b) * nz + c), gradient * share, len(total))
        return gradient, total.view(ctx.shape), None


def _cells(points: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """The first voxel of the cell that holds each position or is nearest to it, and the position within."""
    inside = points.nan_to_num(0).clamp(min=0).minimum(last)
    cell = inside.floor().minimum(last - 1)
    return cell.long(), inside - cell


def _cubic_torch(padded: Tensor, points: Tensor) -> Tensor:
    cell, t = _cells(points, constant(padded.shape, points) - 3)
    (i, j, k), s = cell.unbind(-1), 1 - t
    weights = [-t * s * s / 2, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -s * t * t / 2]
    total = points.new_zeros(points.shape[:-1])
    for a, b, c in np.ndindex(4, 4, 4):
        total += padded[i + a, j + b, k + c] * weights[a][..., 0] * weights[b][..., 1] * weights[c][..., 2]
    return total
