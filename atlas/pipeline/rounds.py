"""The task graph of one round, which connects the steps in `groupwise.round`. Volumes are placeholders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import ceil
from typing import Self

import numpy as np

from atlas.execution.deferred import Streamed, defer, extracted
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.groupwise import round as steps
from atlas.groupwise.growth import Growth, line_shares, nearest_knot, neighbours
from atlas.groupwise.options.pairwise import register_pair, undo_mean
from atlas.groupwise.placement import KnotMap, Placement
from atlas.groupwise.state import AtlasState
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from atlas.registration.support import Supported
from atlas.series.methods import estimate_steps

PART_SIZE = 48  # the most scans that one task averages
# The share of its weight that a working template leaves out. That is about a quarter of its scans.
_LEFT_OUT = 0.02


@dataclass(frozen=True, eq=False)
class RoundGraph:
    grid: Grid  # of the templates
    weights: tuple[float, ...]  # of the driving channels
    names: list[str]  # of the members, for messages
    halvings: int = 0  # from the working grid to `grid`

    def halved(self, times: int) -> Self:
        """Return the graph on a grid halved `times` times, for early rounds that skip the finest levels."""
        return replace(self, grid=self.grid.coarser(2**times), halvings=times) if times else self

    def on_grid(self, state: AtlasState, scans: Sequence[PreparedScan]) -> AtlasState:
        """Return the state on this graph's grid: `scans` downsampled to suit it, and templates recomputed."""
        members, coarsen = [], defer(steps.coarsened, "Averaging")
        for member, scan in zip(state.members, scans, strict=True):
            if self.halvings:
                size = self.grid.moved(member.placement.affine).voxel_size
                scan = replace(scan, channels={name: coarsen(c, size) for name, c in scan.channels.items()})
            members.append(replace(member, scan=scan))
        return self.averaged(replace(state, members=members))

    def next(
        self, state: AtlasState, settings: Settings, growth: str, *, warm: bool
    ) -> tuple[AtlasState, steps.Round]:
        """Return the state after one more round, and that round's figures."""
        before, levels = state.templates, len(settings.iterations) - self.halvings
        settings = replace(settings, iterations=settings.iterations[:levels])
        state = self.grown(state, settings, growth, warm=warm)
        fits = self.registered(state, settings, warm=warm)
        state = state.with_velocities(fit.velocity for fit in fits)
        biases = self.biases(state)
        state = self.averaged(self.unbiased(state, biases))
        knots = Streamed(
            [(a.image, b.image, v) for a, b, v in zip(before, state.templates, biases, strict=True)]
        )
        similarities = [extracted(fit.similarity, float, "Comparing") for fit in fits]
        return state, defer(steps.summarise, "Comparing", keep=True)(knots, similarities)

    def grown(self, state: AtlasState, settings: Settings, method: str, *, warm: bool) -> AtlasState:
        """Step 3: estimate the velocity of each growth interval, from the last one if `warm`."""
        count, stage = len(state.knots) - 1, "Estimating growth"
        if method == "residual" or not count:
            return state
        starts = [state.growth.steps[k] for k in range(count)]
        if method != "register":
            estimate = defer(estimate_steps, stage, cost=20 * count, gpu=True)
            images = [template.image for template in state.templates]
            found = estimate(method, images, state.knots, starts if warm else None, self.weights)
            return state.with_growth_velocities([found[k] for k in range(count)])
        if warm and not self.halvings:  # unbiasing has already added most of the fine detail
            *coarse, fine = settings.iterations
            settings = replace(settings, iterations=(*coarse, ceil(fine / 2)), brief=False)
        register = defer(steps.estimate_growth, stage, cost=12, gpu=True)
        ends = zip(pairwise(state.templates), starts, strict=True)
        return state.with_growth_velocities(
            [register(a, b, v if warm else None, self.weights, settings) for (a, b), v in ends]
        )

    def registered(self, state: AtlasState, settings: Settings, *, warm: bool) -> list[steps.Registered]:
        """Step 4: register each member to the template at its own age."""
        fits = []
        for member, name in zip(state.members, self.names, strict=True):
            templates = {k: state.templates[k] for k in neighbours(state.knots, member.placement.age)}
            growth = state.growth.spanning([member.placement.age, *(state.knots[k] for k in templates)])
            register = defer(
                steps.register_member, "Registering", label=name, cost=10, gpu=True, transient=True
            )
            fits.append(
                register(
                    member, templates, growth, self.weights, settings, warm=warm, coarse=self.halvings > 0
                )
            )
        return fits

    def biases(self, state: AtlasState) -> list[Field]:
        """Step 5: compute each knot's bias, the mean velocity from its template to its scans."""
        biases = []
        for knot, weights in zip(state.knots, state.membership.shape_weights, strict=True):
            near = [(weights[m], state.members[m].placement) for m in np.flatnonzero(weights)]
            growth = state.growth.spanning([knot, *(place.age for _, place in near)])
            biases.append(defer(steps.mean_velocity, "Unbiasing", gpu=True)(knot, Streamed(near), growth))
        return biases

    def unbiased(self, state: AtlasState, biases: list[Field]) -> AtlasState:
        """Step 5: remove the biases from the members' velocities and from growth."""
        carry = defer(steps.unbias_growth, "Unbiasing")
        carried = [carry(state.growth.steps[k], *ends) for k, ends in enumerate(pairwise(biases))]
        velocities = []
        for member, name in zip(state.members, self.names, strict=True):
            around = [
                (share, biases[k]) for k, share in line_shares(state.knots, member.placement.age).items()
            ]
            centre = defer(steps.centre_member, "Unbiasing", label=name)
            velocities.append(centre(member.placement.velocity, around))
        return state.with_velocities(velocities).with_growth_velocities(carried)

    def averaged(self, state: AtlasState) -> AtlasState:
        """Step 6: recompute every template from its members."""
        knot_maps = []
        for member, wave in zip(state.members, waves(state), strict=True):
            knot_map = defer(steps.knot_map_of, "Averaging", transient=True, gpu=True, wave=wave)
            knot_maps.append(knot_map(member.placement, growth_to_knot(state, member.placement), self.grid))
        return replace(
            state, templates=[self._template(state, knot_maps, k) for k in range(len(state.knots))]
        )

    def pairwise(self, state: AtlasState, settings: Settings, mean: str) -> AtlasState:
        """Run the pairwise baseline, which replaces all rounds. Identical calls become one task."""
        rows, velocities = state.membership.scans, []

        def between(m: int, n: int) -> tuple[float, Field]:
            if rows[m] > rows[n]:
                return -1.0, between(n, m)[1]
            two = state.members[m], state.members[n]
            register = defer(register_pair, "Registering pairs", label=self.names[m], cost=10, gpu=True)
            affines = np.array([member.placement.affine for member in two])
            return 1.0, register([member.scan for member in two], affines, self.grid, self.weights, settings)

        for m, member in enumerate(state.members):
            weights = state.membership.shape_weights[state.knots.index(member.placement.age)]
            maps = [(weights[n], *between(m, n)) for n in np.flatnonzero(weights).tolist() if n != m]
            undo = defer(undo_mean, "Averaging maps", gpu=True)
            velocities.append(undo(Streamed(maps), mean) if maps else member.placement.velocity)
        return self.averaged(state.with_velocities(velocities))

    def _template(self, state: AtlasState, knot_maps: list[KnotMap], knot: int) -> Supported:
        weights, age = _without_lightest(state.membership.weights[knot]), state.knots[knot]
        parts = [
            (Streamed([(weights[m], state.members[m].scan, knot_maps[m]) for m in group]), growth)
            for group, growth in groups_near(state, knot, weights)
        ]
        task = partial(defer, stage="Averaging", wave=knot)
        if len(parts) == 1:
            return task(_average, cost=len(parts[0][0]), gpu=True)(age, *parts[0], self.grid)
        add = partial(task, steps.sum_members, transient=True, gpu=True)
        sums = [add(cost=len(members))(age, members, growth, self.grid) for members, growth in parts]
        return task(steps.update_template)(Streamed(sums), self.grid)


