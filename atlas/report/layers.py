"""Whole volumes inside a page, and the scenes that its viewer draws from them (assets/slices.js)."""

import base64
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image as Picture

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.report import pictures

Layer = dict[str, Any]  # its `blocks`, how they are coloured, and any `name` for the menu other than its key
Scene = dict[str, Any]

_STRIP = 8192  # rows of one JPEG: browsers limit the side of a canvas


@dataclass(frozen=True)
class Block:
    """A box of voxels along the RAS axes, as compressed levels. Level n is `low + n·step`, and 0 is empty."""

    shape: tuple[int, ...]
    origin: tuple[float, ...]  # of the first voxel, in mm
    spacing: tuple[float, ...]
    low: float
    step: float
    quality: int  # of JPEG, or 0 if the levels are exact and deflated
    parts: tuple[str, ...]  # in base64, and in C order

    @classmethod
    def of(cls, levels: np.ndarray, grid: Grid, low: float = 0, step: float = 1, quality: int = 0) -> Self:
        """From whole numbers that are not negative. Empty margins are cut off."""
        levels, grid = _along_world_axes(levels, grid)
        filled = [np.flatnonzero(levels.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(each[0], each[-1] + 1) if each.size else slice(0, 1) for each in filled)
        levels = np.ascontiguousarray(levels[box], np.min_scalar_type(int(levels.max())))
        if quality:  # the slices lie one below the other
            rows = levels.reshape(-1, (levels.squeeze().shape or (1,))[-1])
            parts = [_jpeg(rows[first : first + _STRIP], quality) for first in range(0, len(rows), _STRIP)]
        else:
            parts = [zlib.compress(levels.tobytes(), 4)]
        origin, spacing = (_tidy(each) for each in (grid.world([side.start for side in box]), grid.spacing))
        texts = tuple(base64.b64encode(part).decode() for part in parts)
        return cls(levels.shape, origin, spacing, float(low), float(step), quality, texts)

    @property
    def window(self) -> tuple[float, float]:
        """The values of black and white, in a `grey` block."""
        return self.low, self.low + 255 * self.step

    @property
    def grid(self) -> Grid:
        affine = np.diag([*self.spacing, 1.0])
        affine[:3, 3] = self.origin
        return Grid((self.shape[0], self.shape[1], self.shape[2]), affine)

    def levels(self) -> np.ndarray:
        parts = [base64.b64decode(part) for part in self.parts]
        if self.quality:
            return np.concatenate([Picture.open(io.BytesIO(part)) for part in parts]).reshape(self.shape)
        content = zlib.decompress(parts[0])
        return np.frombuffer(content, f"u{len(content) // np.prod(self.shape)}").reshape(self.shape)

    def planes(self, points: ArrayLike) -> list["Block"]:
        """Only the slices through some points (N, 3)."""
        levels, grid, found = self.levels(), self.grid, []
        for axis, indices in enumerate(
            np.rint(np.subtract(points, self.origin) / self.spacing).astype(int).T
        ):
            for index in np.intersect1d(indices, range(self.shape[axis])):
                values = levels.take([index], axis)
                plane = grid.region(index * (np.arange(3) == axis), values.shape)
                found.append(Block.of(values, plane, self.low, self.step, self.quality))
        return found


def grey(values: np.ndarray, grid: Grid, quality: int = 90) -> Block:
    low, high = pictures.grey_range(values.ravel()[:: 1 + 6 * (values.size > 1e6)])
    return Block.of(pictures.grey_levels(values, (low, high)), grid, low, (high - low) / 255, quality)


def labelled(values: np.ndarray, grid: Grid) -> Block:
    """A label map, or a mask."""
    return Block.of(values.clip(0), grid)


def signed(values: np.ndarray, grid: Grid, steps: int = 127) -> Block:
    """A map that is empty where it is 0 or NaN. It has so many `steps` from 0 to its largest magnitude."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    step = float(np.abs(values).max()) / steps or 1.0
    return Block.of((np.rint(values / step) + steps + 1) * (values != 0), grid, -(steps + 1) * step, step)


def image(block: Block, window: tuple[float, float] | None = None) -> Layer:
    """A `grey` block. `window` holds the values of black and white, if they are not its own."""
    return {"blocks": [block], "window": window}


def named(block: Block | None, label_set: str) -> Layer:
    """A `labelled` block, with the names and colours of one of the page's label sets."""
    return {"blocks": [block] if block else [], "labels": label_set, "name": f"Labels ({label_set})"}


def scale(block: Block, title: str, limit: float, unit: str = "", *, has_negatives: bool = True) -> Layer:
    """A `signed` block, whose colours end at ±`limit`."""
    return {"blocks": [block], "title": title, "limit": limit, "unit": unit, "hasNegatives": has_negatives}


def frame(grid: Grid) -> dict[str, Any]:
    """The slices that a viewer steps through."""
    grid = _world_grid(grid)
    return {"shape": grid.shape, "origin": _tidy(grid.affine[:3, 3]), "spacing": _tidy(grid.spacing)}


def scene(
    grid: Grid,
    images: Mapping[str, Block],
    overlays: Mapping[str, Layer],
    point: ArrayLike | None = None,
    name: str = "view",
) -> Scene:
    """What a viewer shows. Its planes open through `point`, and `name` begins the name of a saved picture."""
    return {
        "name": name,
        "frame": frame(grid),
        "point": _tidy(grid.corners().mean(0) if point is None else point),
        "images": {key: image(block) for key, block in images.items()},
        "overlays": dict(overlays),
    }


def only_planes(whole: Scene) -> Scene:
    """A scene with only the three planes through its point, and through that of each of its `marks`."""
    points = {tuple(each["point"]) for each in [*whole.get("marks", {}).values()] or [whole]}

    def cut(layer: Layer) -> Layer:
        return layer | {"blocks": [p for block in layer["blocks"] for p in block.planes(sorted(points))]}

    kinds = ("images", "overlays")
    return (
        whole
        | {kind: {key: cut(each) for key, each in whole[kind].items()} for kind in kinds}
        | {"fixed": True}
    )


def _world_grid(grid: Grid) -> Grid:
    """The same voxels along the RAS axes; or, of an oblique grid, similar ones that hold it."""
    grid = grid.upright()
    corners, is_thin = grid.corners(), np.equal(grid.shape, 1)
    low, high = (np.where(is_thin, corners[0], end) for end in (corners.min(0), corners.max(0)))
    return Grid.around(low, high, grid.spacing, corners[0])


def _along_world_axes(levels: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    if (world := _world_grid(grid)).matches(grid):
        return levels, grid
    return resample(Image.of(levels.astype(np.int32), grid), world, mode="nearest").numpy(), world


def _jpeg(levels: np.ndarray, quality: int) -> bytes:
    content = io.BytesIO()
    Picture.fromarray(levels).save(content, "JPEG", quality=quality, optimize=True)
    return content.getvalue()


def _tidy(values: ArrayLike) -> tuple[float, ...]:
    return tuple(float(f"{value:.7g}") for value in np.ravel(values))
