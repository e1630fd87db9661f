"""Everyday flaws, put into a table row of `tests.whole.building.scan`."""

import numpy as np
from scipy import ndimage

from atlas.phantom.anatomy import CSF


def masked(row):
    labels, grid = row["dseg"]
    return row | {"mask": (labels > 0, grid)}


def parts(row):
    """The image, the brain, the level of its tissue, and each voxel's place about its centre in mm."""
    (image, grid), brain = row["T2w"], row["dseg"][0] > 0
    place = grid.world(np.moveaxis(np.indices(grid.shape), 0, -1))
    return image, brain, np.median(image[brain]), place - place[brain].mean(0)


def with_image(row, image):
    return row | {"T2w": (image if image.dtype == np.int16 else image.astype("f4"), row["T2w"][1])}


def tight(row):
    labels, grid = row["dseg"]
    return row | {"mask": (ndimage.binary_fill_holes(labels > CSF), grid)}


def surrounded(row):
    image, brain, level, _ = parts(row)
    return with_image(row, np.where(brain, image, np.random.default_rng(1).gamma(2, 3 * level, image.shape)))


def head(row, noise=0.02):
    """With a dark skull and a bright scalp, and without a mask."""
    image, brain, level, _ = parts(row)
    depth = ndimage.distance_transform_edt(~brain, sampling=row["T2w"][1].spacing)
    shells = np.interp(depth, [0, 5.5, 6.5, 10.5, 11.5], [0.1, 0.1, 1.3, 1.3, 0]) * level
    image = np.where(brain, image, shells) + np.random.default_rng(2).rayleigh(noise * level, image.shape)
    return with_image({name: cell for name, cell in row.items() if name != "mask"}, image)


def sloped(row, fold=10):
    image, brain, _, place = parts(row)
    along = place @ (0.6, 0, 0.8)
    return with_image(row, image * fold ** (along / np.ptp(along[brain])))


def bowl(row, fold=2.5):
    """Brighter towards the outside, as in a coil array."""
    image, brain, _, place = parts(row)
    squares = (place**2).sum(-1)
    return with_image(row, image * fold ** (squares / np.percentile(squares[brain], 95)))


def spiked(row):
    image, brain, level, _ = parts(row)
    image = image.copy()
    image.flat[np.flatnonzero(brain)[500::1500]] = 80 * level
    return with_image(row, image)


def wrapped(row):
    image, brain, _, _ = parts(row)
    counts = np.rint(image.clip(0) * 50_000 / image[brain].max()).clip(max=65_535)
    return with_image(row, counts.astype(np.uint16).astype(np.int16))


def bleeding(row, times=2.0):
    image, brain, level, place = parts(row)
    ball = brain & (np.linalg.norm(place - (18, 10, 12), axis=-1) < 14)
    return with_image(row, np.where(ball, times * level, image)) | {"ignore": (ball, row["T2w"][1])}


def loose(row):
    """The mask takes in a dark skull, and mottled tissue beyond it."""
    image, brain, level, _ = parts(row)
    depth = ndimage.distance_transform_edt(~brain, sampling=row["T2w"][1].spacing)
    mottle = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=image.shape), 1.5)
    around = level * np.where(depth < 3, 0.15, 0.7 + 0.15 * mottle / mottle.std())
    return with_image(row, np.where(brain, image, around)) | {"mask": (depth < 7, row["T2w"][1])}


def halved(row):
    _, brain, _, place = parts(row)
    return row | {"mask": (brain & (place[..., 0] < 0), row["T2w"][1])}


def filler(row, value=-1):
    """Two slices within the mask hold no data."""
    image, brain, _, _ = parts(row)
    image, middle = image.copy(), int(np.argwhere(brain)[:, 2].mean())
    image[:, :, middle : middle + 2] = value
    return with_image(row, image)


def soft(row):
    """Another site's flatter contrast and softer edges. The anatomy and the mask are right."""
    return with_image(row, ndimage.gaussian_filter(row["T2w"][0].clip(0) ** 0.55, 0.6))


def noisy(row, share):
    image, _, level, _ = parts(row)
    return with_image(row, image + np.random.default_rng(4).normal(0, share * level, image.shape))


def banded(row):
    """A slanted band has lost most of its signal."""
    image, _, _, place = parts(row)
    return with_image(row, image * (1 - 0.9 * np.exp(-((place @ (0, 0.8, 0.6) - 8) ** 2) / 7**2)))


def striped(row):
    image, _, level, place = parts(row)
    return with_image(row, np.abs(image + 0.25 * level * np.sin(place @ (0.5, 0.3, 0))))


def slid(row, voxels=3):
    """The upper half has slid forwards."""
    _, brain, _, _ = parts(row)
    middle = int(np.argwhere(brain)[:, 2].mean())

    def move(array, grid):
        return np.concatenate([array[:, :, :middle], np.roll(array[:, :, middle:], voxels, 1)], 2), grid

    return row | {name: move(*row[name]) for name in ("T2w", "mask")}
