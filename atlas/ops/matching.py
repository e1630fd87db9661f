"""The operations of one iteration of symmetric registration.

Images are (X, Y, Z). The lattice holds every second voxel, and its fields are in units of its spacing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from atlas.ops import filters, gpu, sampling
from atlas.ops.backend import array, use_fused, use_kernels
from atlas.ops.cpu import matching as cpu
from atlas.ops.sampling import TO_LATTICE
from atlas.ops.threads import share, side_by_side

Triple = tuple[float, float, float]

RIM = cpu.RIM
_BLOCK = 1024  # values that Adam keeps on one thread, so that each gets the same instructions


@dataclass(frozen=True, eq=False)
class Region:
    """Where images are compared. Results are only meaningful within two voxels of a non-zero `weight`."""

    weight: Tensor
    spans: np.ndarray | None  # for the kernels: the start and stop of the needed part of each row

    @classmethod
    def of(cls, weight: Tensor) -> "Region":
        inner = tuple(slice(RIM, -RIM) if n > 3 * RIM else slice(None) for n in weight.shape)
        trimmed = torch.zeros_like(weight)
        trimmed[inner] = weight[inner]
        if not use_kernels(weight) or min(weight.shape) <= 3 * RIM:
            return cls(trimmed, None)
        return cls(
            trimmed, _in_blocks(cpu.widened(cpu.row_spans(trimmed.numpy()), 2), 2, weight.shape[2] - 1)
        )

    def scaled(self, factor: float) -> "Region":
        return self if factor == 1 else Region(self.weight * factor, self.spans)

    @cached_property
    def work(self) -> np.ndarray:
        """The cumulative number of voxels in the spans, by plane."""
        assert self.spans is not None
        return np.diff(self.spans).sum((1, 2)).cumsum()

    @cached_property
    def lattice_spans(self) -> np.ndarray:
        """The part of each lattice row that the voxels in `spans` are interpolated from."""
        assert self.spans is not None
        (x, y, z), used = self.weight.shape, self.spans[..., 1:] > 0
        halves = np.full((x + 1, y + 1, 2), (z, 0))  # the lattice may reach one row further
        np.copyto(halves[:-1, :-1], self.spans // 2 + (0, 1), where=used)
        return cpu.widened(halves, 1)[::2, ::2].copy()


def _in_blocks(spans: np.ndarray, margin: int, end: int) -> np.ndarray:
    """Lengthen `row_spans` by a `margin` and to eight voxels, but not beyond `end`. Empty ones become 0."""
    start, stop = spans[..., 0], spans[..., 1]
    first = np.minimum(np.maximum(start - margin, 0), end - 8)
    return (
        np.stack([first, np.minimum(np.maximum(stop + margin, first + 8), end)], -1) * (stop > 0)[..., None]
    )


def _by_planes(kernel: Callable[..., None], arguments: tuple[Any, ...], work: np.ndarray) -> None:
    """Split a kernel among threads. Its last arguments are a range of planes. `work` is `Region.work`."""
    share(lambda part: kernel(*arguments, part.start, part.stop), len(work), work[-1], work)


def warp(image: Tensor, displacement: Tensor, region: Region, out: Tensor) -> Tensor:
    """Resample the image through a displacement on the lattice. The result may be written into `out`."""
    if use_fused(image, displacement):
        out, read = image.new_empty(image.shape), (image, *image.shape, displacement)
        gpu.launch("sampling.warp", out.numel(), [out], *read, *displacement.shape[:3])
        return out
    if region.spans is None:
        return sampling.linear(
            image, sampling.positions(image.shape, np.eye(4), 2 * displacement, TO_LATTICE)
        )
    _by_planes(cpu.warp, (image.numpy(), array(displacement), region.spans, out.numpy()), region.work)
    return out


def warp_halfway(
    sides: Sequence[Sequence[tuple[Tensor, Tensor]]], velocity: Tensor, region: Region
) -> tuple[list[Tensor], list[Tensor]]:
    """Resample the first side's images through exp(−v/2), and the second side's through exp(v/2).

    Each side lists (image, buffer) pairs. A result may be written into its buffer.
    """

    def pull(side: int) -> list[Tensor]:
        flow = _flow(velocity, side - 0.5, region)
        return [warp(image, flow, region, out) for image, out in sides[side]]

    return side_by_side(pull, 0 if region.spans is None else region.weight.numel())


def _flow(velocity: Tensor, time: float, region: Region) -> Tensor:
    """The displacement after `time` by the midpoint rule, where `warp` needs it."""
    if region.spans is None:
        return sampling.exponential(velocity, 0, time)
    out = velocity.new_empty(velocity.shape)
    arguments = array(velocity), time, region.lattice_spans, out.numpy()
    _by_planes(cpu.flow, arguments, np.arange(1, len(out) + 1) * (out[0].numel() // 6))
    return out


def warp_to(image: Tensor, points: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """Resample the image to a grid of `shape`, given its voxel positions `points` on that grid's lattice.

    The kernel skips the background, and with it any speck there that no lattice point meets.
    """
    if not use_kernels(image) or points.shape[2] < 8:
        return sampling.linear(image, sampling.positions(shape, np.zeros((4, 4)), points, TO_LATTICE))
    displacement = sampling.affine_positions(points.shape[:3], -np.eye(4), None).add_(points, alpha=0.5)
    near = _in_blocks(
        2 * cpu.widened(cpu.row_spans(array(sampling.linear(image, points).abs_())), 1), 2, shape[2]
    )
    spans = np.ascontiguousarray(near.repeat(2, 0).repeat(2, 1)[: shape[0], : shape[1]])
    out = image.new_zeros(shape)
    arguments = array(sampling.thickened(image)), displacement.numpy(), spans, out.numpy()
    _by_planes(cpu.warp, arguments, np.diff(spans).sum((1, 2)).cumsum())
    return out


def local_moments(a: Tensor, b: Tensor, radius: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """The variance of a, the variance of b and their covariance, in the window around each voxel."""
    first, second = ((x, filters.window_mean(x, radius)) for x in (a, b))
    var_a, var_b, covariance = (
        filters.window_mean(x * y, radius).addcmul(mean_x, mean_y, value=-1)
        for (x, mean_x), (y, mean_y) in ((first, first), (second, second), (first, second))
    )
    return var_a, var_b, covariance


def correlation_gradients(
    a: Tensor, b: Tensor, floor: float, region: Region, out: tuple[Tensor, Tensor], signed: bool = False
) -> tuple[Tensor, ...]:
    """The gradients in a and b of −Σ weight·cov²/((var a + floor)(var b + floor)), over 3³ windows.

    If `signed`, cov·|cov| takes the place of cov², so that an edge cannot match its negative.
    """
    if use_fused(a, b, region.weight, *out, makes=5 * a.numel()):
        terms, numbers = a.new_empty((5, *a.shape)), np.array([floor, signed])
        gpu.launch("matching.window_terms", a.numel(), [terms], a, b, region.weight, *a.shape, numbers)
        gpu.launch("matching.correlation_gradients", a.numel(), out, a, b, terms, *a.shape)
        return out
    if region.spans is None:
        with torch.enable_grad():
            a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
            var_a, var_b, covariance = local_moments(a, b)
            square = covariance * (covariance.abs() if signed else covariance)
            loss = -(region.weight * square / ((var_a + floor) * (var_b + floor))).sum()
            return torch.autograd.grad(loss, (a, b))
    arrays = out[0].numpy(), out[1].numpy()
    arguments = a.numpy(), b.numpy(), region.weight.numpy(), region.spans, floor, signed, arrays
    _by_planes(cpu.correlation_gradients, arguments, region.work)
    return out


def add_difference(
    a: Tensor,
    b: Tensor,
    curves: Sequence[Triple],
    response: Triple,
    region: Region,
    out: tuple[Tensor, Tensor],
) -> None:
    """Add the gradients of an intensity-difference term to those of a and b in `out`.

    Each image is first mapped through its curve (knee, span, slope), which rises to 1 at the knee, and then
    with `slope` for a further `span`. With `response` = (least, most, strength), the difference is shrunk by
    `least`, clamped to ±`most`, and multiplied by `strength`.
    """
    if use_fused(a, b, region.weight, *out):
        gpu.launch(
            "matching.add_difference", a.numel(), out, a, b, region.weight, np.array([*curves, response])
        )
        return
    if region.spans is not None:
        numbers, arrays = np.array([*curves, response], np.float32), (out[0].numpy(), out[1].numpy())
        arguments = a.numpy(), b.numpy(), region.weight.numpy(), region.spans, numbers, arrays
        _by_planes(cpu.difference, arguments, region.work // 4)
        return
    a, b = (
        (image / knee).clamp_(max=1).add_((image - knee).clamp_(0, span), alpha=slope)
        for image, (knee, span, slope) in zip((a, b), curves, strict=True)
    )
    least, most, strength = response
    pull = functional.softshrink(a - b, least).clamp_(-most, most).mul_(region.weight)
    out[0].add_(pull, alpha=strength)
    out[1].sub_(pull, alpha=strength)


def add_force(a: Tensor, b: Tensor, to_a: Tensor, to_b: Tensor, region: Region, out: Tensor) -> None:
    """Add to_b·∇b − to_a·∇a to the lattice field `out`, by the adjoint of linear up-sampling."""
    if use_fused(a, b, to_a, to_b, out):
        gpu.launch("matching.add_force", out.numel() // 3, [out], a, b, to_a, to_b, *a.shape)
        return
    if region.spans is not None:
        arguments = a.numpy(), b.numpy(), array(to_a), array(to_b), region.spans, out.numpy()
        _by_planes(cpu.force, arguments, region.work.take(2 * np.arange(len(out)) + 1, mode="clip"))
        return
    parts = [to_b * filters.derivative(b, axis) - to_a * filters.derivative(a, axis) for axis in range(3)]
    out += filters.separable(torch.stack(parts, -1), [filters.upsampling(n).adjoint for n in a.shape])


def penalty(field: Tensor, diffusion: float, bending: float, volume: float) -> Tensor:
    """½ Σ diffusion·|∇v|² + bending·|Δv|² + volume·(div v)², by differences between neighbours.

    The divergence is the rate at which the flow changes its log-Jacobian.
    """
    axes = [axis for axis in range(3) if field.shape[axis] > 1]
    differences = {axis: field.diff(dim=axis) for axis in axes}
    laplacian = sum(
        functional.pad(differences[axis], (0, 0) * (3 - axis) + (1, 1)).diff(dim=axis) for axis in axes
    )
    cells = tuple(slice(max(n - 1, 1)) for n in field.shape[:3])
    divergence = sum(differences[axis][cells][..., axis] for axis in axes)
    terms = [(diffusion, difference) for difference in differences.values()] + [
        (bending, laplacian),
        (volume, divergence),
    ]
    return (
        torch.stack(
            [weight * torch.square(torch.as_tensor(term, dtype=field.dtype)).sum() for weight, term in terms]
        ).sum()
        / 2
    )


def add_penalty_gradient(field: Tensor, diffusion: float, bending: float, volume: float, out: Tensor) -> None:
    if use_fused(field, out):
        weights = np.array([diffusion, bending, volume])
        gpu.launch("matching.add_penalty_gradient", out.numel(), [out], field, *field.shape[:3], weights)
        return
    if use_kernels(field) and min(field.shape) > 1:
        arguments = field.numpy(), (float(diffusion), float(bending), float(volume)), out.numpy()
        share(lambda part: cpu.add_penalties(*arguments, part.start, part.stop), len(out), out.numel() / 3)
        return
    with torch.enable_grad():
        field = field.detach().requires_grad_()
        out += torch.autograd.grad(penalty(field, diffusion, bending, volume), field)[0]


class Adam:
    """Adam on one contiguous tensor, in place. Gradients far below `floor` take smaller steps."""

    def __init__(self, values: Tensor, floor: float, memory: tuple[float, float] = (0.8, 0.95)) -> None:
        self.values, self.floor, self.memory, self.count = values, floor, memory, 0
        self.mean, self.square = torch.zeros_like(values), torch.zeros_like(values)

    def step(self, gradient: Tensor, size: float) -> None:
        self.count += 1
        first, second = ((1 - memory) / (1 - memory**self.count) for memory in self.memory)
        if use_fused(self.values, gradient):
            written, numbers = (
                [self.values, self.mean, self.square],
                np.array([size, first, second, self.floor]),
            )
            gpu.launch("matching.adam", gradient.numel(), written, gradient, numbers)
            return
        if use_kernels(gradient):
            state = [array(tensor).ravel() for tensor in (self.values, gradient, self.mean, self.square)]
            rates, count = (size, first, second, self.floor), gradient.numel()
            share(
                lambda part: cpu.adam(*(x[part.start * _BLOCK : part.stop * _BLOCK] for x in state), rates),
                -(-count // _BLOCK),
                count / 12,
            )
            return
        self.mean.lerp_(gradient, first)
        self.square.lerp_(gradient.square(), second)
        self.values.addcdiv_(self.mean, self.square.sqrt() + self.floor, value=-size)
