"""The public model of a finished build. Whatever is not chosen here stays out of the release."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from atlas.analysis.built import MemberMeasures
from atlas.analysis.model import Credits, Knot, Model, Norm
from atlas.analysis.norms.transient_labels import following_templates
from atlas.analysis.norms.volumes import fit_mean_norms, fit_norms, widening
from atlas.analysis.norms.z_map import fit_map_norm
from atlas.analysis.probes import Probe, probed_strengths
from atlas.analysis.scan.labels import by_structure, foreign_strengths
from atlas.analysis.scan.signs import Signs
from atlas.analysis.scan.verdict import usual_signs
from atlas.groupwise.kernel import Kernel
from atlas.pipeline.planning.columns import released_columns
from atlas.pipeline.planning.covariates import covariates_of
from atlas.pipeline.work.finished import Finished
from atlas.registration.settings import Settings
from atlas.release import layout
from atlas.version import __version__

# The other keys hold paths, IDs, or the names and values of the cohort table's columns.
PUBLIC_KEYS = {
    *("format_version", "name", "age_unit", "ages", "resolution", "rounds", "tolerance", "method"),
    *(
        "keep_poor_fits",
        "anatomy",
        "preprocess",
        "kernel",
        "registration",
        "growth",
        "template",
        "pairwise",
        "release",
    ),
}


def public_recipe(finished: Finished) -> dict[str, Any]:
    recipe = finished.recipe.model_dump(mode="json", include=PUBLIC_KEYS, exclude_none=True)
    if not finished.has_ages:
        return {key: value for key, value in recipe.items() if key != "ages"} | {"age_column": "none"}
    return recipe


@dataclass(frozen=True, eq=False)
class Measured:
    """The cohort against its atlas. Arrays are (scans, structures of `model`), and volumes in mm³."""

    model: Model  # without norms
    carried: np.ndarray
    refined: np.ndarray
    strongest: np.ndarray
    counted: np.ndarray
    partial: np.ndarray
    means: dict[str, np.ndarray]  # by quantitative channel
    probes: dict[int, Probe]  # by scan

    @classmethod
    def of(cls, model: Model, rows: Sequence[MemberMeasures], probes: dict[int, Probe]) -> Self:
        columns = zip(*((r.carried, r.refined, r.strongest, r.counted, r.partial) for r in rows), strict=True)
        carried, refined, strongest, counted, partial = map(np.array, columns)
        lacking = np.full(len(model.structures), np.nan)
        means = {
            name: np.array([row.means.get(name, lacking) for row in rows]) for name in model.quantitative
        }
        return cls(model, carried, refined, strongest, counted, partial, means, probes)


def describe(finished: Finished, measured: Measured, signs: Sequence[Signs], templates: np.ndarray) -> Model:
    """The release's model, with the members' `signs` and the `templates`' volumes by knot and structure."""
    model, kernel = measured.model, finished.kernel
    carried = _norms(finished, measured, templates, measured.carried, dict.fromkeys(model.labels, 0.0))
    refined = _norms(finished, measured, templates, measured.refined, model.refinement)
    strengths = foreign_strengths(model)
    adapting = [name for name, strength in strengths.items() if strength != model.refinement[name]]
    strongest = _norms(finished, measured, templates, measured.strongest, strengths) if adapting else refined
    fits = {
        n: fit_mean_norms(kernel, finished.knots, own, measured.partial) for n, own in measured.means.items()
    }
    means = [
        {n: own[k] for n, own in fits.items() if n in knot.channels} for k, knot in enumerate(model.knots)
    ]
    anew, member = np.sum([(1e-9, 1e-9), *(probe.scatter for probe in measured.probes.values())], 0)
    inflation = float(np.clip(np.sqrt(anew / member), 0.8, 2))

    def by_label(norms: list[Norm | None], names: Iterable[str]) -> dict[str, dict]:
        pairs = list(zip(model.structures, norms, strict=True))
        return {name: {index: norm for (own, index, _), norm in pairs if own == name} for name in names}

    knots = [
        knot.model_copy(
            update={
                "brain_volume": refined[k][0],
                "label_volumes": by_label(refined[k], knot.label_sets),
                "carried_volumes": by_label(carried[k], filter(model.refinement.get, knot.label_sets)),
                "strongest_volumes": by_label(strongest[k], (n for n in knot.label_sets if n in adapting)),
                "brain_means": {name: own[0] for name, own in means[k].items()},
                "label_means": {name: by_label(own, knot.label_sets) for name, own in means[k].items()},
                "maps": fit_map_norm(kernel, knot.age, inflation) if finished.is_deformable else None,
            }
        )
        for k, knot in enumerate(model.knots)
    ]
    whole = np.where(measured.partial, np.nan, measured.refined)
    wider = round(widening(kernel, whole, _probed(measured, model.refinement)), 3)
    usual = usual_signs(signs, {n: probe.signs for n, probe in measured.probes.items()})
    recipe = finished.recipe
    absent = {
        "left_out": len(finished.left_out),
        "excluded": len(set(recipe.exclude)),
        "selected": bool(recipe.select),
    }
    return model.model_copy(update={"knots": tuple(knots), "usual": usual, "widening": wider, **absent})


