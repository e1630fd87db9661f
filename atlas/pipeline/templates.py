"""The graph of the finished templates."""

from collections.abc import Iterable, Sequence

from atlas.execution.deferred import Streamed, defer
from atlas.geometry.grid import Grid
from atlas.groupwise import final
from atlas.groupwise.growth import Growth
from atlas.groupwise.sides import Partners
from atlas.groupwise.state import AtlasState, Member
from atlas.groupwise.survey import Summary
from atlas.groupwise.symmetry import symmetric_template
from atlas.groupwise.template import Template
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.rounds import groups_near
from atlas.registration.scan import PreparedScan

_STAGE = "Making templates"


def final_templates(
    plan: Plan,
    scans: Sequence[PreparedScan],
    summaries: Sequence[Summary],
    state: AtlasState,
    grid: Grid,
    partners: Partners | None,
) -> list[Template]:
    """With `partners`, each template is the mean of the scans and their mirror images."""
    values = {
        name: sorted({value for summary in summaries for value in summary.label_volumes.get(name, ())})
        for name in plan.cohort.label_sets
    }
    contents = final.Contents(grid, plan.cohort.channels, values, plan.recipe.template.sharpen)
    channels = sorted(plan.cohort.channels, key=lambda name: name != next(iter(plan.drivers)))
    units = final.release_units(summaries, channels, plan.recipe.template.normalisation)

    def term(knot: int, member: int) -> final.Term:
        row, weight = state.membership.scans[member], state.membership.weights[knot, member]
        return final.Term(weight, Member(scans[row], state.members[member].placement), units[row])

    templates = []
    for k, knot in enumerate(state.knots):
        parts = [(Streamed([term(k, m) for m in group]), growth) for group, growth in groups_near(state, k)]
        if len(parts) == 1:
            templates.append(
                defer(_whole, _STAGE, cost=len(parts[0][0]))(knot, *parts[0], contents, partners)
            )
        else:
            sums = [
                defer(final.sum_terms, _STAGE, cost=len(part[0]))(knot, *part, contents) for part in parts
            ]
            templates.append(defer(_finish, _STAGE)(Streamed(sums), contents, partners))
    return templates


def _whole(
    knot: float,
    terms: Iterable[final.Term],
    growth: Growth,
    contents: final.Contents,
    partners: Partners | None,
) -> Template:
    """Both halves in one task, which spares storing the sums."""
    return _finish([final.sum_terms(knot, terms, growth, contents)], contents, partners)


def _finish(parts: Iterable[final.Sums], contents: final.Contents, partners: Partners | None) -> Template:
    return (
        final.finish(parts, contents) if partners is None else symmetric_template(parts, contents, partners)
    )
