"""The files that `atlas series` writes."""

from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.image import Image, label_volumes, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.update import WeightedMean
from atlas.io.files import atomic, file_stem
from atlas.io.images.volumes import write_image
from atlas.io.text.table import write_table
from atlas.pipeline.planning.series import SeriesPlan, link_name
from atlas.pipeline.series import Solved
from atlas.release.outputs import json_bytes
from atlas.release.writer import shortened, write_labels, write_transform
from atlas.report.series import Frame, draw_series
from atlas.series.trajectory import Link, Trajectory
from atlas.version import __version__

FORMAT_VERSION = 1
VOLUME_COLUMNS = ("id", "age", "label_set", "label", "name", "carried_ml", "own_ml")


class SeriesWriter:
    """Writes a solved series. To save memory, it holds the maps of only one visit at a time."""

    def __init__(self, plan: SeriesPlan, solved: Solved, out: Path) -> None:
        scans, trajectory = solved.scans, Trajectory(solved.space, plan.times, solved.motion.steps)
        self.doubts, self.anatomy = solved.doubts, solved.anatomy
        self.plan, self.visits, self.scans, self.trajectory = plan, plan.cohort.scans, scans, trajectory
        self.out, self.files = out, list[str]()
        self.labels = [{"mask": _as_labels(scan.mask), **scan.labels} for scan in scans]
        # Each label set is carried from the first visit that has it.
        self.origins = {name: k for k in reversed(range(len(scans))) for name in self.labels[k]}
        self.carried = {(name, k): label_volumes(self.labels[k][name]) for name, k in self.origins.items()}
        view = trajectory.alignment.view
        thin = np.arange(3) == (view.shape.index(1) if 1 in view.shape else 2)
        self.plane = view.region(
            thin * (np.array(view.shape) * 0.55).astype(int), np.where(thin, 1, view.shape)
        )
        self.rates: dict[int, np.ndarray] = {}
        self.folded: list[str] = []  # the names of the transforms that fold in the brain

    def write(self, template: Tensor | None, options: Mapping[str, Any]) -> None:
        last, wanted = len(self.scans) - 1, self.plan.links()
        for start in range(last + 1):
            ends = (last, 0) if start in self.origins.values() else (min(start + 1, last),)
            for link in chain.from_iterable(self.trajectory.links(start, end) for end in ends):
                if (link.start, link.end) in wanted:
                    self._write_link(link)
                self._carry_labels(link)
        for age in self.plan.between:
            self._write_between(age)
        if template is not None:
            self._write_template(template)
        write_table(self._path("volumes.tsv"), VOLUME_COLUMNS, self._volume_rows())
        self._draw()
        self._describe(options)

    def _path(self, name: str) -> Path:
        self.files.append(name)
        return self.out / name

    def _write_link(self, link: Link) -> None:
        a, b, grids = self.visits[link.start], self.visits[link.end], self.plan.grids
        neighbours = link.end == link.start + 1
        write_transform(self._path(link_name(a, b)), link.backward, grids[link.end], rounded=True)
        if link.folds(self.scans[link.start].mask):
            self.folded.append(link_name(a, b))
        if neighbours:
            write_transform(self._path(link_name(b, a)), link.forward, grids[link.start], rounded=True)
        if elapsed := self.plan.times[link.end] - self.plan.times[link.start]:
            rate = Image(link.log_jacobian.data / elapsed, link.log_jacobian.grid)
            values = shortened(resample(rate, grids[link.start]).numpy())
            write_image(self._path(f"change/{link_name(a, b)}"), values, grids[link.start])
            if neighbours:
                brain = self._slice(self.scans[link.start].mask, link.start) > 0.5
                self.rates[link.start] = self._slice(rate, link.start) * brain

    def _carry_labels(self, link: Link) -> None:
        for name in (name for name, origin in self.origins.items() if origin == link.start):
            labels, grid = self.labels[link.start][name], self.plan.grids[link.end]
            self.carried[name, link.end] = link.volumes(labels)
            if name != "mask":
                path = self._path(
                    f"carried/{file_stem(name)}/{link_name(self.visits[link.start], self.visits[link.end])}"
                )
                write_labels(path, resample(labels, grid, link.backward, "nearest").numpy(), grid)

    def _write_between(self, age: float) -> None:
        """Write the images at `age`: the two neighbouring visits, warped to that age and blended linearly."""
        view, sources = self.trajectory.alignment.view, self.trajectory.sources(age)
        for name in self.plan.cohort.channels:
            mean = WeightedMean(spread=False)
            for visit, share, transform in sources:
                if channel := self.scans[visit].channels.get(name):
                    values = self._in_units(
                        resample(channel.image, view, transform, "cubic"), visit, name, transform
                    )
                    points = transform.voxels(view, channel.image.grid, values.device)
                    # Where only one of the two was seen, it counts fully however far away it is.
                    mean.add(values, channel.covers(points) * max(share, 1e-3))
            if mean.sums:
                path = self._path(f"between/age-{age:.10g}_{file_stem(name)}.nii.gz")
                write_image(path, shortened(mean.mean().numpy()), view)

    def _write_template(self, template: Tensor) -> None:
        middle, alignment = len(self.scans) // 2, self.trajectory.alignment
        grid, transform = self.plan.grids[middle], Transform(np.linalg.inv(alignment.affines[middle]))
        for name, volume in zip(self.plan.drivers, template.unbind(3), strict=False):  # images come first
            if name in self.scans[middle].channels:
                values = self._in_units(
                    resample(Image(volume, alignment.grid), grid, transform, "cubic"), middle, name
                )
                write_image(self._path(f"growth-template_{file_stem(name)}.nii.gz"), values.numpy(), grid)

    def _in_units(self, image: Image, visit: int, name: str, transform: Transform | None = None) -> Tensor:
        """Convert normalised values to a visit's own units and range. `transform` leads into that visit."""
        scan = self.scans[visit]
        channel = scan.channels[name]
        brain = resample(scan.mask, image.grid, transform).data if channel.stripped else 1.0
        return image.data.clamp(*channel.image.data.aminmax()) * channel.level + channel.offset * brain

    def _volume_rows(self) -> Iterator[tuple[Any, ...]]:
        for k, visit in enumerate(self.visits):
            for name in ("mask", *self.plan.cohort.label_sets):
                carried = self.carried[name, k]
                own = label_volumes(self.labels[k][name]) if name in self.labels[k] else {}
                for label in sorted({*carried, *own}):
                    volumes = (f"{v[label] / 1000:.6g}" if label in v else None for v in (carried, own))
                    yield visit.id, f"{visit.age:.10g}", name, label, self._name(name, label), *volumes

    def _name(self, label_set: str, label: int) -> str:
        names = {1: self.anatomy} if label_set == "mask" else self.plan.cohort.label_names.get(label_set, {})
        return names.get(label, f"label {label}")

    def _slice(self, image: Image, visit: int) -> np.ndarray:
        return self.trajectory.in_view(image, visit, self.plane).numpy().squeeze()

    def _draw(self) -> None:
        driver, visits = next(iter(self.plan.drivers)), range(len(self.scans))
        images = [self._slice(self.scans[k].channels[driver].image, k) for k in visits]
        frames = [Frame(self.visits[k].id, self.plan.times[k], images[k], self.rates.get(k)) for k in visits]
        curves = {
            self._name(name, label): [self.carried[name, k][label] for k in visits]
            for name in ("mask", *self.plan.cohort.label_sets[:1])
            for label in self.carried[name, 0]
        }
        draw_series(self._path("series.png"), frames, curves, self.plan.cohort.age_unit)

    def _describe(self, options: Mapping[str, Any]) -> None:
        """Write `series.json`. It is written last, so it marks a complete run."""
        record = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            **options,
            "channels": self.plan.drivers,
            "resolution": self.plan.resolution,
            "age_unit": self.plan.cohort.age_unit,
            "anatomy": self.anatomy,
            "visits": [
                {"id": visit.id, "age": visit.age, "repairs": scan.repair_keys, "doubts": doubts}
                for visit, scan, doubts in zip(self.visits, self.scans, self.doubts, strict=True)
            ],
            "folded": self.folded,
            "files": sorted(self.files),
        }
        with atomic(self.out / "series.json") as temporary:
            temporary.write_bytes(json_bytes(record))


def _as_labels(mask: Image) -> Image:
    return Image(mask.data.to(torch.int32), mask.grid)
