"""What an atlas says about itself, as a release stores it. Nothing here describes a single scan."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.text.strings import find_name, suggestion
from atlas.preprocess.settings import PreprocessSettings
from atlas.registration.settings import Settings

FORMAT_VERSION = 4
THIN = 3.0  # people; a template of fewer is close to one person's image
FACE_WARNING = "This is an atlas of whole heads. Its templates show a face, which may identify people."

VOLUME_TABLES = ("label_volumes", "carried_volumes", "strongest_volumes")  # the fields of a `Knot`

Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9]+$")]  # safe as part of a file's name
LabelSet = Annotated[str, Field(pattern=r"^dseg(_[A-Za-z0-9]+)?$")]
Anatomy = Literal["brain", "head", "region"]
Triple = tuple[float, float, float]
Row = tuple[float, float, float, float]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Label(Record):
    index: int
    name: str
    key: Word


class Covariate(Record):
    """A category has a term for each of its levels but the first. A number has one."""

    name: str
    levels: tuple[str, ...] = ()
    typical: tuple[float, ...]  # the share of each term's level, or the mean
    scale: float = Field(default=1.0, gt=0)  # the change of a number that makes one unit of its term
    span: tuple[float, float] | None = None  # of a number, rounded outward


class Support(Record):
    """How well a cohort knows a mean and a spread. Variances are shares of the population's."""

    freedom: float  # the degrees of freedom of the spread
    mean_variance: float
    effect_covariance: tuple[tuple[float, ...], ...] = ()  # by term


class Norm(Record):
    """A log-normal measure at one age and the typical covariates. One person gives no deviation.

    It is a volume in mm³, or the mean of a quantitative channel in that channel's units.
    """

    mean: float
    deviation: float | None
    effects: tuple[float, ...] = ()  # of each term, on the log volume
    support: Support | None = None  # format 1 has none


class MapNorm(Record):
    """What turns the deviation of the members' log-Jacobians into the population's, as new scans show it."""

    scale: float
    support: Support


class Usual(Record):
    """The median and the robust standard deviation of one sign, in the cohort's scans as new ones."""

    centre: float
    spread: float | None  # None if the scans are too few to tell


class Knot(Record):
    age: float  # 0 in an atlas without ages
    cohort: int | None  # its number in file names; None in an atlas without ages
    log_stretch: tuple[Triple, Triple, Triple]
    effective_size: float
    shape_effective_size: float | None = None  # format 1 has none
    least_effective_size: float  # of any channel, label set or covariate, since some scans may lack one
    kernel_width: float | None
    channels: tuple[Word, ...]  # those that some scan near this age has
    label_sets: tuple[LabelSet, ...]
    brain_volume: Norm | None  # None if no scan near this age shows all of it
    label_volumes: dict[LabelSet, dict[int, Norm | None]]
    carried_volumes: dict[LabelSet, dict[int, Norm | None]] = {}  # before refinement, where there is any
    strongest_volumes: dict[LabelSet, dict[int, Norm | None]] = {}  # for foreign scans
    brain_means: dict[Word, Norm | None] = {}  # by quantitative channel
    label_means: dict[Word, dict[LabelSet, dict[int, Norm | None]]] = {}
    maps: MapNorm | None = None
    stretch_effects: tuple[tuple[Triple, Triple, Triple], ...] = ()  # of each term, on `log_stretch`


class Credits(Record):
    description: str
    authors: tuple[str, ...]
    license: str
    references: tuple[str, ...]


