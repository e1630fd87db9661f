"""The task graph of the final templates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from atlas.execution.deferred import Streamed, defer
from atlas.geometry.field import weighted_sum
from atlas.geometry.grid import Grid
from atlas.groupwise import final
from atlas.groupwise.alignment import Space
from atlas.groupwise.growth import Growth
from atlas.groupwise.options.covariates import Effects, effect_stretches, effect_velocities
from atlas.groupwise.options.sides import Partners
from atlas.groupwise.options.symmetry import symmetric_field, symmetric_stretches, symmetric_template
from atlas.groupwise.placement import Placement
from atlas.groupwise.state import AtlasState
from atlas.groupwise.survey import Summary
from atlas.groupwise.template import Template
from atlas.pipeline.planning.columns import released_columns
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.rounds import groups_near, growth_to_knot, waves
from atlas.registration.scan import PreparedScan

_STAGE = "Making templates"


def final_templates(
    plan: Plan,
    scans: Sequence[PreparedScan],
    summaries: Sequence[Summary],
    state: AtlasState,
    space: Space,
    partners: Partners | None,
    effects: Effects,
) -> list[Template]:
    """Return a placeholder for each knot's template.

    With `partners`, it includes the scans' mirror images.
    """
    values = {
        name: sorted({value for summary in summaries for value in summary.label_volumes.get(name, ())})
        for name in plan.cohort.label_sets
    }
    units = scan_units(plan, summaries)

    def shape(row: int, place: Placement, wave: int) -> final.Shape:
        expected = None
        if plan.kernel.terms is not None:
            shares = effects.shares(place.age, plan.kernel.terms[row])
            expected = defer(weighted_sum, _STAGE, transient=True, wave=wave)(shares)
        return defer(final.shape_of, _STAGE, transient=True, gpu=True, wave=wave)(
            place, growth_to_knot(state, place), expected
        )

    rows = state.membership.scans
    shapes = list(map(shape, rows, [member.placement for member in state.members], waves(state)))

    def term(knot: int, m: int) -> final.Term:
        lag = float(plan.kernel.ages[rows[m]] - state.knots[knot]) * plan.kernel.local_linear
        return final.Term(state.membership.weights[knot, m], scans[rows[m]], shapes[m], units[rows[m]], lag)

    templates, grid = [], space.released
    quantitative = tuple(plan.recipe.template.quantitative(plan.cohort.channels))
    for k, knot in enumerate(state.knots):
        box = final.around_anatomy(grid, space.working, state.growth.size(knot))
        held = released_columns(plan.kernel, plan.cohort, plan.drivers, quantitative, knot)
        channels = tuple(name for name in plan.cohort.channels if name in held)
        labels = {name: own for name, own in values.items() if name in held}
        contents = final.Contents(box, channels, labels, plan.recipe.template.sharpen, quantitative)
        groups = groups_near(state, k, state.membership.weights[k])
        parts = [(Streamed([term(k, m) for m in group]), growth) for group, growth in groups]
        if len(parts) == 1:
            templates.append(
                defer(_sum_and_finish, _STAGE, cost=len(parts[0][0]), gpu=True, wave=k)(
                    knot, *parts[0], contents, partners, grid
                )
            )
        else:
            add = partial(defer, _partial_sums, _STAGE, transient=True, gpu=True, wave=k)
            sums = [add(cost=len(terms))(knot, terms, growth, contents) for terms, growth in parts]
            templates.append(defer(_finish, _STAGE, wave=k)(Streamed(sums), contents, partners, grid))
    return templates


def scan_units(plan: Plan, summaries: Sequence[Summary]) -> list[dict[str, final.Units]]:
    """Return each scan's conversion to the release's intensity units, by channel, the driver first."""
    channels = sorted(plan.cohort.channels, key=lambda name: name != next(iter(plan.drivers)))
    return final.release_units(summaries, plan.recipe.template.modes(channels))


def covariate_effects(plan: Plan, state: AtlasState) -> Effects:
    """Regress size and shape on the covariates at each knot. Without covariates, the effects are empty."""
    places = [member.placement for member in state.members]
    if plan.kernel.terms is None:
        return Effects(state.knots, np.zeros((len(state.knots), 0, 3, 3)), [[] for _ in state.knots])
    stretches, velocities = effect_stretches(plan.kernel, state.knots, [p.affine for p in places]), []
    symmetric = plan.recipe.template.symmetric
    for weights in map(plan.kernel.effect_weights, state.knots):
        members = Streamed([(column, p.velocity) for column, p in zip(weights.T, places, strict=True)])
        found = defer(effect_velocities, _STAGE)(members)
        terms = [found[p] for p in range(len(weights))]
        velocities.append([defer(symmetric_field, _STAGE)(term) for term in terms] if symmetric else terms)
    return Effects(state.knots, symmetric_stretches(stretches) if symmetric else stretches, velocities)


def _partial_sums(
    knot: float, terms: Iterable[final.Term], growth: Growth, contents: final.Contents
) -> final.Sums:
    """The sums of some terms, to be stored. Total weights that are equal become one array, stored once."""
    sums = final.sum_terms(knot, terms, growth, contents)

    def shared(weights: Tensor) -> Tensor:
        return sums.mask[0] if weights.equal(sums.mask[0]) else weights

    return replace(
        sums,
        channels={name: [shared(total), *others] for name, (total, *others) in sums.channels.items()},
        labels={name: replace(own, total=shared(own.total)) for name, own in sums.labels.items()},
    )


def _sum_and_finish(
    knot: float,
    terms: Iterable[final.Term],
    growth: Growth,
    contents: final.Contents,
    partners: Partners | None,
    grid: Grid,
) -> Template:
    """Sum the terms and finish the template in one task, so that the sums need not be stored."""
    return _finish([final.sum_terms(knot, terms, growth, contents)], contents, partners, grid)


def _finish(
    parts: Iterable[final.Sums], contents: final.Contents, partners: Partners | None, grid: Grid
) -> Template:
    if partners is None:
        return final.finish(parts, contents).padded(grid)
    return symmetric_template(parts, contents, partners).padded(grid)
