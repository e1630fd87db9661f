from dataclasses import dataclass

import numpy as np
import pytest
import torch

from atlas.execution import store
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import Streamed, defer, fetch, tasks_of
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


def test_half_precision_keeps_three_digits_and_every_label(runner):
    found, expected = fetch(runner, defer(make, "Making", half=True)(70000)), make(70000)
    for n, image in expected.images.items():
        torch.testing.assert_close(found.images[n].data, image.data, rtol=5e-4 * (n == 2), atol=0)
    assert not torch.equal(found.images[2].data, expected.images[2].data)
