"""Whether a scan's result is probably wrong. One `assess` serves a build's members and new scans.

Each limit lies where `benchmarks/verdict.py` shows harm. A cohort that is more varied, or that lies near a
limit itself, widens it. A uniform cohort narrows nothing. See docs/explanation/doubts.md.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from atlas.analysis.model import Usual
from atlas.analysis.quality.outliers import FEWEST, NOTABLE, robust_spread

if TYPE_CHECKING:
    from atlas.analysis.scan.signs import Signs

FOREIGN = (
    "This scan is unlike those that the atlas was built from: it may come from another site or population, "
    "or the atlas may be made of averages. Its scores may show that difference, and not the person."
)
# How far a foreign scan's overall correlation lies below the cohort's. Clean adults lie up to 0.03 lower,
# and other sites' scans and transgenic mice at least 0.05.
_FOREIGN_MARGIN = 0.04
_RARE = 4.0  # the spreads from the cohort's centre within which no margin ends
# A limit rises to at most this many times itself or the cohort's centre, or bad scans could hide each other.
_HEADROOM = 1.5
# For a release without stored figures. Adults give 0.14 and 0.04, and fetal averages 0.12 and 0.01.
_DEFAULTS = {"correlation": Usual(centre=0.15, spread=None), "contrast": Usual(centre=0.04, spread=None)}


@dataclass(frozen=True)
class Check:
    """A sign that grows with a flaw, its limits, and the doubt that it raises."""

    read: Callable[["Signs"], float]
    doubt: Callable[["Signs"], str]  # names the cause, and what to do
    limit: float = np.inf
    fatal: float = np.inf  # beyond it, nothing of the result should be used
    margin: float = np.inf  # a harmful excess over the cohort's centre, in a scan that is not foreign
    place: str = ""  # where it is shown: a key of `find_places`, or "template"

    def limits(self, usual: Usual | None, *, foreign: bool) -> tuple[float, float]:
        """Where a doubt begins, and where a poor fit does."""
        if usual is None:
            return self.limit, self.fatal
        widening = max(1.0, _HEADROOM * usual.centre / self.limit)
        limit, fatal = widening * self.limit, widening * self.fatal
        if foreign or usual.spread is None:
            return limit, fatal
        limit = max(
            self.limit, min(usual.centre + NOTABLE * usual.spread, max(limit, _HEADROOM * self.limit))
        )
        return min(limit, fatal, usual.centre + max(self.margin, _RARE * usual.spread)), fatal


CHECKS = {
    "correlation": Check(
        lambda s: 1 - s.correlation,
        lambda s: (
            f"It fits the atlas badly (local correlation {s.correlation:.2f}). Check its pose, its age "
            "and its mask, and look for motion."
        ),
        limit=0.55,
        fatal=0.65,
        place="fit",
    ),
    "contrast": Check(
        lambda s: 1 - s.contrast,
        lambda s: (
            f"It fits the atlas badly in contrast (correlation {s.contrast:.2f}). Check its pose, and that "
            "it is of the atlas's sequence, or name its channel."
        ),
        limit=0.5,
        fatal=0.5,
    ),
    "size": Check(
        lambda s: abs(s.size),
        lambda s: f"It has {np.exp(s.size):.2g} times the usual volume. Check the age, voxel size and mask.",
        limit=0.7,
        fatal=0.78,
        margin=0.3,
        place="template",
    ),
    "distortion": Check(
        lambda s: s.distortion,
        lambda s: (
            f"It is {np.exp(s.distortion):.2f} times as stretched in one direction as in another. Check "
            "the voxel size in its header."
        ),
        limit=0.3,
        fatal=0.55,
        place="template",
    ),
    "unexplained": Check(
        lambda s: s.unexplained,
        lambda s: (
            f"{s.unexplained:.1%} of its anatomy is far brighter or darker than the atlas can explain: a "
            "lesion, an artefact, or missing tissue. Look at it, and mark it with `ignore`."
        ),
        limit=0.035,
        place="unexplained",
    ),
    "asymmetry": Check(
        lambda s: s.asymmetry,
        lambda s: (
            f"A part of it is {np.exp(s.asymmetry):.1f} times as large as on the other side. Unless that is "
            "its anatomy, look for a lesion there, or for a part that its mask lacks."
        ),
        limit=0.65,
        margin=0.3,
        place="lopsided",
    ),
    "thick_rim": Check(
        lambda s: s.rim,
        lambda s: (
            "Its outer layers are far thicker than usual, so its volumes may be too large. Check "
            "whether its mask holds more than the brain."
        ),
        margin=0.25,
        place="mask",
    ),
    "edge": Check(
        lambda s: s.acquisition.edge,
        lambda s: (
            "It is brighter at the edge of its mask than the atlas's scans are, so its volumes may differ "
            "from theirs. Check whether its mask was made as theirs were."
        ),
        margin=0.08,
        place="mask",
    ),
    "blur": Check(
        lambda s: s.acquisition.blur,
        lambda s: (
            "It is more blurred than the atlas's own scans, so thin structures are labelled less well. Look "
            "for motion, a double image or thick slices."
        ),
        limit=1.75,
        fatal=2.5,
        margin=0.2,
    ),
    "noise": Check(
        lambda s: s.acquisition.noise,
        lambda s: (
            f"Its noise is {s.acquisition.noise:.0%} of the tissue's level. Look at its labels, or use "
            "a better scan."
        ),
        limit=0.2,
        fatal=0.4,
    ),
    "jump": Check(
        lambda s: s.acquisition.jerk,
        lambda s: (
            "It jumps from one slice to the next, as when the head has moved. Correct the motion, or "
            "mark those slices with `ignore`."
        ),
        limit=1.0,
        fatal=1.6,
        place="jump",
    ),
    "ripple": Check(
        lambda s: s.acquisition.ripple,
        lambda s: (
            "Its even and odd slices disagree, as when the head has moved between two passes. Correct "
            "the motion."
        ),
        limit=1.2,
        margin=0.2,
    ),
    "ghost": Check(
        lambda s: s.acquisition.ghost,
        lambda s: (
            "A shifted copy of the head lies over it, or stripes run through it. Look at its labels, or use "
            "a better scan."
        ),
        limit=0.2,
        fatal=0.6,
    ),
    "thickness": Check(
        lambda s: s.acquisition.thickness,
        lambda s: (
            "Its slices are too thick for a brain of this size, so its volumes are rough. If it is a raw "
            "stack, reconstruct a volume from several."
        ),
        limit=0.07,
    ),
}
_UNCONFIRMED = 0.2  # of local correlation: a real head whose brain was found in a wrong pose lay 0.3 lower


@dataclass(frozen=True)
class Doubt:
    check: str
    degree: float  # in times its limit
    text: str
    is_fatal: bool = False
    place: str = ""  # as of a `Check`, or the name of a structure


@dataclass(frozen=True)
class Verdict:
    doubts: tuple[Doubt, ...]  # the gravest first
    foreign: bool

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


def assess(signs: "Signs", usual: Mapping[str, Usual]) -> Verdict:
    """Judge a scan's signs beside those that are `usual` in the cohort. Formats 1 and 2 store none."""
    foreign = is_foreign(signs, usual)
    doubts = [*_beyond_limits(signs, usual, foreign), *_about_outline(signs, usual)]
    for name, degree in signs.missing.items():
        text = (
            f"Where the atlas has {name}, it looks partly like fluid. Check whether that structure is there."
        )
        doubts.append(Doubt("missing", degree, text, place=name))
    return Verdict(tuple(sorted(doubts, key=lambda doubt: (not doubt.is_fatal, -doubt.degree))), foreign)


