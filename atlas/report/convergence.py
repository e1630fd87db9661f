"""What the report says of a build's rounds. Only rounds with the same settings can be compared."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from atlas.groupwise.round import Round
from atlas.groupwise.schedule import Schedule
from atlas.report.rendering import short


@dataclass(frozen=True)
class Convergence:
    # Each one's figures, its finest `voxel` in mm, and the `stage` that it shares with those of its settings.
    rounds: list[dict[str, float]]
    tolerance: float
    is_reached: bool
    verdict: str

    @classmethod
    def of(cls, rounds: Sequence[Round], schedule: Schedule, tolerance: float) -> Self:
        rows, stage = [], 0
        for n, figures in enumerate(rounds):
            settings = schedule.settings(n)
            stage += n > 0 and settings != schedule.settings(n - 1)
            skipped = len(settings.iterations) - len(np.trim_zeros(settings.iterations, "b"))
            facts = asdict(figures) | {"voxel": schedule.voxel_size * 2**skipped, "stage": stage}
            rows.append({name: short(value) for name, value in facts.items()})
        if not rounds:
            return cls(rows, tolerance, False, "")
        is_reached = schedule.has_converged(len(rounds) - 1, rounds[-1].change, tolerance)
        return cls(rows, tolerance, is_reached, _verdict(rounds, schedule, tolerance))


def _verdict(rounds: Sequence[Round], schedule: Schedule, tolerance: float) -> str:
    count, change = len(rounds), rounds[-1].change
    first = next(n + 1 for n in range(10**6) if schedule.has_converged(n, 0, 1))  # with the final settings
    more = f"To continue, build again in the same folder with --set rounds={max(count, first) + 2}."
    if count < first:
        cause = f"it stopped after round {count}, and its final settings begin in round {first}"
        return f"Not converged: {cause}. {more}"
    last, limit = (
        f"round {count} changed the templates by {change:.2%}",
        f"the tolerance of {100 * tolerance:g}%",
    )
    if change < tolerance:
        return f"Converged: {last}, which is below {limit}."
    if count == first:
        return (
            f"Not shown to have converged: {last}, which is above {limit}. It was the only round with the "
            f"final settings, so part of that change comes from them. {more}"
        )
    before = rounds[-2].change
    advice = more if change < before else "The change no longer falls, so more rounds may not help."
    trend = f"The round before changed them by {before:.2%}."
    return f"Not converged: {last}, which is above {limit}. {trend} {advice}"
