"""The recipe: every setting of a build, typed. A setting left out follows from the data."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from atlas.execution.settings import ClusterSettings
from atlas.groupwise.schedule import Schedule, default_resolutions
from atlas.preprocess.settings import PreprocessSettings
from atlas.section import Section

FORMAT_VERSION = 1

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Normalisation = Literal["scale", "zscore", "none"]

# Measures of diffusion, perfusion and myelin, and BIDS's parametric maps. A name has only letters and digits.
_QUANTITATIVE = re.compile(
    r"(dti|dwi|dki|noddi)?(fa|md|adc|ad|rd|mk|ak|rk|odi|ndi|icvf|isovf|fwf|cbf|mtr|mtsat|mwf|qsm|t1rho)|.+map",
    re.IGNORECASE,
)


class KernelSettings(Section):
    sigma: Positive | list[Positive] | None = None
    """A fixed width in `age_unit`, or one for each of `ages`. Default: adaptive."""
    effective_size: Positive | None = None
    """The effective number of people that the adaptive width aims for at each age. Default: what is typical
    when the width equals the default spacing of `ages`."""
    regression: Literal["local-linear", "nadaraya-watson"] = "local-linear"
    """How shape and size are regressed on age. With `nadaraya-watson`, the first template looks too old and
    the last too young."""


class RegistrationSettings(Section):
    """A list gives one value per round, and its last value holds for later rounds."""

    method: Literal["svffd", "demons", "shooting"] = "svffd"
    """How each scan is registered to its template."""
    similarity: Literal["lncc", "silncc", "nmi", "ssd"] = "lncc"
    """The measure of how well two images match."""
    pose: Literal["search", "headers"] = "search"
    """`search` tries every rotation of the brain, and favours the orientation in the file's header.
    `headers` uses only that orientation."""
    channels: dict[str, Weight] | None = None
    """The image or label columns that drive registration, with weights. Default: the first image column."""
    guides: dict[str, list[int | Annotated[list[int], Field(min_length=1)]]] = {}
    """For a label column in `channels`: the labels that guide registration. Each label, or list of labels,
    becomes one smooth map. Default: every boundary between labels."""
    resolution: Positive | list[Positive] | None = None
    """The finest voxel size in mm, rounded to 1, 2, 4… times the atlas's. Default: coarse, then full."""
    spacing: Positive | list[Positive] | None = None
    """The finest control point spacing in mm. Default: two voxels at the round's resolution."""
    iterations: list[Annotated[int, Field(ge=0)]] | None = None
    """Iterations per resolution level, coarse to fine, in every round. Default: fewer in later rounds."""
    bending: Weight | list[Weight] = 1.0
    """For `svffd`: the weight of the bending energy, relative to the default."""
    diffusion: Weight | list[Weight] = 1.0
    """The weight of the penalty on the velocity's first derivatives, relative to the default."""
    jacobian: Weight | list[Weight] = 1.0
    """For `svffd`: the weight of the penalty on local volume change, relative to the default."""

    def suited(self, voxel_size: float, shape: tuple[int, ...]) -> Self:
        """These settings, with the default schedule for brains of `shape` voxels."""
        if self.resolution is not None or self.iterations is not None or self.method != "svffd":
            return self
        return self.model_copy(update={"resolution": default_resolutions(voxel_size, shape)})

    def schedule(self, voxel_size: float) -> Schedule:
        return Schedule(voxel_size, **self.model_dump(exclude={"channels", "guides", "pose"}))


class GrowthSettings(Section):
    method: Literal["register", "residual", "demons", "muster", "growth"] = "register"
    """How growth between ages is estimated: by registering neighbouring templates, from the mean
    residuals alone, or with a time-series model over all templates."""


class TemplateSettings(Section):
    normalisation: Normalisation | dict[str, Normalisation] = "scale"
    """How intensities are matched, for all channels or by channel. `none` makes a channel quantitative, so
    that it keeps its units. FA, MD, ADC, `T1map` and the like are quantitative unless they are named here."""
    sharpen: bool = False
    """Apply Laplacian sharpening to the released images."""
    symmetric: bool = False
    """Make the atlas exactly mirror-symmetric. Left and right labels are paired by their names."""

    def modes(self, channels: Sequence[str]) -> dict[str, str]:
        """The normalisation of each channel."""
        given = self.normalisation
        usual, named = (given, {}) if isinstance(given, str) else ("scale", given)
        return {
            name: named.get(name, "none" if _QUANTITATIVE.fullmatch(name) else usual) for name in channels
        }

    def quantitative(self, channels: Sequence[str]) -> list[str]:
        """Those of the channels that keep their units."""
        return [name for name, mode in self.modes(channels).items() if mode == "none"]