def is_foreign(signs: "Signs", usual: Mapping[str, Usual]) -> bool:
    """Whether a scan has the template's contrast clearly less than the cohort's own scans do."""
    own = usual.get("contrast", _DEFAULTS["contrast"])
    return 1 - signs.contrast > own.centre + max(_FOREIGN_MARGIN, NOTABLE * (own.spread or 0))


def is_softer(signs: "Signs", usual: Mapping[str, Usual]) -> bool:
    """Whether a scan has clearly less detail than the cohort's, if not so little as to be a doubt."""
    own = usual.get("blur")
    return (
        own is not None
        and own.spread is not None
        and signs.acquisition.blur > own.centre + NOTABLE * own.spread
    )


def usual_signs(members: Sequence["Signs"], probes: Mapping[int, "Signs"] | None = None) -> dict[str, Usual]:
    """The members' signs by check. With `probes`, they are shifted to what they would be in new scans.

    The spread also reaches any group of over 15% of the cohort, such as a second site.
    """
    usual = {}
    for name, check in CHECKS.items() if len(members) > 1 else ():
        values = np.array(list(map(check.read, members)))
        shifts = [check.read(signs) - values[n] for n, signs in (probes or {}).items() if name != "size"]
        if not (values := values[np.isfinite(values)]).size:
            continue
        centre, high = np.quantile(values, [0.5, 0.85], method="lower")
        spread = max(robust_spread(values - centre), high - centre) if len(values) >= FEWEST else None
        centre += np.mean(np.nan_to_num(shifts or [0]))
        usual[name] = Usual(centre=float(f"{centre:.3g}"), spread=spread and float(f"{spread:.2g}"))
    return usual


def _beyond_limits(signs: "Signs", usual: Mapping[str, Usual], foreign: bool) -> Iterator[Doubt]:
    for name, check in CHECKS.items():
        value, (limit, fatal) = check.read(signs), check.limits(usual.get(name), foreign=foreign)
        if np.isnan(value):
            text = f"The check of its {name.replace('_', ' ')} could not be made. Look at its labels."
            yield Doubt(name, 1.0, text, name == "correlation")
        elif value > limit:
            yield Doubt(
                name, value / limit if limit > 0 else 1.0, check.doubt(signs), value > fatal, check.place
            )


def _about_outline(signs: "Signs", usual: Mapping[str, Usual]) -> Iterator[Doubt]:
    """The doubts about an outline that was not repaired, or whose repair the fit does not confirm."""
    outline = signs.outline
    degree = max(outline.too_wide, outline.too_narrow, 1.0)
    for text in outline.doubts():
        yield Doubt("outline", degree, text, outline.unstripped or degree > 2, "outline")
    shortfall = 1 - signs.correlation - usual.get("correlation", _DEFAULTS["correlation"]).centre
    if signs.is_repaired and shortfall > _UNCONFIRMED:
        text = (
            f"Its outline was repaired, but it still fits badly (local correlation {signs.correlation:.2f}), "
            "so the repair or its pose may be wrong. Look at its labels, and give it a better mask."
        )
        yield Doubt("repair", shortfall / _UNCONFIRMED, text, place="fit")
