from dataclasses import dataclass

import numpy as np
import pytest
import torch

from atlas.execution import store
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import Streamed, defer, fetch, tasks_of
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image


@dataclass(frozen=True)
class Parts:
    images: dict[int, Image]
    pair: tuple[str, np.ndarray]
    absent: Image | None


def make(high: int) -> Parts:
    grid = Grid((2, 3, 4), np.diag([1.0, 2, 3, 1]))
    ramp = torch.arange(24).reshape(grid.shape)
    volumes = (ramp * high).int(), (ramp > 5).float(), ramp / 7
    return Parts({n: Image(volume, grid) for n, volume in enumerate(volumes)}, ("a", np.eye(2)), None)


def total(images) -> float:
    return sum(float(image.data.sum()) for image in images)


@pytest.fixture
def runner(tmp_path):
    with open_runner(tmp_path, workers=1) as runner:
        yield runner


@pytest.mark.parametrize("high", [1, -1, 70000])
def test_a_value_comes_back_with_its_types(runner, high):
    found, expected = fetch(runner, defer(make, "Making")(high)), make(high)
    for n, image in expected.images.items():
        torch.testing.assert_close(found.images[n].data, image.data, rtol=0, atol=0)
        assert found.images[n].grid.matches(image.grid)
    assert found.pair[0] == "a" and isinstance(found.pair, tuple) and found.absent is None


def test_a_task_reads_only_the_parts_it_was_given(runner, monkeypatch):
    parts, arrays, original = defer(make, "Making")(2), [], store._array
    runner.compute(tasks_of(parts))
    monkeypatch.setattr(store, "_array", lambda *args: arrays.append(original(*args)) or arrays[-1])
    assert fetch(runner, defer(total, "Adding")(Streamed([parts.images[0], parts.images[1]]))) == 552 + 18
    assert sum(np.shape(array) == (2, 3, 4) for array in arrays) == 2


def test_a_placeholder_cannot_be_mistaken_for_its_items():
    with pytest.raises(TypeError, match="fetch"):
        list(defer(make, "Making")(1).images)


NEWBORN = (200, 240, 190)  # voxels of 0.5 mm


def volumes(peak: float) -> tuple[Image, Image, Image, Field, torch.Tensor]:
    """A scan, its labels and mask, a velocity field, and a partial sum."""
    grid, generator = Grid(NEWBORN, np.diag([0.5, 0.5, 0.5, 1])), torch.Generator().manual_seed(0)
    noise, lattice = torch.rand(NEWBORN, generator=generator), grid.coarser()
    vectors = torch.rand((*lattice.shape, 3), generator=generator) - 0.5
    images = (Image(each, grid) for each in (noise * peak, (noise * 3000).int(), (noise > 0.5).float()))
    return *images, Field(vectors, lattice), noise[:50] * peak


@pytest.mark.parametrize(("peak", "bytes_per_voxel"), [(4.0, 2), (1e6, 4), (1e-7, 4)])
def test_a_newborns_scan_is_stored_in_half_precision_if_that_keeps_three_digits(
    runner, peak, bytes_per_voxel
):
    stored = defer(volumes, "Making")(peak)
    (scan, labels, mask, velocity, total), expected = fetch(runner, stored), volumes(peak)
    torch.testing.assert_close(scan.data, expected[0].data, rtol=5e-4, atol=peak * 1e-7)
    torch.testing.assert_close(velocity.vectors, expected[3].vectors, rtol=5e-4, atol=1e-7)
    assert labels.data.equal(expected[1].data) and mask.data.equal(expected[2].data)
    assert total.equal(expected[4])
    size = (bytes_per_voxel + 2 + 1 / 8) * scan.data.numel() + 2 * velocity.vectors.numel() + total.nbytes
    assert runner.compute(tasks_of(stored))[0].path.stat().st_size == pytest.approx(size, rel=1e-3)
