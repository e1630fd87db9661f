"""Images of a phantom brain: contrast, partial volume, bias field and noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlas.geometry.grid import Grid
from atlas.phantom import anatomy
from atlas.phantom.brain import Brain

# By tissue, from the background on, at the youngest and the oldest age.
_CONTRASTS = {
    "T2w": ([0, 1000, 380, 700, 1000, 520, 480, 400], [0, 1000, 400, 640, 1000, 450, 430, 330]),
    "T1w": ([0, 200, 760, 480, 200, 620, 680, 760], [0, 200, 740, 540, 200, 700, 740, 850]),
}
_FULL_SCALE = 1000.0
_BATCH = 2**15  # points: small enough to stay in the processor's cache
_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T / 2 - 0.25


@dataclass(frozen=True, eq=False)
class PhantomScan:
    images: dict[str, np.ndarray]  # float32, 0 outside the brain
    labels: np.ndarray
    grid: Grid

    @property
    def mask(self) -> np.ndarray:
        return self.labels > 0


def grid_around(
    brain: Brain,
    voxel_size: float | Sequence[float],
    *,
    axes: np.ndarray | None = None,
    shape: tuple[int, int, int] | None = None,
) -> Grid:
    """A grid centred on the brain, along the orthonormal columns of `axes`. By default it just holds it."""
    axes = np.eye(3) if axes is None else axes
    low, high = brain.extent(axes)
    spacing = np.broadcast_to(voxel_size, 3)
    counts = np.ceil((high - low) / spacing).astype(int) + 3 if shape is None else np.array(shape)
    affine = np.eye(4)
    affine[:3, :3] = axes * spacing
    affine[:3, 3] = axes @ ((low + high) / 2 - spacing * (counts - 1) / 2)
    return Grid(tuple(counts), affine)


def render(
    brain: Brain,
    grid: Grid,
    *,
    channels: Sequence[str] = ("T2w",),
    labels: int = len(anatomy.TISSUES),
    partial_volume: bool = True,
    bias: float = 0.0,
    noise: float = 0.0,
    seed: int = 0,
) -> PhantomScan:
    """Simulate a scan.

    `bias` is the bias field's log amplitude, `noise` a fraction of the brightest tissue.
    """
    tables = np.array([_contrast(channel, brain.maturity) for channel in channels], np.float32)
    voxels = np.arange(np.prod(grid.shape))
    values, parcels = _sample(brain, grid, voxels, np.zeros(3), tables, labels)
    if partial_volume:
        mixed = np.flatnonzero(_borders(parcels.reshape(grid.shape)))
        parts = (_sample(brain, grid, mixed, offset, tables, 0)[0] for offset in _OCTANTS)
        values[:, mixed] = sum(parts) / len(_OCTANTS)
    random = np.random.default_rng([seed, 1])
    images = {
        channel: _degrade(image.reshape(grid.shape), bias, noise, random)
        for channel, image in zip(channels, values, strict=True)
    }
    return PhantomScan(images, parcels.reshape(grid.shape), grid)


def _contrast(channel: str, maturity: float) -> np.ndarray:
    young, old = np.array(_CONTRASTS[channel])
    return young + maturity * (old - young)


def _sample(
    brain: Brain, grid: Grid, voxels: np.ndarray, offset: np.ndarray, tables: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Intensities (channels, N) and labels (N) at `offset` from the voxels with these flat indices."""
    values, labels = np.empty((len(tables), len(voxels)), np.float32), np.empty(len(voxels), np.uint16)
    offset = offset * (np.array(grid.shape) > 1)
    for start in range(0, len(voxels), _BATCH):
        batch = slice(start, start + _BATCH)
        indices = np.array(np.unravel_index(voxels[batch], grid.shape)).T
        points = brain.to_canonical(grid.world(indices + offset).astype(np.float32)).T
        tissues = anatomy.tissues(points, brain.ventricles)
        texture = 1 + 0.06 * np.sin(7 * points + 1).prod(0)
        values[:, batch] = tables[:, tissues] * texture
        labels[batch] = anatomy.parcellate(points, tissues, count)
    return values, labels


def _borders(labels: np.ndarray) -> np.ndarray:
    """The voxels that share a face with another label."""
    borders = np.zeros(labels.shape, bool)
    for axis in range(3):
        along, marks = np.moveaxis(labels, axis, 0), np.moveaxis(borders, axis, 0)
        differs = along[1:] != along[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return borders


def _degrade(image: np.ndarray, bias: float, noise: float, random: np.random.Generator) -> np.ndarray:
    for axis, length in enumerate(image.shape):
        wave = np.sin(np.linspace(-1.5, 1.5, length) + random.uniform(0, 2 * np.pi))
        np.moveaxis(image, axis, -1)[...] *= np.exp(bias * wave).astype(np.float32)
    brain = image > 0
    image[brain] = np.abs(
        image[brain] + noise * _FULL_SCALE * random.standard_normal(brain.sum(), np.float32)
    )
    return image
