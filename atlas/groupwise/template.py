"""A final template, with its label probabilities. Needs numpy alone."""

from dataclasses import dataclass, field

import numpy as np

from atlas.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Patch:
    """The part of a volume that is not zero: `values` from voxel index `start`."""

    start: tuple[int, int, int]
    values: np.ndarray

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + n) for first, n in zip(self.start, self.values.shape, strict=True))

    def plus(self, other: "Patch") -> "Patch":
        start = np.minimum(self.start, other.start)
        stop = np.maximum(np.add(self.start, self.values.shape), np.add(other.start, other.values.shape))
        total = np.zeros(stop - start, np.float32)
        for patch in (self, other):
            total[Patch(tuple(patch.start - start), patch.values).box] += patch.values
        return Patch(tuple(start.tolist()), total)

    def dense(self, shape: tuple[int, int, int]) -> np.ndarray:
        volume = np.zeros(shape, self.values.dtype)
        volume[self.box] = self.values
        return volume


@dataclass(frozen=True, eq=False)
class Template:
    """The atlas at one age, as float32 volumes on `grid`, in the real space of that age."""

    grid: Grid
    channels: dict[str, np.ndarray]  # a channel that no scan near this age has is left out
    deviations: dict[str, np.ndarray]  # the standard deviation of each channel
    mask: np.ndarray  # the probability of brain
    log_jacobian_mean: np.ndarray  # of the deformable part of the maps to the scans
    log_jacobian_deviation: np.ndarray
    labels: dict[str, dict[int, Patch]]  # probabilities by label set and value, without the background
    means: dict[str, np.ndarray] = field(default_factory=dict)  # `channels` before sharpening, if any
    support: np.ndarray | None = None  # the share of the weight that saw each voxel; from work format 4

    def padded(self, grid: Grid) -> "Template":
        """Return the template on a `grid` of which its own is a part. Images continue with their edges."""
        start = np.rint((grid.inverse @ self.grid.affine)[:3, 3]).astype(int)
        widths = np.column_stack([start, np.subtract(grid.shape, self.grid.shape) - start])

        def continued(images: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.pad(values, widths, "edge") for name, values in images.items()}

        return Template(
            grid,
            continued(self.channels),
            continued(self.deviations),
            np.pad(self.mask, widths),
            np.pad(self.log_jacobian_mean, widths),
            np.pad(self.log_jacobian_deviation, widths),
            {
                name: {v: Patch(tuple((start + p.start).tolist()), p.values) for v, p in patches.items()}
                for name, patches in self.labels.items()
            },
            continued(self.means),
            None if self.support is None else np.pad(self.support, widths, "edge"),
        )


def most_likely(probabilities: dict[int, Patch], shape: tuple[int, int, int]) -> np.ndarray:
    """The int32 label map: the likeliest label, wherever some label is likelier than none."""
    labels, best, total = np.zeros(shape, np.int32), np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for value, patch in probabilities.items():
        box = patch.box
        np.copyto(labels[box], value, where=patch.values > best[box])
        np.maximum(best[box], patch.values, out=best[box])
        total[box] += patch.values
    return labels * (total >= 0.5)
