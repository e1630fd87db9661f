"""Writing the images of a release: each knot's template, and growth."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from atlas.analysis import source
from atlas.analysis.model import Label, Model
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.template import Patch, Template, most_likely
from atlas.io.images.volumes import write_image
from atlas.io.transforms.itk import write_field
from atlas.ops import filters
from atlas.registration.support import LEAST_SUPPORT
from atlas.release import layout
from atlas.release.documents import write_label_names
from atlas.release.layout import Layout
from atlas.release.outputs import json_bytes
from atlas.release.probabilities import write_probability

# Numbers are rounded to multiples of a power of two, which compress well. The precision of fields, in voxels:
_FINE_PRECISION, _BRAIN_PRECISION, _BACKGROUND_PRECISION = 1 / 256, 1 / 64, 1 / 4
_NEAR_BRAIN = 3  # voxels
_LOG_JACOBIAN_PRECISION = 2.0**-10


def write_knot(
    root: Path,
    model: Model,
    knot: int,
    template: Template,
    label_maps: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write every image of one age, each with its sidecar. Label maps default to the likeliest labels."""
    files, grid = _KnotFiles(root, model, knot), template.grid
    for channel, values in template.channels.items():
        image = files.describe(channel, f"The {channel} template.", SkullStripped=model.skull_stripped)
        write_image(image, values, grid)
        spread = files.describe(source.deviation(channel), f"The standard deviation of {channel}.")
        write_image(spread, shortened(template.deviations[channel], 8), grid)
    for channel, values in template.means.items():
        write_image(
            files.describe(
                source.plain(model, channel),
                f"{channel} within the mask." if model.imported else f"{channel} before sharpening.",
            ),
            values,
            grid,
        )
    kind = "Brain" if model.anatomy == "brain" else "ROI"
    write_image(
        files.describe(layout.MASK, f"The {model.anatomy} mask.", Type=kind), template.mask >= 0.5, grid
    )
    brain = files.describe(source.MASK_PROBABILITY, f"The probability of {model.anatomy}.")
    write_probability(brain, Patch((0, 0, 0), template.mask), grid)
    if template.support is not None:
        support = files.describe(source.SUPPORT, "The share of the template's weight that saw each voxel.")
        write_probability(support, Patch((0, 0, 0), _stored_support(template.support)), grid)
    for kind, statistic, values in (
        (source.LOG_JACOBIAN_MEAN, "mean", template.log_jacobian_mean),
        (source.LOG_JACOBIAN_DEVIATION, "standard deviation", template.log_jacobian_deviation),
    ):
        meaning = f"The {statistic} of the log-Jacobian of the deformations to the scans, without affines."
        write_image(
            files.describe(kind, meaning),
            _rounded(values, _LOG_JACOBIAN_PRECISION),
            grid,
        )
    for name, patches in template.labels.items():
        if patches:
            labels = label_maps[name] if label_maps else most_likely(patches, grid.shape)
            write_knot_labels(root, model, knot, name, patches, labels)


def write_knot_labels(
    root: Path, model: Model, knot: int, name: str, patches: dict[int, Patch], labels: np.ndarray
) -> None:
    """Write one label set's map and probabilities at one age."""
    files, grid = _KnotFiles(root, model, knot), model.grid
    write_labels(files.describe(layout.label_map(name), "The likeliest label."), labels, grid)
    for label in model.labels[name]:
        meaning = f"The probability of label {label.index}."
        path = files.describe(layout.probability(name, label), meaning, LabelMap=[label.name])
        write_probability(path, patches.get(label.index), grid)


def write_growth(root: Path, model: Model, knot: int, growth: Growth, brain: np.ndarray) -> None:
    """Write the fields from both neighbouring knots to this one, and the velocity of the next interval.

    `brain` is the knot's mask. Fields are stored less precisely away from it.
    """
    grid, near = model.grid, filters.dilate(torch.from_numpy(brain > 0), _NEAR_BRAIN).numpy()
    precision = np.where(
        near, *(_precision(grid, part) for part in (_BRAIN_PRECISION, _BACKGROUND_PRECISION))
    )[..., None].repeat(3, -1)  # numpy is slow to broadcast along a short axis
    for other in (knot - 1, knot + 1):
        if 0 <= other < len(model.knots):
            vectors = growth.transform(model.ages[knot], model.ages[other]).dense(grid).vectors
            write_field(
                root / Layout(model).growth(other, knot), _rounded(vectors.cpu().numpy(), precision), grid
            )
    if knot + 1 < len(model.knots):
        _write_velocity(root / layout.velocity(knot), growth.steps[knot], model)


