"""Whether a scan's result can be trusted: its signs against their limits.

A scan that has the template's contrast, as the cohort's own scans do, is held to what those show. Any other
scan is foreign: another site's, or an individual against an atlas of averages. That is no doubt. A foreign
scan gets the default limits, which no clean scan of the real sets reached. See docs/explanation/doubts.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from atlas.analysis.model import Usual
from atlas.analysis.quality.outliers import FEWEST, NOTABLE, SUSPECT, robust_spread

if TYPE_CHECKING:
    from atlas.analysis.scan.signs import Signs

# How far a scan's overall correlation lies below the cohort's, when it is like them and when it is foreign.
# Clean adults lie up to 0.02 lower. Other sites' scans and transgenic mice lie at least 0.05 lower.
_LIKE, _FOREIGN = 0.03, 0.05
_UNCONFIRMED = 0.2  # of local correlation: a real head whose brain was found in a wrong pose lay 0.3 lower
# For a release without stored figures. Adults give 0.14 and 0.04, and fetal averages 0.12 and 0.01.
_DEFAULT_CENTRES = {"correlation": 0.15, "contrast": 0.03}


@dataclass(frozen=True)
class Check:
    """A sign that grows with a flaw, its limits, and the doubt that it raises."""

    read: Callable[["Signs"], float]
    limit: float  # the default
    doubt: Callable[["Signs"], str]  # names the cause, and what to do
    fatal: float = np.inf  # in times the limit: beyond that, nothing of the result should be used
    margin: float | None = None  # the least by which a scan like the cohort's may exceed their usual value


CHECKS = {
    "correlation": Check(
        lambda s: 1 - s.typical,
        0.55,
        lambda s: (
            f"It fits the atlas badly (local correlation {s.typical:.2f}). Check its pose, its age "
            "and its mask, and look for motion."
        ),
        fatal=1.2,
    ),
    "contrast": Check(
        lambda s: 1 - s.contrast,
        0.55,
        lambda s: (
            f"It fits the atlas badly in contrast (correlation {s.contrast:.2f}). Check that it is of "
            "the atlas's sequence, or name its channel."
        ),
        fatal=1.3,
    ),
    "unexplained": Check(
        lambda s: s.unexplained,
        0.025,
        lambda s: (
            f"{s.unexplained:.1%} of its brain is far brighter or darker than the atlas can explain: a "
            "lesion, an artefact, or missing tissue. Look at it, and mark it with `ignore`."
        ),
        margin=0.0015,
    ),
    "unseen": Check(
        lambda s: s.unseen,
        1 / 3,
        lambda s: (
            f"It does not show {s.unseen:.0%} of the brain, so the rest is labelled less well. Check its "
            "mask and its field of view."
        ),
    ),
    "thin_rim": Check(
        lambda s: -s.rim,
        0.3,
        lambda s: (
            "Its outer layers are far thinner than usual, so its volumes may be too small. Check "
            "whether its mask cuts into the brain."
        ),
        margin=0.13,
    ),
    "thick_rim": Check(
        lambda s: s.rim,
        0.85,
        lambda s: (
            "Its outer layers are far thicker than usual, so its volumes may be too large. Check "
            "whether its mask holds more than the brain."
        ),
        margin=0.13,
    ),
    "edge": Check(
        lambda s: s.acquisition.edge,
        2.0,
        lambda s: (
            "It is brighter at the edge of its mask than the atlas's scans are, so its volumes may differ "
            "from theirs. Check whether its mask was made as theirs were."
        ),
        margin=0.06,
    ),
    "asymmetry": Check(
        lambda s: s.asymmetry,
        0.65,
        lambda s: (
            f"A part of it is {np.exp(s.asymmetry):.1f} times as large as on the other side. Unless that is "
            "its anatomy, look for a lesion there, or for a part that its mask lacks."
        ),
        margin=0.25,
    ),
    "softness": Check(
        lambda s: 1 / max(s.detail, 0.01),
        1.18,
        lambda s: (
            "It is much softer than the template, so thin structures are labelled less well. Look for "
            "motion or thick slices."
        ),
        fatal=1.7,
    ),
    "blur": Check(
        lambda s: s.acquisition.blur,
        2.5,
        lambda s: "It is more blurred than the atlas's own scans. Look for motion, or a double image.",
        margin=0.18,
    ),
    "distortion": Check(
        lambda s: s.distortion,
        0.27,
        lambda s: (
            f"It is {np.exp(s.distortion):.2f} times as stretched in one direction as in another. Check "
            "the voxel size in its header."
        ),
        fatal=2.0,
        margin=0.1,
    ),
    "noise": Check(
        lambda s: s.acquisition.noise,
        0.2,
        lambda s: (
            f"Its noise is {s.acquisition.noise:.0%} of the tissue's level. Look at its labels, or use "
            "a better scan."
        ),
        fatal=2.0,
    ),
    "jump": Check(
        lambda s: max(s.acquisition.jump / 2, s.acquisition.slide / 0.8),
        1.0,
        lambda s: (
            "It jumps from one slice to the next, as when the head has moved. Correct the motion, or "
            "mark those slices with `ignore`."
        ),
        fatal=2.0,
    ),
    "ripple": Check(
        lambda s: s.acquisition.ripple,
        1.05,
        lambda s: (
            "Its even and odd slices disagree, as when the head has moved between two passes. Correct "
            "the motion."
        ),
        fatal=1.5,
    ),
    "ghost": Check(
        lambda s: s.acquisition.ghost,
        0.2,
        lambda s: (
            "A shifted copy of the head lies over it: a ghost, or a fold-over. Look at its labels, or use "
            "a better scan."
        ),
        fatal=3.5,
    ),
    "stripes": Check(
        lambda s: s.acquisition.stripes,
        0.05,
        lambda s: "Regular stripes run through it. Look at its labels, or use a better scan.",
        fatal=5.0,
    ),
    "thickness": Check(
        lambda s: s.acquisition.thickness,
        0.07,
        lambda s: (
            "Its slices are too thick for a brain of this size, so its volumes are rough. If it is a raw "
            "stack, reconstruct a volume from several."
        ),
        fatal=2.0,
    ),
}


@dataclass(frozen=True)
class Doubt:
    check: str
    degree: float  # in times its limit
    text: str
    is_fatal: bool = False


@dataclass(frozen=True)
class Verdict:
    doubts: tuple[Doubt, ...]  # the gravest first

    @classmethod
    def of(cls, doubts: Sequence[Doubt]) -> "Verdict":
        return cls(tuple(sorted(doubts, key=lambda doubt: (not doubt.is_fatal, -doubt.degree))))

    @property
    def poor_fit(self) -> bool:
        return any(doubt.is_fatal for doubt in self.doubts)

    @property
    def sentences(self) -> list[str]:
        return [doubt.text for doubt in self.doubts]

    @property
    def gravity(self) -> float:
        """For sorting: 0 without a doubt, and highest for a poor fit."""
        return max((min(doubt.degree, 100) + 100 * doubt.is_fatal for doubt in self.doubts), default=0.0)


def judge(signs: "Signs", usual: Mapping[str, Usual], *, narrow: bool = True) -> list[Doubt]:
    """One doubt for each sign that lies beyond its limit. A release before format 3 has no `usual` signs.

    Without `narrow`, the cohort only widens the limits.
    """
    doubts, alike = [], narrow * likeness(signs, usual)
    for name, check in CHECKS.items():
        value, limit, centre = check.read(signs), check.limit, 0.0
        if own := usual.get(name):
            limit = max(limit, own.centre + max(2 * own.spread, 0.15 * own.centre))  # it is usual here
            if check.margin:
                strict = own.centre + max(SUSPECT * own.spread, check.margin)
                centre, limit = min(own.centre, 0), limit + alike * (strict - limit)
        if value > limit:
            is_fatal = value > check.fatal * max(limit, check.limit)
            doubts.append(Doubt(name, (value - centre) / (limit - centre), check.doubt(signs), is_fatal))
    return doubts


def judge_repair(signs: "Signs", usual: Mapping[str, Usual]) -> list[Doubt]:
    """The doubt about a scan that still fits badly after its outline was repaired, if there is one."""
    shortfall = _shortfall("correlation", signs, usual)
    text = (
        f"Its outline was repaired, but it still fits badly (local correlation {signs.typical:.2f}), "
        "so the repair or its pose may be wrong. Look at its labels, and give it a better mask."
    )
    return [Doubt("repair", shortfall / _UNCONFIRMED, text)] if shortfall > _UNCONFIRMED else []


def likeness(signs: "Signs", usual: Mapping[str, Usual]) -> float:
    """From 1 for a scan that has the template's contrast as the cohort's own do, to 0 for a foreign one."""
    return float(np.interp(_shortfall("contrast", signs, usual), (_LIKE, _FOREIGN), (1, 0)))


def is_softer(signs: "Signs", usual: Mapping[str, Usual]) -> bool:
    """Whether a scan has clearly less detail than the cohort's, if not so little as to be a doubt."""
    own = usual.get("blur")
    return own is not None and signs.acquisition.blur > own.centre + NOTABLE * own.spread


def usual_signs(members: Sequence["Signs"], probes: Mapping[int, "Signs"]) -> dict[str, Usual]:
    """By check, what a cohort's scans would give as new scans: the members' signs, shifted by the probes'."""
    if len(members) < FEWEST:
        return {}
    usual = {}
    for name, check in CHECKS.items():
        values = np.array(list(map(check.read, members)))
        shift = np.mean([check.read(signs) - values[n] for n, signs in probes.items()] or [0])
        centre, spread = np.median(values) + shift, robust_spread(values - np.median(values))
        usual[name] = Usual(centre=float(f"{centre:.3g}"), spread=float(f"{spread:.2g}"))
    return usual


def _shortfall(check: str, signs: "Signs", usual: Mapping[str, Usual]) -> float:
    """How far one of a scan's two correlations lies below the cohort's."""
    return CHECKS[check].read(signs) - (usual[check].centre if usual else _DEFAULT_CENTRES[check])