def outline(finished: Finished) -> Model:
    """The model as far as it is known before the cohort is measured."""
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
            "skull_stripped": finished.anatomy == "brain",
            "anatomy": finished.anatomy,
            "preprocess": recipe.preprocess,
            "quantitative": recipe.template.quantitative(cohort.channels),
            **finished.grid.to_json(),
            "centre": finished.growth.centre.tolist(),
            "channels": cohort.channels,
            "labels": labels,
            "drivers": finished.drivers,
            "settings": finished.settings,
            "rounds": len(finished.rounds),
            "schedule": _schedule(finished),
            "sharpened": recipe.template.sharpen,
            "covariates": covariates_of(cohort, recipe.covariates),
            "knots": _knots(finished, labels),
        }
    )


def _schedule(finished: Finished) -> list[Settings]:
    recipe = finished.recipe
    if recipe.method == "pairwise" and recipe.rounds:
        return [finished.settings]
    schedule = recipe.registration.schedule(recipe.resolution or finished.grid.voxel_size)
    return [schedule.settings(index) for index in range(len(finished.rounds))]


def _knots(finished: Finished, label_sets: Iterable[str]) -> list[Knot]:
    kernel, cohort, knots = finished.kernel, finished.cohort, []
    quantitative = finished.recipe.template.quantitative(cohort.channels)
    for k, (age, number) in enumerate(
        zip(finished.knots, layout.cohort_numbers(finished.knots), strict=True)
    ):
        columns = released_columns(kernel, cohort, finished.drivers, quantitative, age)
        weights = [
            _trend_weights(kernel, has, age) if name in quantitative else kernel.weights(age) * has
            for name, has in columns.items()
        ]
        sizes = [row.sum() ** 2 / (row @ row) for row in kernel.by_person(np.array(weights))]
        knots.append(
            Knot(
                age=age,
                cohort=number if finished.has_ages else None,
                log_stretch=finished.growth.log_stretches[k].tolist(),
                effective_size=round(kernel.effective_size(age), 1),
                shape_effective_size=round(kernel.shape_effective_size(age), 1),
                least_effective_size=round(min(*sizes, kernel.least_group(age)), 1),
                kernel_width=_public_width(kernel, age) if finished.has_ages else None,
                channels=tuple(name for name in cohort.channels if name in columns),
                label_sets=tuple(name for name in label_sets if name in columns),
                brain_volume=None,
                label_volumes={},
                stretch_effects=finished.effects.log_stretches[k].tolist(),
            )
        )
    return knots


def _trend_weights(kernel: Kernel, has: np.ndarray, age: float) -> np.ndarray:
    """About each scan's weight in a quantitative template. Following the trend favours the nearest."""
    weights = np.zeros(len(has))
    weights[has] = replace(kernel.widened(1).among(has), terms=None).shape_weights(age)
    return weights


def _norms(
    finished: Finished,
    measured: Measured,
    templates: np.ndarray,
    volumes: np.ndarray,
    strengths: Mapping[str, float],
) -> list[list[Norm | None]]:
    """Fit norms by knot and structure to the `volumes` that are not partial, widened by the probes."""
    model = measured.model
    anew = _probed(measured, strengths)
    whole, kernel = np.where(measured.partial, np.nan, volumes), finished.kernel
    return following_templates(
        lambda factors: fit_norms(kernel, finished.knots, whole / factors, anew / factors),
        kernel.ages,
        finished.knots,
        templates,
        _presence(finished, model),
    )


def _probed(measured: Measured, strengths: Mapping[str, float]) -> np.ndarray:
    """The volumes of the probes at these strengths of refinement, and NaN for the other scans."""
    model = measured.model
    places = {name: probed_strengths(model, name).index(strengths[name]) for name in model.labels}
    anew = np.full_like(measured.refined, np.nan)
    for n, probe in measured.probes.items():
        for column, (name, _, _) in enumerate(model.structures):
            if name in probe.volumes:
                anew[n, column] = probe.volumes[name][places.get(name, 0)][column]
    return anew


def _presence(finished: Finished, model: Model) -> np.ndarray:
    """By knot and structure, the share of the labelled scans near that age whose own labels have it."""
    own = [by_structure(model, {"mask": {None: 1}, **finished.label_volumes(n)}) for n in range(model.scans)]
    weights = np.array([finished.kernel.weights(knot) for knot in finished.knots])
    labelled = weights @ np.isfinite(own)
    return weights @ (np.array(own) > 0) / np.where(labelled > 0, labelled, np.nan)


def _public_width(kernel: Kernel, age: float) -> float | None:
    """None where the width is the distance to the nearest scan, since it would tell that scan's age."""
    width, nearest = kernel.width(age), np.abs(kernel.ages - age).min()
    return None if kernel.listed is None and np.isclose(width, nearest, 1e-3) else float(f"{width:.3g}")
