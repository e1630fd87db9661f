"""The task graph that measures the cohort against its own atlas, for the norms of the release."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt

import numpy as np

from atlas.analysis.built import BuiltAtlas, MemberMeasures, measure_members
from atlas.analysis.model import Credits, Model
from atlas.analysis.probes import Probe, choose_probes, run_probe
from atlas.analysis.scan.labels import by_structure
from atlas.analysis.scan.refinement import choose_strength, default_strength
from atlas.execution.deferred import Streamed, defer, fetch
from atlas.execution.runner import Runner
from atlas.groupwise.final import Units
from atlas.groupwise.growth import neighbours
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.state import AtlasState, Member
from atlas.groupwise.template import Template
from atlas.pipeline.preparation import Prepared
from atlas.pipeline.release_model import Measured, outline
from atlas.pipeline.work.finished import Finished

_STAGE = "Measuring the cohort"
# Replaces the name and credits in task arguments, so that editing them does not repeat the measurements.
_UNCREDITED = {
    "name": "",
    "identifier": "x",
    "credits": Credits(description="", authors=(), license="", references=()),
}


@dataclass(frozen=True, eq=False)
class NormGraph:
    """Measures each scan's label volumes through its registration in the build, and runs the probes.

    A probe is a scan of the cohort that is treated as if it were new.
    """

    finished: Finished
    prepared: Prepared
    units: Sequence[dict[str, Units]]
    state: AtlasState
    templates: Sequence[Template]
    effects: Effects

    @cached_property
    def probes(self) -> dict[int, Probe]:
        """Placeholders, by scan."""
        finished, kernel = self.finished, self.finished.kernel
        probes, copies = {}, 2 if finished.recipe.template.symmetric else 1
        for n, knot in _probed(finished, self.prepared).items():
            age, terms = self.state.knots[knot], np.zeros(0) if kernel.terms is None else kernel.terms[n]
            atlas, weight = (
                replace(self._atlas(self._model, [n], [age]), templates={}),
                float(kernel.weights(age)[n]) / copies,
            )
            probe = defer(run_probe, _STAGE, label=f"scan {finished.cohort.scans[n].id}", keep=True, cost=10)
            probes[n] = probe(
                atlas, knot, Streamed([self.templates[knot]]), self._members[n], weight, self.units[n], terms
            )
        return probes

    def measured(self, runner: Runner) -> Measured:
        finished, members, probes = self.finished, self._members, fetch(runner, self.probes)
        model, batches = _with_strengths(self._model, list(probes.values())), []
        # A task reads the templates once for its scans, so both the tasks and their scans grow in number.
        for batch in np.array_split(np.arange(len(members)), min(ceil(sqrt(3 * len(members))), len(members))):
            atlas = self._atlas(model, batch.tolist(), [members[n].placement.age for n in batch])
            atlas = replace(atlas, templates={k: _labels_of(own) for k, own in atlas.templates.items()})
            measure = defer(measure_members, _STAGE, keep=True, cost=len(batch))
            batches.append(measure(atlas, Streamed([members[n] for n in batch])))
        rows = [row for batch in fetch(runner, batches) for row in batch]
        if not finished.is_deformable:  # an affine map says nothing of single structures
            own: list[dict] = [
                {"mask": {None: finished.brain_volume(n)}, **finished.label_volumes(n)}
                for n in range(len(rows))
            ]
            sizes = [by_structure(model, sets) for sets in own]
            rows = [
                MemberMeasures(v, v, v, v, row.partial, row.means) for row, v in zip(rows, sizes, strict=True)
            ]
        return Measured.of(model, rows, probes)

    def atlas_at(self, age: float) -> BuiltAtlas:
        """The part of the atlas that a scan of this age is registered to."""
        return self._atlas(self._model, [], [age])

    @cached_property
    def _model(self) -> Model:
        model, recipes = outline(self.finished), self.finished.recipe.labels
        fixed = {name: own.refinement for name, own in recipes.items() if own.refinement is not None}
        return model.model_copy(update={"refinement": {n: fixed[n] for n in model.labels if n in fixed}})

    @cached_property
    def _members(self) -> list[Member]:
        return self.state.nearest_members(self.prepared.scans, self.finished.kernel.ages)

    def _atlas(self, model: Model, rows: Sequence[int], ages: Sequence[float]) -> BuiltAtlas:
        """The part of the atlas that these scans need at these ages."""
        knots = self.state.knots
        near = {k: self.templates[k] for age in ages for k in neighbours(knots, age)}
        span = [*(self._members[n].placement.age for n in rows), *(knots[k] for k in near)]
        effects = replace(self.effects, velocities=[Streamed(list(row)) for row in self.effects.velocities])
        return BuiltAtlas(
            model.model_copy(update=_UNCREDITED), near, self.state.growth.spanning(span), effects
        )


def _labels_of(template: Template) -> Template:
    """Only the mask, labels and support of a placeholder, so that a task does not read its other volumes."""
    return Template(
        template.grid, {}, {}, template.mask, np.zeros(0), np.zeros(0), template.labels, {}, template.support
    )


def _probed(finished: Finished, prepared: Prepared) -> dict[int, int]:
    """Choose the probes. Return the index of each one's nearest knot, by scan."""
    kernel, knots, scans = finished.kernel, np.array(finished.knots), finished.cohort.scans
    if not finished.is_deformable:
        return {}
    nearest = np.abs(kernel.ages[:, None] - knots).argmin(1)
    shares = kernel.by_person(np.array([kernel.weights(knot) for knot in knots]))[nearest, kernel.subjects]
    labelled = np.array([len(scan.labels) == len(finished.cohort.label_sets) for scan in scans])
    whole = np.array([summary.is_whole for summary in prepared.summaries])
    usable = np.array([scan.id not in finished.doubts for scan in scans])
    usable &= [not prepared.disagreement(n).doubts() for n in range(len(scans))]
    return {
        n: int(nearest[n])
        for n in choose_probes(kernel.ages, knots[nearest], shares * usable, [labelled, whole])
    }


def _with_strengths(model: Model, probes: list[Probe]) -> Model:
    """Return the model with each label set's refinement strength: the recipe's, the probes' or a default."""
    strengths, fits = {}, {}
    for name, labels in model.labels.items():
        if name in model.refinement:  # the recipe fixes it
            strengths[name] = model.refinement[name]
        elif own := [probe for probe in probes if name in probe.dice]:
            strengths[name] = choose_strength(np.mean([probe.dice[name] for probe in own], 0), len(labels))
            fits[name] = round(float(np.mean([probe.signs.correlation for probe in own])), 2)
        else:
            strengths[name] = default_strength(len(labels))
    return model.model_copy(update={"refinement": strengths, "refinement_fit": fits})
