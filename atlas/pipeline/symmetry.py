"""The task graph of a symmetric atlas: its rounds, and the pairing of left and right labels."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from atlas.execution.deferred import defer, fetch
from atlas.execution.runner import Runner
from atlas.geometry.field import Field
from atlas.groupwise.alignment import Space
from atlas.groupwise.options.sides import ONE_SIDED, Partners, pair_by_name, rightward_shares
from atlas.groupwise.options.symmetry import symmetric_field, symmetric_grid, symmetric_image
from atlas.groupwise.state import AtlasState
from atlas.groupwise.survey import Summary
from atlas.io.text.strings import listing
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.rounds import RoundGraph
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

_STAGE = "Mirroring"


class SymmetricRoundGraph(RoundGraph):
    """Rounds with symmetric templates, growth and biases. Asymmetry stays in each scan's own velocity."""

    def halved(self, times: int) -> Self:
        graph = super().halved(times)
        return replace(graph, grid=symmetric_grid(graph.grid, self.grid)) if times else graph

    def grown(self, state: AtlasState, settings: Settings, method: str, *, warm: bool) -> AtlasState:
        velocities = super().grown(state, settings, method, warm=warm).growth.steps
        return state.with_growth_velocities(
            [defer(symmetric_field, _STAGE)(velocities[k]) for k in range(len(velocities))]
        )

    def unbiased(self, state: AtlasState, biases: list[Field]) -> AtlasState:
        return super().unbiased(state, [defer(symmetric_field, _STAGE)(bias) for bias in biases])

    def averaged(self, state: AtlasState) -> AtlasState:
        mirror = defer(symmetric_image, _STAGE)
        return replace(state, templates=[mirror(each) for each in super().averaged(state).templates])


def pair_labels(
    runner: Runner,
    plan: Plan,
    scans: Sequence[PreparedScan],
    summaries: Sequence[Summary],
    space: Space,
    warn: Callable[[str], None],
) -> Partners | None:
    """Pair left and right labels, or return None if the atlas is not symmetric.

    Warns of labels that lie on one side and have no partner.
    """
    if not plan.recipe.template.symmetric:
        return None
    partners, measure = {}, defer(rightward_shares, _STAGE, keep=True)
    for name in plan.cohort.label_sets:
        names = plan.cohort.label_names.get(name, {})
        rows = [n for n, summary in enumerate(summaries) if name in summary.label_volumes]
        volumes: Counter[int] = Counter()
        for n in rows:
            volumes.update(summaries[n].label_volumes[name])
        partners[name] = pair_by_name(names, volumes)
        shares = [measure(scans[n].labels[name], space.affines[n], space.size.centre[0]) for n in rows]
        if unpaired := sorted(_one_sided(fetch(runner, shares)) - partners[name].keys()):
            listed = listing(f"{label} ({names.get(label, 'no name')})" for label in unpaired)
            warn(
                f"`{name}`: these labels lie on one side but have no partner, so the symmetric atlas has "
                f"each on both sides at half its probability: {listed}. In `labels.{name}.names`, give "
                "partners names that differ only in left and right."
            )
    return partners


def _one_sided(scans: Sequence[dict[int, float]]) -> set[int]:
    shares = defaultdict(list)
    for scan in scans:
        for label, share in scan.items():
            shares[label].append(share)
    return {label for label, own in shares.items() if not 1 - ONE_SIDED < np.mean(own) < ONE_SIDED}
