"""Weighted votes for labels, each kept within its own bounding box, so that many labels stay cheap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from atlas.ops import gpu, sampling
from atlas.ops.backend import array, use_fused, use_kernels
from atlas.ops.cpu import labels as cpu
from atlas.ops.threads import share

_LONGEST_TABLE = 100_000  # of labels by their values; higher ones are searched for
_SLACK = 3  # voxels added when a box has to grow, so that it seldom has to again


@dataclass(frozen=True, eq=False)
class Ballot:
    """An int32 label map that votes for `values` (increasing, without 0), perhaps at many sets of points."""

    labels: Tensor
    values: Sequence[int]

    @cached_property
    def ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """For the kernel: each label's place among the values, counted from 1, and flat `cell_ranks`."""
        labels, highest = array(sampling.thickened(self.labels)), max(self.values, default=0)
        ranks, shared = np.empty((2, *labels.shape), np.uint16)
        if highest > _LONGEST_TABLE:
            ranks[...] = np.searchsorted(self.values, labels, "right")
        else:
            table = np.searchsorted(self.values, np.arange(highest + 1), "right").astype(np.uint16)
            cpu.look_up(labels.ravel(), table, ranks.ravel())
        cpu.cell_ranks(ranks, len(self.values) + 1, shared)
        return ranks, shared.ravel()