def write_effects(root: Path, model: Model, knot: int, effects: Effects) -> None:
    for term, velocity in enumerate(effects.velocities[knot]):
        _write_velocity(root / layout.effect(knot, term), velocity, model)


def write_transform(path: Path, transform: Transform, grid: Grid, *, rounded: bool = False) -> None:
    """Write the whole map as an ITK field on `grid`. `rounded` makes the file far smaller."""
    vectors = transform.dense(grid).vectors.cpu().numpy()
    write_field(path, _rounded(vectors, _precision(grid, _FINE_PRECISION)) if rounded else vectors, grid)


def write_labels(path: Path, labels: np.ndarray, grid: Grid) -> None:
    write_image(path, narrowest(labels), grid)


def narrowest(labels: np.ndarray) -> np.ndarray:
    """A label map in the smallest of the integer types that every viewer reads."""
    highest = labels.max(initial=0)
    kind = np.uint8 if highest < 2**8 else np.int16 if highest < 2**15 else np.int32
    return labels.astype(kind)


def write_label_set(
    folder: Path, name: str, labels: tuple[Label, ...], patches: dict[int, Patch], grid: Grid
) -> np.ndarray:
    """Write a label set's map, names and probabilities into a folder of results. Returns the map."""
    for label in labels:
        write_probability(
            folder / f"{layout.probability(name, label)}.nii.gz", patches.get(label.index), grid
        )
    label_map = most_likely(patches, grid.shape)
    write_labels(folder / f"{name}.nii.gz", label_map, grid)
    write_label_names(folder / f"{name}.tsv", labels)
    return label_map


def shortened(values: np.ndarray, bits: int = 16) -> np.ndarray:
    """Round float32 to `bits` of its 24 significant bits. That suits a statistic, and compresses better."""
    words, dropped = np.ascontiguousarray(values, np.float32).view(np.uint32), 24 - bits
    return ((words + np.uint32(1 << dropped - 1)) >> dropped << dropped).view(np.float32)


def _stored_support(support: np.ndarray) -> np.ndarray:
    """Rounded down to whole percent, which compresses well and keeps each voxel's side of `LEAST_SUPPORT`."""
    percent = np.floor(support * 100 + 1e-3)
    return np.where(support < LEAST_SUPPORT, percent.clip(max=100 * LEAST_SUPPORT - 1), percent) / 100


def _write_velocity(path: Path, velocity: Field, model: Model) -> None:
    write_field(
        path, _rounded(velocity.vectors.cpu().numpy(), _precision(model.grid, _FINE_PRECISION)), velocity.grid
    )


def _precision(grid: Grid, part: float) -> np.float32:
    return np.float32(2.0 ** np.floor(np.log2(part * grid.spacing.min())))


def _rounded(values: np.ndarray, precision: Any) -> np.ndarray:
    steps = values / precision
    np.rint(steps, out=steps)
    steps *= precision
    steps += np.float32(0)  # without −0, which would break runs of 0
    return steps


class _KnotFiles:
    def __init__(self, root: Path, model: Model, knot: int) -> None:
        self._root, self._layout, self._knot = root, Layout(model), knot
        self._reference = self._layout.image(knot, next(iter(model.drivers)))

    def describe(self, kind: str, description: str, **more: Any) -> Path:
        """Write an image's sidecar, and return the path for the image."""
        sidecar = self._root / self._layout.image(self._knot, kind, ".json")
        sidecar.parent.mkdir(parents=True, exist_ok=True)
        reference = f"bids::{self._reference}"
        sidecar.write_bytes(json_bytes({"Description": description, "SpatialReference": reference} | more))
        return self._root / self._layout.image(self._knot, kind)
