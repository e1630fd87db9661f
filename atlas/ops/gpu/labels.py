"""Votes for labels. A program takes the labels that its voxels meet one by one, from the highest rank down.

`ranks` (nx, ny, nz) counts labels from 1. `boxes` (labels, 2, 3) holds their starts and stops.
"""

import triton.language as tl
from triton.language import tensor

from atlas.ops.gpu.indexing import add_to, cell, inline, items, kernel, load3, voxel


@inline
def _corners(x: tensor, length: tensor, bit: tensor) -> tl.tuple:
    low, high, t = cell(x[:, None], length)
    is_high = tl.arange(0, 8)[None, :] & bit != 0
    return tl.where(is_high, high, low), tl.where(is_high, t, 1 - t)


@inline
def _ballots(
    n: tensor, live: tensor, points: tensor, weight: tensor, ranks: tensor, shape: tl.tuple
) -> tl.tuple:
    """The rank and the vote (items, 8) of the voxels around each point. Without a vote, the rank is 0."""
    x, y, z = load3(points, n)
    i, wx = _corners(x, shape[0], 4)
    j, wy = _corners(y, shape[1], 2)
    k, wz = _corners(z, shape[2], 1)
    votes = wx * wy * wz * tl.load(weight + n, live, 0.0)[:, None]
    return tl.load(ranks + (i * shape[1] + j) * shape[2] + k, votes != 0, 0), votes


@kernel
def widen(
    count: tensor,
    boxes: tensor,
    points: tensor,
    weight: tensor,
    height: tensor,
    depth: tensor,
    ranks: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    """Widen the boxes to hold every vote. The least and the greatest of integers depend on no order."""
    n, live = items(count)
    voters, _ = _ballots(n, live, points, weight, ranks, (nx, ny, nz))
    at, rank = voxel(n, height, depth), tl.max(voters)
    while rank > 0:
        box, voted = boxes + 6 * (rank - 1), tl.max(tl.where(voters == rank, 1, 0), 1) > 0
        for axis in tl.static_range(3):
            tl.atomic_min(box + axis, tl.min(tl.where(voted, at[axis], count)), sem="relaxed")
            tl.atomic_max(box + 3 + axis, tl.max(tl.where(voted, at[axis] + 1, 0)), sem="relaxed")
        rank = tl.max(tl.where(voters < rank, voters, 0))


@kernel
def vote(
    count: tensor,
    flat: tensor,
    boxes: tensor,
    offsets: tensor,
    points: tensor,
    weight: tensor,
    height: tensor,
    depth: tensor,
    ranks: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    """Add the votes. Each label's box lies in `flat` from its offset, which has 64 bits."""
    n, live = items(count)
    voters, votes = _ballots(n, live, points, weight, ranks, (nx, ny, nz))
    i, j, k = voxel(n, height, depth)
    rank = tl.max(voters)
    while rank > 0:
        start, stop = load3(boxes, 2 * rank - 2), load3(boxes, 2 * rank - 1)
        place = ((i - start[0]) * (stop[1] - start[1]) + j - start[1]) * (stop[2] - start[2]) + k - start[2]
        total = tl.sum(tl.where(voters == rank, votes, 0.0), 1)
        add_to(flat + tl.load(offsets + rank - 1) + place, total, total != 0)
        rank = tl.max(tl.where(voters < rank, voters, 0))