def _without_lightest(weights: np.ndarray) -> np.ndarray:
    """Set the smallest weights to 0, as far as they sum to `_LEFT_OUT`. Equal weights stay or go together."""
    increasing = np.sort(weights)
    return weights * (weights >= increasing[increasing.cumsum().searchsorted(_LEFT_OUT * weights.sum())])


def groups_near(state: AtlasState, knot: int, weights: np.ndarray) -> list[tuple[list[int], Growth]]:
    """Split a knot's members into groups, one per task, each with the growth intervals that it needs."""
    near = np.flatnonzero(weights)
    count = max(ceil(len(near) / PART_SIZE), 2 if len(state.knots) == 1 and len(near) > 3 else 1)
    groups = [group.tolist() for group in np.array_split(near, count)]
    ages = {m: nearest_knot(state.knots, state.membership.ages[m]) for m in near.tolist()}
    return [(g, state.growth.spanning([state.knots[knot], *(ages[m] for m in g)])) for g in groups]


def waves(state: AtlasState) -> list[int]:
    """Return the last knot that each member counts at.

    Templates are made from the last knot to the first, and a member's map only when it is needed. So few
    partial sums and maps lie on the disk at one time.
    """
    return (np.arange(len(state.knots))[:, None] * (state.membership.weights > 0)).max(0).tolist()


def growth_to_knot(state: AtlasState, placement: Placement) -> Growth:
    """Return the part of growth between a member's age and its nearest knot."""
    return state.growth.spanning([placement.age, nearest_knot(state.knots, placement.age)])


def _average(
    knot: float, members: Sequence[tuple[float, PreparedScan, KnotMap]], growth: Growth, grid: Grid
) -> Supported:
    """Sum the members and update the template in one task, so that the sums need not be stored."""
    return steps.update_template([steps.sum_members(knot, members, growth, grid)], grid)
