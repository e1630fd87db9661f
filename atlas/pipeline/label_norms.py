"""Norms for labels that came after the build. Its scans are measured through their stored transforms."""

from collections.abc import Collection, Sequence
from math import ceil, sqrt
from pathlib import Path

import numpy as np

from atlas.analysis import source
from atlas.analysis.built import BuiltAtlas, MemberMeasures, measure_members
from atlas.analysis.model import VOLUME_TABLES, Knot, Model, Norm
from atlas.analysis.norms.transient_labels import Norms, following_templates
from atlas.analysis.norms.volumes import fit_mean_norms, fit_norms
from atlas.analysis.scan.labels import foreign_strengths
from atlas.execution.deferred import defer, fetch
from atlas.execution.runner import Runner
from atlas.groupwise.growth import neighbours
from atlas.groupwise.state import Member
from atlas.groupwise.template import Template
from atlas.pipeline.release_model import Measured
from atlas.pipeline.work.finished import Finished
from atlas.release.reader import Release


def without_norms(model: Model, name: str, labels: Collection[int]) -> Model:
    """The model without the norms of some labels of a set."""
    nothing: Norms = [[None] * len(labels)] * len(model.knots)
    return _with_norms(
        model,
        name,
        list(labels),
        dict.fromkeys(VOLUME_TABLES, nothing),
        dict.fromkeys(model.quantitative, nothing),
    )


def with_norms(
    runner: Runner,
    finished: Finished,
    root: Path,
    model: Model,
    name: str,
    labels: Collection[int],
    sizes: np.ndarray,
) -> Model:
    """The model of the release at `root`, with new norms for some labels of a set.

    `sizes` holds the templates' volumes by knot: of the brain, and of each label of the set.
    """
    by_set = {key: getattr(model, key) for key in ("labels", "refinement", "refinement_fit")}
    alone = model.model_copy(
        update={key: {name: own[name]} if name in own else {} for key, own in by_set.items()}
    )
    count = len(finished.cohort.scans)
    batches = np.array_split(np.arange(count), min(ceil(sqrt(3 * count)), count))
    measure = defer(_measure, "Measuring the cohort")
    rows = [
        row
        for batch in fetch(runner, [measure(finished, root, alone, b.tolist()) for b in batches])
        for row in batch
    ]
    columns = [n for n, label in enumerate(model.labels[name], 1) if label.index in labels]

    measured, kernel = Measured.of(alone, rows, {}), finished.kernel

    def fitted(volumes: np.ndarray) -> Norms:
        whole = np.where(measured.partial, np.nan, volumes)
        norms = following_templates(
            lambda factors: fit_norms(kernel, finished.knots, whole / factors, model.widening),
            kernel.ages,
            finished.knots,
            sizes,
            np.where(sizes[:, 1:].any(1, keepdims=True), sizes > 0, np.nan),
        )
        return [[own[n] for n in columns] for own in norms]

    tables = {"label_volumes": fitted(measured.refined)}
    if model.refinement.get(name):
        tables["carried_volumes"] = fitted(measured.carried)
    if foreign_strengths(model).get(name) != model.refinement.get(name):
        tables["strongest_volumes"] = fitted(measured.strongest)
    means = {
        channel: fit_mean_norms(kernel, finished.knots, own[:, columns], measured.partial[:, columns])
        for channel, own in measured.means.items()
    }
    return _with_norms(model, name, [model.labels[name][n - 1].index for n in columns], tables, means)


def _with_norms(
    model: Model, name: str, labels: Sequence[int], tables: dict[str, Norms], means: dict[str, Norms]
) -> Model:
    """`tables` has norms by the name of a knot's field, and `means` by channel."""

    def changed(k: int, knot: Knot) -> Knot:
        def merged(sets: dict[str, dict[int, Norm | None]], norms: Norms) -> dict:
            if name not in knot.label_sets or not (name in sets or any(norms[k])):
                return sets
            return sets | {name: sets.get(name, {}) | dict(zip(labels, norms[k], strict=True))}

        volumes = {table: merged(getattr(knot, table), norms) for table, norms in tables.items()}
        own = {channel: merged(sets, means[channel]) for channel, sets in knot.label_means.items()}
        return knot.model_copy(update=volumes | {"label_means": own})

    return model.model_copy(update={"knots": tuple(map(changed, range(len(model.knots)), model.knots))})


def _measure(finished: Finished, root: Path, model: Model, scans: Sequence[int]) -> list[MemberMeasures]:
    release, ((name, labels),) = Release.open(root), model.labels.items()

    def template(knot: int) -> Template:
        mask, blank = release.image(knot, source.MASK_PROBABILITY).numpy(), np.zeros(0)
        has = labels if name in model.knots[knot].label_sets else ()
        patches = {label.index: patch for label in has if (patch := release.probability(knot, name, label))}
        support = release.image(knot, source.SUPPORT).numpy() if model.has_support else None
        return Template(model.grid, {}, {}, mask, blank, blank, {name: patches}, {}, support)

    places = [finished.placement(n) for n in scans]
    knots = {knot for place in places for knot in neighbours(model.ages, place.age)}
    atlas = BuiltAtlas(model, {knot: template(knot) for knot in knots}, finished.growth, finished.effects)
    return measure_members(atlas, map(Member, map(finished.prepared, scans), places))
