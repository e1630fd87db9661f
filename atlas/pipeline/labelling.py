"""Writes one label set at every age of a release, from the ages at which it is given."""

import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlas.analysis import source
from atlas.analysis.blend import carried
from atlas.analysis.model import Model
from atlas.analysis.relabelling import Patches, corrected, without_absent
from atlas.execution.deferred import defer, fetch
from atlas.execution.runner import Runner
from atlas.groupwise.growth import neighbours
from atlas.groupwise.template import most_likely
from atlas.pipeline.planning.drawings import label_map_at
from atlas.release import layout
from atlas.release.checksums import read_checksums
from atlas.release.documents import document_names
from atlas.release.reader import Release
from atlas.release.writer import write_knot_labels


@dataclass(frozen=True, eq=False)
class Given:
    """Labels at some ages, in order. Those of a correction are only its changes."""

    name: str
    patches: Mapping[float, Patches]  # may be placeholders
    is_correction: bool = False
    lacking: Collection[float] = ()  # those of these ages at which the source has no such labels

    def around(self, age: float) -> dict[float, float]:
        """The given ages that reach `age`, with their shares."""
        ages = list(self.patches)
        return {ages[n]: share for n, share in neighbours(ages, age).items()}

    def reaches(self, model: Model, knot: int) -> bool:
        if self.is_correction:
            return self.name in model.knots[knot].label_sets
        return not any(age in self.lacking for age in self.around(model.ages[knot]))


def copy_others(release: Release, name: str, root: Path) -> dict[str, bytes]:
    """Copy a release's images and fields, but for one label set. Return its further files, by name."""
    model, extras = release.model, {}
    renewed = {*document_names(model), *_files_of(model, name), "report.html"}
    for file in read_checksums(release.root).keys() - renewed:
        if file.startswith(("model/", f"{layout.Layout(model).folder}/")):
            (root / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(release.file(file), root / file)
        else:
            extras[file] = release.file(file).read_bytes()
    return dict(sorted(extras.items()))


def write_labels(runner: Runner, release: Release, given: Given, model: Model, root: Path) -> np.ndarray:
    """Write the labels of `model` into `root`. Return by knot the volumes of brain and labels."""
    write, sizes, known = defer(_write, "Carrying the labels"), [], release.model.labels.get(given.name, ())
    for knot, age in enumerate(model.ages):
        parts = [(own, share, given.patches[own]) for own, share in given.around(age).items()]
        anywhere = [label.index for label in known] if given.is_correction else None
        sizes.append(write(release.root, model, knot, given.name, parts, anywhere, root))
    return np.array(fetch(runner, sizes))


def _files_of(model: Model, name: str) -> Iterator[str]:
    kinds = [
        layout.label_map(name),
        *(layout.probability(name, label) for label in model.labels.get(name, ())),
    ]
    for knot in range(len(model.knots)):
        yield from (
            layout.Layout(model).image(knot, kind, end) for kind in kinds for end in (".nii.gz", ".json")
        )


def _write(
    old: Path,
    model: Model,
    knot: int,
    name: str,
    parts: Sequence[tuple[float, float, Patches]],
    corrects: Sequence[int] | None,
    root: Path,
) -> list[float]:
    """`corrects` lists the labels that the set had, if the `parts` are changes to it."""
    release, age, patches = Release.open(old), model.ages[knot], Patches()
    if name in model.knots[knot].label_sets:
        patches = carried(release, age, parts)
        if corrects is None:
            labels = most_likely(patches, model.shape)
        else:
            stored = {
                label.index: release.probability(knot, name, label) for label in release.model.labels[name]
            }
            before = {value: patch for value, patch in stored.items() if patch}
            changes = patches if parts[0][0] == age else without_absent(patches, before, corrects)
            patches, labels = corrected(before, label_map_at(release, age, name), changes)
        write_knot_labels(root, model, knot, name, patches, labels)
    brain = release.image(knot, source.MASK_PROBABILITY).numpy()
    volumes = [
        brain,
        *(p.values if (p := patches.get(own.index)) else brain[:0] for own in model.labels[name]),
    ]
    return [float(each.sum()) * model.grid.voxel_volume for each in volumes]
