"""One round of the groupwise method as a graph of tasks. What each task does is in `round_tasks`."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from atlas.execution.tasks import Task
from atlas.geometry.grid import Grid
from atlas.groupwise.growth import locate, neighbours
from atlas.pipeline import round_tasks as run
from atlas.pipeline.state import State
from atlas.registration.settings import Settings


@dataclass(frozen=True, eq=False)
class Rounds:
    grid: Grid  # the working grid
    drivers: dict[str, float]

    def next(self, state: State, settings: Settings, growth: str, *, first: bool) -> tuple[State, Task]:
        """The state after one more round, and the task that sums that round up."""
        before = state.templates
        state = self.grown(state, settings, growth, first=first)
        state = registered = self.registered(state, settings, first=first)
        biases = self.biases(state)
        state = self.unbiased(state, biases)
        state = self.averaged(state)
        fits = [member.velocity for member in registered.members]
        return state, Task(run.summarise, before, state.templates, biases, fits, stage="Comparing", keep=True)

    def grown(self, state: State, settings: Settings, method: str, *, first: bool) -> State:
        """Estimate the growth steps from the templates."""
        if method == "residual" or not state.steps:
            return state
        weights, stage = tuple(self.drivers.values()), "Estimating growth"
        starts: list[Task | None] = [None if first else step for step in state.steps]
        if method == "register":
            steps = [
                Task(run.register_templates, a, b, start, weights, settings, stage=stage, cost=12)
                for (a, b), start in zip(pairwise(state.templates), starts, strict=True)
            ]
        else:
            arguments = method, state.templates, state.knots, None if first else starts, weights
            series = Task(run.fit_series, *arguments, stage=stage, cost=20 * len(starts))
            steps = [Task(run.pick_step, series, k, stage=stage) for k in range(len(starts))]
        return replace(state, steps=steps)

    def registered(self, state: State, settings: Settings, *, first: bool) -> State:
        """Register each scan to the template at its own age."""
        velocities = []
        for member, name in zip(state.members, state.names, strict=True):
            near = list(neighbours(state.knots, member.age))
            growth = state.growth_between([member.age, *(state.knots[k] for k in near)])
            arguments = member, {k: state.templates[k] for k in near}, growth, self.drivers, settings, first
            velocities.append(Task(run.register_scan, *arguments, stage="Registering", label=name, cost=10))
        return state.with_velocities(velocities)

    def biases(self, state: State) -> list[Task]:
        """At each knot, the mean velocity of the maps to the scans: their own, plus the growth on the way."""
        tasks = []
        for knot, weights in zip(state.knots, state.shape_weights, strict=True):
            near = [(weights[m], state.members[m]) for m in np.flatnonzero(weights)]
            shares = np.sum([weight * state.size.shares(knot, member.age) for weight, member in near], axis=0)
            terms = [(weight, member.velocity) for weight, member in near]
            terms += [(shares[k], state.steps[k]) for k in np.flatnonzero(shares)]
            tasks.append(Task(run.mean_velocity, terms, stage="Unbiasing"))
        return tasks

    def unbiased(self, state: State, biases: list[Task]) -> State:
        """Take the mean velocities out of the scans, and fold them into the growth on both sides."""
        steps = [
            Task(run.carry_step, step, before, after, stage="Unbiasing")
            for step, (before, after) in zip(state.steps, pairwise(biases), strict=True)
        ]
        velocities = []
        for member, name in zip(state.members, state.names, strict=True):
            step, fraction = locate(state.knots, member.age)
            terms = [(share, biases[k]) for k, share in ((step, 1 - fraction), (step + 1, fraction)) if share]
            velocities.append(Task(run.centre_scan, member.velocity, terms, stage="Unbiasing", label=name))
        return replace(state.with_velocities(velocities), steps=steps)

    def averaged(self, state: State) -> State:
        """Update the templates."""
        templates, stage = [], "Averaging"
        for k, knot in enumerate(state.knots):
            parts = [
                (
                    [(state.weights[k, m], state.members[m]) for m in group],
                    growth,
                    knot,
                    self.grid,
                    list(self.drivers),
                )
                for group, growth in state.parts(k)
            ]
            if len(parts) == 1:
                templates.append(Task(run.average, *parts[0], stage=stage, cost=len(parts[0][0])))
            else:
                sums = [Task(run.add_up, *part, stage=stage, cost=len(part[0])) for part in parts]
                templates.append(Task(run.merge, sums, self.grid, stage=stage))
        return replace(state, templates=templates)