class PairwiseSettings(Section):
    mean: Literal["log-euclidean", "arithmetic"] = "log-euclidean"
    """For `method = "pairwise"`: average velocities, or displacements."""


class ReleaseSettings(Section):
    authors: list[str] = []
    """Who made the atlas, for its citation."""
    license: str = "CC-BY-4.0"
    """The atlas's licence as an SPDX identifier. The terms of the scans may limit the choice."""
    description: str = ""
    """A sentence about the population."""
    references: list[str] = []
    """Papers and data sets to credit."""


class LabelSettings(Section):
    names: Path | None = None
    """A table with columns `index` and `name`, or a colour table of FreeSurfer or ITK-SNAP. Default for
    `dseg`: `labels.tsv` beside the cohort."""
    background: list[Annotated[int, Field(ge=0)]] | None = None
    """Labels to read as 0. Default: none, or the background label of dHCP's Draw-EM maps."""
    refinement: Annotated[float, Field(ge=0, le=3)] | None = None
    """How strongly these labels follow a new scan's intensities, from 0 to 3. Default: the build chooses."""


class Recipe(Section):
    format_version: int = FORMAT_VERSION
    """The version of the recipe format."""
    name: str = "atlas"
    """The atlas's name. File names keep its letters and digits."""
    cohort: Path | None = None
    """The cohort table or BIDS folder."""
    age_column: str | None = None
    """The column that holds the age, if several could. `none` ignores ages and builds one template."""
    age_unit: Literal["days", "weeks", "months", "years"] = "weeks"
    """The unit of every age. If left out, a unit that the table states, as in `age (years)`, is used."""
    exclude: list[str] = []
    """IDs of scans to leave out."""
    keep_poor_fits: bool = False
    """Keep the scans that fit the atlas badly. By default they are left out of templates, growth and norms,
    unless they are over a fifth of the cohort."""
    anatomy: Literal["brain", "head", "region"] | None = None
    """What the atlas is of. Default: `region` if the fields of view cut through most scans' anatomy, as in
    crops and slabs; otherwise `head` if no scan has a mask or is stripped; otherwise `brain`."""
    covariates: list[str] = []
    """Columns of categories or numbers, such as sex, on which shape, size and norms depend besides age."""
    ages: list[Weight] | None = None
    """The ages of the templates. Default: evenly spaced round numbers across the cohort's ages."""
    resolution: Positive | None = None
    """The templates' voxel size in mm. Default: the scans' typical voxel size."""
    rounds: Annotated[int, Field(ge=0)] = 4
    """The largest number of rounds of deformable registration."""
    tolerance: Weight = 0.01
    """Only matters if `rounds` is above 4, because the first four rounds each work at a finer level. From the
    fourth on, the build stops once a round changes the templates by less than this fraction."""
    method: Literal["groupwise", "affine", "pairwise", "independent"] = "groupwise"
    """The groupwise method, or one of the baselines."""
    reference: Path | None = None
    """An image whose pose the atlas takes. Default: the scans' typical pose, set upright."""
    space: Path | None = None
    """An earlier release. The new atlas gets the same grid, and its anatomy is aligned with that release."""
    select: dict[str, str | float | list[str | float]] = {}
    """Conditions that a row must meet, by column: a value, `"< 3"`, `"!= Q"`, `">= 28 and < 32"`, or a
    list of alternatives."""
    labels: dict[str, LabelSettings] = {}
    """Settings by label column: `dseg` or `dseg_NAME`."""
    preprocess: PreprocessSettings = PreprocessSettings()
    kernel: KernelSettings = KernelSettings()
    registration: RegistrationSettings = RegistrationSettings()
    growth: GrowthSettings = GrowthSettings()
    template: TemplateSettings = TemplateSettings()
    pairwise: PairwiseSettings = PairwiseSettings()
    release: ReleaseSettings = ReleaseSettings()
    cluster: ClusterSettings = Field(default=ClusterSettings(), exclude=True)  # from dumps and task keys