class Model(Record):
    format_version: int = FORMAT_VERSION
    software_version: str
    version: str | None = None  # given by `atlas release`
    name: str
    identifier: Word
    credits: Credits
    age_unit: Literal["days", "weeks", "months", "years"] | None  # None in an atlas without ages
    imported: bool = False  # whether its templates were published by others. It then has no scans or norms
    scans: int
    left_out: int = 0  # further scans, which were poor fits
    excluded: int = 0  # further scans, which the recipe named
    selected: bool = False  # whether the recipe chose its scans by conditions
    people: int
    skull_stripped: bool
    anatomy: Anatomy = "brain"  # what the mask holds
    preprocess: PreprocessSettings = PreprocessSettings()
    quantitative: tuple[Word, ...] = ()  # the channels that keep their units
    sharpened: bool = False  # if so, the release also has each channel's plain mean
    shape: tuple[int, int, int]
    affine: tuple[Row, Row, Row, Row]
    centre: Triple
    channels: tuple[Word, ...]
    labels: dict[LabelSet, tuple[Label, ...]]
    label_credits: dict[LabelSet, tuple[str, ...]] = {}  # sentences on those that did not come from its scans
    refinement: dict[LabelSet, float] = {}  # how strongly labels follow a new scan's intensities
    refinement_fit: dict[LabelSet, float] = {}  # the local correlation of the scans that chose it, if any
    widening: float = 1.0  # how many times the members' variance of volumes new scans have
    usual: dict[str, Usual] = {}  # by the names of the verdict's checks; from format 3
    covariates: tuple[Covariate, ...] = ()
    drivers: dict[Word | LabelSet, float] = Field(min_length=1)
    settings: Settings
    rounds: int
    schedule: tuple[Settings, ...] = ()  # of each round that was run
    knots: tuple[Knot, ...] = Field(min_length=1)

    @property
    def grid(self) -> Grid:
        return Grid.from_json({"shape": self.shape, "affine": self.affine})

    @property
    def ages(self) -> tuple[float, ...]:
        return tuple(knot.age + 0.0 for knot in self.knots)  # format 1 can hold −0

    @property
    def span(self) -> str:
        """The range of ages in words: `21 to 34 weeks`."""
        ends = dict.fromkeys(f"{age:g}" for age in (self.ages[0], self.ages[-1]))
        return f"{' to '.join(ends)} {self.age_unit}"

    @property
    def structures(self) -> list[tuple[str, int | None, str]]:
        """The label set, index and name of everything that has a volume. The whole brain is the first.

        A region keeps that place, but its volume is always NaN.
        """
        labels = [(name, label.index, label.name) for name, own in self.labels.items() for label in own]
        return [("mask", None, self.anatomy), *labels]

    @property
    def has_support(self) -> bool:
        return self.format_version >= 4

    def has_norms(self, label_set: str, strength: float) -> bool:
        """Whether the cohort was measured at this strength of refinement. Format 1 was not refined at all."""
        stored = any(label_set in knot.strongest_volumes for knot in self.knots)
        return (
            stored
            or self.imported
            or self.format_version == 1
            or strength in (0, self.refinement.get(label_set))
        )

    def norms(
        self, knot: int, strengths: Mapping[str, float] | None = None, channel: str | None = None
    ) -> list[Norm | None]:
        """For each of `structures`: of its mean in a `channel`, or else of its volume.

        Volumes are at these `strengths` of refinement, and by default at the build's own.
        """
        if self.imported:  # its `brain_volume` is only the template's, for estimating ages
            return [None] * len(self.structures)
        facts, tables = self.knots[knot], dict(self.knots[knot].label_volumes)
        for name, strength in (strengths or {}).items():
            others = facts.strongest_volumes if strength else facts.carried_volumes
            if strength != self.refinement.get(name) and name in others:
                tables[name] = others[name]
        whole = facts.brain_volume
        if channel:
            whole, tables = facts.brain_means.get(channel), facts.label_means.get(channel, {})
        return [whole if i is None else tables.get(name, {}).get(i) for name, i, _ in self.structures]

    def channel(self, typed: str | None) -> str:
        """The channel that a user means: by default the one that scans are registered by."""
        name = next(iter(self.drivers)) if typed is None else find_name(typed, self.channels)
        if name is None:
            raise InputError(f"The atlas has no channel `{typed}`. {suggestion(str(typed), self.channels)}")
        return name

    def label_set(self, typed: str, age: float) -> str:
        """The label set that a user means, with or without `dseg_`."""
        present = self.label_sets_at(age)
        if name := find_name(typed, present) or find_name(f"dseg_{typed}", present):
            return name
        advice = suggestion(typed, present) if present else "Give it some with `atlas label`."
        raise InputError(
            f"The atlas has no labels `{typed}`{' at this age' * (typed in self.labels)}. {advice}"
        )

    def channels_at(self, age: float) -> list[str]:
        """Those that the atlas has at `age`: some may be lacking in a part of the cohort."""
        return [name for name in self.channels if all(name in knot.channels for knot in self._around(age))]

    def label_sets_at(self, age: float) -> list[str]:
        return [name for name in self.labels if all(name in knot.label_sets for knot in self._around(age))]

    def _around(self, age: float) -> list[Knot]:
        from atlas.groupwise.growth import (
            neighbours,  # brings torch, which verifying a release can do without
        )

        return [self.knots[knot] for knot in neighbours(self.ages, age)]

    def privacy_warning(self) -> str | None:
        """Names the templates that rest on so few people that they may show one of them."""
        thin = [knot for knot in self.knots if knot.least_effective_size < THIN]
        if not thin or self.imported:
            return None
        where = f" at {', '.join(f'{knot.age:g}' for knot in thin)} {self.age_unit}" if self.age_unit else ""
        return (
            f"The atlas{where} rests on fewer than {THIN:g} people (effective sample size down to "
            f"{min(knot.least_effective_size for knot in thin):.1f}), so a template may be close to one "
            "person's image."
        )