class Votes:
    """For each of `values` (increasing, without 0), Σ weight·indicator on a volume of `shape`."""

    def __init__(self, values: Sequence[int], shape: tuple[int, int, int], device: torch.device) -> None:
        self.values, self.shape = np.array(values, np.int32), np.array(shape)
        self.boxes = np.tile([shape, (0, 0, 0)], (len(values), 1, 1))  # start and stop; empty at first
        self.flat = torch.zeros(0, dtype=torch.float32, device=device)

    def add(self, voter: Ballot, points: Tensor, weight: Tensor) -> None:
        """Interpolate its labels linearly at `points` (X, Y, Z, 3), with `weight` (X, Y, Z)."""
        if use_fused(points, weight, makes=voter.labels.numel()):
            self._add_fused(voter.labels, points, weight)
            return
        if not use_kernels(weight) or weight.shape[2] < 8 or len(self.values) >= 2**16 - 1:
            self._add_torch(sampling.thickened(voter.labels), points, weight)
            return
        ballot = *voter.ranks, array(points), array(weight)
        rows, counted = np.ones(weight.shape[:2], bool), self.boxes
        self._widen(self._count(ballot, np.zeros_like(counted), rows))
        if rows.any():  # some votes lay outside their boxes, which have grown since
            self._count(ballot, counted, rows)

    def merge(self, boxes: np.ndarray, flat: Tensor) -> None:
        """Add the `boxes` and `flat` of other votes for the same values. `flat` may be taken over."""
        if not len(self.flat):
            self.boxes, self.flat = boxes, flat
            return
        self._widen(boxes)
        self._paste(boxes, flat)

    @classmethod
    def stacked(cls, parts: Sequence["Votes"]) -> "Votes":
        """Join the votes of volumes that follow each other along the first axis."""
        *firsts, length = np.cumsum([0, *(part.shape[0] for part in parts)])
        whole = cls(parts[0].values.tolist(), (length, *parts[0].shape[1:]), parts[0].flat.device)
        boxes = np.array(
            [part.boxes + np.array([first, 0, 0]) for part, first in zip(parts, firsts, strict=True)]
        )
        filled = np.where((boxes[:, :, 1:] > boxes[:, :, :1]).all(-1, keepdims=True), boxes, whole.boxes)
        whole.boxes = np.stack([filled[:, :, 0].min(0), filled[:, :, 1].max(0)], 1)
        whole.flat = whole.flat.new_zeros(int(whole._offsets()[-1]))
        for part, own in zip(parts, boxes, strict=True):
            whole._paste(own, part.flat)
        return whole

    def patches(self) -> Iterator[tuple[int, np.ndarray, Tensor]]:
        """Yield the value, the start of the box, and the votes in that box, for each label that has any."""
        for n, patch in _patches(self.boxes, self.flat):
            yield int(self.values[n]), self.boxes[n, 0], patch

    def _count(self, ballot: tuple[np.ndarray, ...], counted: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Run the kernel, and return the boxes that would have held every vote."""
        tally, needs = (self.boxes, self._offsets(), self.flat.numpy()), []

        def count(planes: slice) -> None:
            needed = self.boxes.copy()
            cpu.vote(ballot, tally, counted, rows, needed, planes.start, planes.stop)
            needs.append(needed)

        share(count, len(rows), rows.sum() * self.shape[2])
        return np.stack([np.min(needs, 0)[:, 0], np.max(needs, 0)[:, 1]], 1)

    def _offsets(self) -> np.ndarray:
        return _offsets(self.boxes)

    def _widen(self, needed: np.ndarray) -> None:
        old_boxes, old = self.boxes, self.flat
        start = np.where(
            needed[:, 0] < old_boxes[:, 0], np.maximum(needed[:, 0] - _SLACK, 0), old_boxes[:, 0]
        )
        stop = np.where(
            needed[:, 1] > old_boxes[:, 1], np.minimum(needed[:, 1] + _SLACK, self.shape), old_boxes[:, 1]
        )
        self.boxes = np.stack([start, stop], 1)
        if (self.boxes != old_boxes).any():
            self.flat = old.new_zeros(int(self._offsets()[-1]))
            self._paste(old_boxes, old)

    def _paste(self, boxes: np.ndarray, flat: Tensor) -> None:
        if use_kernels(flat):
            cpu.paste(boxes, _offsets(boxes), array(flat), (self.boxes, self._offsets(), self.flat.numpy()))
            return
        ours = dict(_patches(self.boxes, self.flat))
        for n, patch in _patches(boxes, flat):
            ours[n][tuple(map(slice, *(boxes[n] - self.boxes[n, 0])))] += patch

    def _add_fused(self, labels: Tensor, points: Tensor, weight: Tensor) -> None:
        """The boxes that the votes need are read back once, for all labels together."""
        ranks = torch.searchsorted(
            labels.new_tensor(self.values), labels.contiguous(), right=True, out_int32=True
        )
        ballot, needed = (
            (points, weight, *weight.shape[1:], ranks, *ranks.shape),
            ranks.new_tensor(self.boxes),
        )
        gpu.launch("labels.widen", weight.numel(), [needed], *ballot)
        self._widen(needed.cpu().numpy())
        boxes, offsets = ranks.new_tensor(self.boxes), ranks.new_tensor(self._offsets(), dtype=torch.int64)
        gpu.launch("labels.vote", weight.numel(), [self.flat], boxes, offsets, *ballot)

    def _add_torch(self, labels: Tensor, points: Tensor, weight: Tensor) -> None:
        last = points.new_tensor(labels.shape) - 1
        inside = points.clamp(min=0).minimum(last)
        cell = inside.floor().minimum(last - 1)
        for corner in map(points.new_tensor, np.ndindex(2, 2, 2)):
            value = labels[(cell + corner).long().unbind(-1)]
            portion = (1 - (inside - cell - corner).abs()).prod(-1) * weight
            where = value.nonzero()
            label = torch.searchsorted(value.new_tensor(self.values), value[value != 0])
            start, stop = where.new_tensor(self.boxes).unbind(1)
            start = start.scatter_reduce(0, label[:, None].expand_as(where), where, "amin")
            stop = stop.scatter_reduce(0, label[:, None].expand_as(where), where + 1, "amax")
            self._widen(torch.stack([start, stop], 1).cpu().numpy())
            start, stop = where.new_tensor(self.boxes)[label].unbind(1)
            (i, j, k), (_, rows, columns) = (where - start).unbind(1), (stop - start).unbind(1)
            index = where.new_tensor(self._offsets())[label] + (i * rows + j) * columns + k
            self.flat[index] += portion[value != 0]  # no index occurs twice


def _offsets(boxes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.maximum(boxes[:, 1] - boxes[:, 0], 0).prod(1).cumsum()])


def _patches(boxes: np.ndarray, flat: Tensor) -> Iterator[tuple[int, Tensor]]:
    offsets = _offsets(boxes)
    for n in np.flatnonzero(np.diff(offsets)).tolist():
        yield n, flat[offsets[n] : offsets[n + 1]].view(*(boxes[n, 1] - boxes[n, 0]))
