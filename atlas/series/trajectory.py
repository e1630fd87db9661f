"""What follows from a solved series: maps between visits, volume change, and images at any time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, label_volumes, resample
from atlas.geometry.transform import Transform
from atlas.series.alignment import CommonSpace

LEAST_JACOBIAN = 1e-4  # stands in where a map folds


@dataclass(frozen=True, eq=False)
class Link:
    """`forward` takes points of visit `start` to visit `end`, so it resamples `end` into `start`."""

    start: int
    end: int
    forward: Transform
    backward: Transform
    log_jacobian: Image  # in the space of `start`: the log of the volume at `end` over that at `start`

    def folds(self, mask: Image) -> bool:
        """Whether the map folds anywhere within a mask of `start`."""
        inside = resample(mask, self.log_jacobian.grid).data > 0.5
        return bool((self.log_jacobian.data[inside] < np.log(1.01 * LEAST_JACOBIAN)).any())

    def volumes(self, labels: Image) -> dict[int, float]:
        """Return the volumes in mm³ that the labels of `start` have at `end`, by integrating the Jacobian."""
        return label_volumes(labels, resample(self.log_jacobian, labels.grid).data.exp())


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The flow of `steps[k]` carries a point of the common space from visit k to visit k + 1."""

    alignment: CommonSpace
    times: tuple[float, ...]
    steps: Sequence[Field]

    def links(self, start: int, end: int) -> Iterator[Link]:
        """Yield a link from `start` to each following visit, up to and including `end`."""
        sign, maps = 1 if end > start else -1, None
        for visit in range(start + sign, end + sign, sign):
            interval = min(visit, visit - sign)
            forth, back = self._flow(interval, sign), self._flow(interval, -sign)
            maps = (field.compose(forth, maps[0]), field.compose(maps[1], back)) if maps else (forth, back)
            yield self._link(start, visit, *maps)

    def locate(self, time: float) -> tuple[int, float]:
        """Return the first interval of non-zero length that holds `time`, and the fraction of it."""
        interval = int(np.searchsorted(self.times, time, "left" if time > self.times[0] else "right")) - 1
        return interval, (time - self.times[interval]) / (self.times[interval + 1] - self.times[interval])

    def sources(self, time: float) -> list[tuple[int, float, Transform]]:
        """Return the index, weight and map from `alignment.view` of the visits before and after `time`."""
        interval, fraction = self.locate(time)
        to_common = np.linalg.inv(self.alignment.to_view(interval + fraction))
        return [
            (visit, share, Transform(self.alignment.affines[visit], self._flow(interval, way), to_common))
            for visit, share, way in (
                (interval, 1 - fraction, -fraction),
                (interval + 1, fraction, 1 - fraction),
            )
        ]

    def in_view(self, image: Image, visit: int, grid: Grid) -> Image:
        """An image in a visit's space, turned and shifted to the first visit's pose."""
        matrix = self.alignment.affines[visit] @ np.linalg.inv(self.alignment.to_view(visit))
        return resample(image, grid, Transform(matrix))

    def _flow(self, interval: int, time: float) -> Field:
        return field.exp_finely(self.steps[interval], time)

    def _link(self, start: int, end: int, forth: Field, back: Field) -> Link:
        ours, theirs = self.alignment.affines[start], self.alignment.affines[end]
        scale = float(np.linalg.det(theirs) / np.linalg.det(ours))
        log_jacobian = (field.jacobian(forth) * scale).clamp(min=LEAST_JACOBIAN).log()
        return Link(
            start,
            end,
            Transform(theirs, forth, np.linalg.inv(ours)),
            Transform(ours, back, np.linalg.inv(theirs)),
            Image(log_jacobian, forth.grid.moved(ours)),
        )
