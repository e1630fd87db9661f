"""What may be said of a finished build in public. Whatever is not chosen here stays out of the release."""

from dataclasses import replace
from typing import Any

import numpy as np

from atlas.analysis.model import Credits, Knot, Label, Model, Norm
from atlas.analysis.norms import fit_norms
from atlas.groupwise.kernel import Kernel
from atlas.pipeline.finished import Finished
from atlas.registration.settings import Settings
from atlas.release import layout
from atlas.version import __version__

# The other keys hold paths, IDs, or the names and values of the cohort table's columns.
PUBLIC_KEYS = {
    *("format_version", "name", "age_unit", "ages", "resolution", "rounds", "tolerance", "method"),
    *("kernel", "registration", "growth", "template", "pairwise", "release"),
}


def public_recipe(finished: Finished) -> dict[str, Any]:
    recipe = finished.recipe.model_dump(mode="json", include=PUBLIC_KEYS, exclude_none=True)
    if not finished.has_ages:
        return {key: value for key, value in recipe.items() if key != "ages"} | {"age_column": "none"}
    return recipe


def describe(finished: Finished) -> Model:
    """The release's model. Each knot lists all channels and label sets, until its template is written."""
    recipe, cohort = finished.recipe, finished.cohort
    volumes = [finished.label_volumes(scan) for scan in range(len(cohort.scans))]
    labels = {
        name: layout.named_labels(indices, cohort.label_names.get(name, {}))
        for name in cohort.label_sets
        if (indices := sorted({index for scan in volumes for index in scan.get(name, ())} - {0}))
    }
    return Model.model_validate(
        {
            "software_version": __version__,
            "name": " ".join(recipe.name.split()) or "atlas",
            "identifier": layout.letters_and_digits(recipe.name) or "atlas",
            "credits": Credits.model_validate(recipe.release.model_dump()),
            "age_unit": recipe.age_unit if finished.has_ages else None,
            "scans": len(cohort.scans),
            "people": len(np.unique(finished.kernel.subjects)),
            "skull_stripped": all(scan.mask for scan in cohort.scans),
            **finished.grid.to_json(),
            "centre": finished.growth.centre.tolist(),
            "channels": cohort.channels,
            "labels": labels,
            "drivers": finished.drivers,
            "settings": finished.settings,
            "rounds": len(finished.rounds),
            "schedule": _schedule(finished),
            "knots": _knots(finished, labels, volumes),
        }
    )


def _schedule(finished: Finished) -> list[Settings]:
    recipe = finished.recipe
    if recipe.method == "pairwise" and recipe.rounds:
        return [finished.settings]
    schedule = recipe.registration.schedule(recipe.resolution or finished.grid.voxel_size)
    return [schedule.settings(index) for index in range(len(finished.rounds))]


def _knots(
    finished: Finished, labels: dict[str, tuple[Label, ...]], volumes: list[dict[str, dict[int, float]]]
) -> list[Knot]:
    kernel, ages = finished.kernel, finished.knots
    brains = fit_norms(kernel, ages, np.array([[finished.brain_volume(s)] for s in range(len(volumes))]))
    norms = {
        name: _label_norms(kernel, ages, labels[name], [scan.get(name) for scan in volumes])
        for name in labels
    }
    numbers = layout.cohort_numbers(ages)
    return [
        Knot(
            age=age,
            cohort=numbers[k] if finished.has_ages else None,
            log_stretch=finished.growth.log_stretches[k].tolist(),
            effective_size=round(kernel.effective_size(age), 1),
            least_effective_size=round(_least_effective_size(finished, age), 1),
            kernel_width=_public_width(kernel, age) if finished.has_ages else None,
            channels=finished.cohort.channels,
            label_sets=tuple(labels),
            brain_volume=brains[k][0],
            label_volumes={name: norms[name][k] for name in labels},
        )
        for k, age in enumerate(ages)
    ]


def _label_norms(
    kernel: Kernel, ages: tuple[float, ...], labels: tuple[Label, ...], volumes: list[dict[int, float] | None]
) -> list[dict[int, Norm]]:
    """From the scans that have the label set."""
    has = np.array([scan is not None for scan in volumes])
    kernel = replace(kernel, ages=kernel.ages[has], counts=kernel.counts[has], subjects=kernel.subjects[has])
    indices = [label.index for label in labels]
    table = np.array([[scan.get(index, 0.0) for index in indices] for scan in volumes if scan is not None])
    return [dict(zip(indices, row, strict=True)) for row in fit_norms(kernel, ages, table)]


def _least_effective_size(finished: Finished, age: float) -> float:
    cohort, weights = finished.cohort, finished.kernel.weights(age)
    sizes = []
    for name in (*cohort.channels, *cohort.label_sets):
        has = [name in scan.images or name in scan.labels for scan in cohort.scans]
        shares = np.bincount(finished.kernel.subjects, weights * has)
        if shares.any():
            sizes.append(float(shares.sum() ** 2 / (shares**2).sum()))
    return min(sizes)


def _public_width(kernel: Kernel, age: float) -> float | None:
    """None where the width is the distance to the nearest scan, since it would tell that scan's age."""
    width, nearest = kernel.width(age), np.abs(kernel.ages - age).min()
    return None if kernel.listed is None and np.isclose(width, nearest, 1e-3) else float(f"{width:.3g}")
