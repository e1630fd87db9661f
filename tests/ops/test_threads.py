"""No result depends on the number of threads."""

import threading

import numpy as np
import pytest
import torch

from atlas.geometry.grid import Grid
from atlas.ops import filters, matching, sampling, threads
from atlas.ops.histogram import joint_histogram
from atlas.ops.labels import Ballot, Votes
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from tests.ops.test_twins import MATRIX, gradient
from tests.shapes import smooth

SHAPE = (23, 18, 21)
VOLUME, FIELD = smooth(SHAPE), smooth((*SHAPE, 3))
POINTS = sampling.identity(SHAPE, FIELD) + 3 * FIELD
LARGE = [0.5 + 0.3 * smooth((70, 60, 50), 1, seed) for seed in range(2)]


def register(similarity):
    ball = (sampling.identity(SHAPE, FIELD) - 9).norm(dim=-1) < 8
    image = ((1.5 + VOLUME / 3) * ball)[..., None]
    pair = Pair(image, image.roll(1, 0), Grid(SHAPE, np.eye(4)))
    return deform(pair, Settings("svffd", similarity, (2, 3))).vectors


def votes():
    tally = Votes([1, 2, 3], SHAPE, VOLUME.device)
    labels = (VOLUME + 1).clamp(0, 3).int() * (POINTS[..., 0] < 8)
    for shift in (0, -6):
        tally.add(Ballot(labels, [1, 2, 3]), POINTS + shift, VOLUME.abs())
    return tally.flat


OPERATIONS = {
    "linear": lambda: sampling.linear(FIELD, POINTS),
    "slopes": lambda: gradient(lambda at: sampling.linear(VOLUME, at), POINTS),
    "adjoint": lambda: gradient(sampling.linear, FIELD, POINTS),
    "cubic": lambda: sampling.cubic(VOLUME, POINTS),
    "nearest": lambda: sampling.nearest((9 * VOLUME).int(), POINTS),
    "inside": lambda: sampling.inside(POINTS, SHAPE),
    "on_grid": lambda: sampling.on_grid(VOLUME, SHAPE, MATRIX),
    "positions": lambda: sampling.positions(SHAPE, MATRIX, FIELD, np.linalg.inv(MATRIX)),
    "affine_positions": lambda: sampling.affine_positions(SHAPE, MATRIX, None),
    "transform_points": lambda: sampling.transform_points(MATRIX, POINTS),
    "exponential": lambda: sampling.exponential(FIELD, 3),
    "warp_to": lambda: matching.warp_to(VOLUME, POINTS[:12, :10, :11], SHAPE),
    "gaussian": lambda: filters.gaussian(VOLUME, 1.5),
    "reduce": lambda: filters.reduce(FIELD),
    "laplacian": lambda: filters.laplacian(FIELD),
    "determinant": lambda: filters.determinant(FIELD),
    "bracket": lambda: filters.bracket(FIELD, POINTS),
    "histogram": lambda: joint_histogram(*LARGE, LARGE[0], 16),
    "votes": votes,
    "lncc": lambda: register("lncc"),
    "nmi": lambda: register("nmi"),
}


@pytest.fixture
def use_threads(monkeypatch):
    """Set the kernels' threads, and have them share even the least work."""
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_bit_is_the_same(use_threads, name):
    use_threads(1)
    alone = OPERATIONS[name]()
    assert alone.abs().max() > 0.01
    for count in (2, 3, 16):
        use_threads(count)
        assert torch.equal(OPERATIONS[name](), alone), count


def test_the_parts_run_at_once_and_are_even_in_cost(use_threads):
    use_threads(3)
    meeting, parts, costs = threading.Barrier(3, timeout=60), [], np.arange(100)
    threads.share(lambda part: (parts.append(part), meeting.wait()), 100, 1e6, costs.cumsum())
    assert sorted(n for part in parts for n in range(100)[part]) == list(range(100))
    assert [costs[part].sum() for part in parts] == pytest.approx([1650] * 3, abs=100)


def test_a_failure_in_another_thread_is_raised(use_threads):
    use_threads(2)
    meeting = threading.Barrier(2, timeout=60)
    with pytest.raises(ZeroDivisionError):
        threads.share(lambda part: meeting.wait() / (part.start == 0), 10, 1e6)


@pytest.mark.parametrize("count", [2, 4, 16])
def test_two_sides_run_at_once_with_half_of_the_threads_each(use_threads, count):
    use_threads(count)
    meeting = threading.Barrier(2, timeout=60)

    def side(n):
        meeting.wait()
        parts = []
        threads.share(parts.append, 100, 1e6)
        return n, len(parts)

    assert threads.side_by_side(side, 1e6) == ((0, count // 2), (1, count // 2))
