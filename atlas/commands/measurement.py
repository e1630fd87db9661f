"""Measures one new scan against a release. It writes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from atlas.analysis.model import THIN, Model
from atlas.analysis.norms import z_scores
from atlas.analysis.norms.covariates import Setting, Where
from atlas.analysis.norms.volumes import covers_age
from atlas.analysis.norms.z_map import z_map
from atlas.analysis.norms.z_scores import Score
from atlas.analysis.scan.age import Dating, Estimate, carried_affine, estimate_age
from atlas.analysis.scan.means import structure_means
from atlas.analysis.scan.procedure import Assessment
from atlas.analysis.scan.verdict import FOREIGN, Verdict
from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.geometry.grid import Grid
from atlas.groupwise.growth import locate
from atlas.io.cohort.inspection import image_contents
from atlas.io.images.headers import Source, open_image
from atlas.io.images.scans import read_scan
from atlas.io.images.shear import orthogonal
from atlas.io.text.strings import listing, sentence, suggestion
from atlas.preprocess.settings import PreprocessSettings
from atlas.recipe.reading import load_sections
from atlas.registration.register import POSES
from atlas.registration.scan import PreparedScan
from atlas.release.reader import Release
from atlas.report.rendering import rounded

FORMAT_VERSION = 1

_Z_95 = 1.96
_ODD_SIZE = 4.0  # standard deviations of brain volume
_BARE = (
    "Of this scan and the atlas, only one has fluid around the cortex, by its anatomy or by its mask. "
    "Cortex was matched with cortex, but do not compare their outer fluid or their whole volumes."
)


@dataclass(frozen=True, eq=False)
class Request:
    """What the user says of one scan, besides its files."""

    name: str
    age: float | None
    setting: Setting
    refine: bool
    trust_headers: bool
    preprocess: PreprocessSettings

    @classmethod
    def of(
        cls, model: Model, where: Where | None, refine: bool, pose: str, settings: Mapping[str, Any] | None
    ) -> Self:
        """From the options that all scans of a run share."""
        if pose not in POSES:
            raise InputError(f"There is no pose `{pose}`. {suggestion(str(pose), POSES)}")
        repairs = load_sections(
            {"preprocess": model.preprocess.model_dump(), "cluster": {}}, settings
        ).preprocess
        return cls("", None, Setting.of(model.covariates, where), refine, pose == "headers", repairs)


@dataclass(frozen=True, eq=False)
class Files:
    images: Mapping[str, Source]  # by channel
    mask: Source | None
    ignore: Source | None

    @property
    def sources(self) -> list[Source | None]:
        return [*self.images.values(), self.mask, self.ignore]


@dataclass(frozen=True, eq=False)
class Measurement:
    release: Release
    files: Files
    request: Request
    scan: PreparedScan  # with every channel, before it was reconciled
    found: Assessment
    verdict: Verdict
    age: float  # at which it was scored
    volumes: list[Score]
    means: dict[str, list[Score]]  # by quantitative channel
    z_map: np.ndarray | None
    summary: dict[str, Any]  # the content of result.json


def measure(root: Path, files: Files, request: Request) -> Measurement:
    """Measure one scan against the release at `root`, on the current device."""
    release = Release.open(root, devices.current())
    release = replace(release, model=release.model.model_copy(update={"preprocess": request.preprocess}))
    headers = [open_image(source) for source in files.images.values()]
    for header in headers:
        image_contents(header)
        if len(header.grid.axes) != len(release.model.grid.axes):
            raise InputError(f"{header.name} is {len(header.grid.axes)}D, but the atlas is not.")
    scan = read_scan(
        files.images,
        files.mask,
        ignore=files.ignore,
        quantitative=release.model.quantitative,
        settings=request.preprocess,
        is_region=release.model.anatomy == "region",
    )
    return _measure(release, scan.to(release.device), orthogonal(headers[0].grid), files, request)


def _measure(release: Release, scan: PreparedScan, view: Grid, files: Files, request: Request) -> Measurement:
    """`view` is the grid of the scan's file, and of its labels."""
    model, age, setting = release.model, request.age, request.setting
    undated, trusting = age is None and len(model.knots) > 1, request.trust_headers
    every, used = scan, (next(iter(scan.channels)), *model.drivers)
    scan = replace(scan, channels={name: own for name, own in every.channels.items() if name in used})
    dating = estimate_age(release, scan, setting.terms, trust_headers=trusting) if undated else None
    age = _reachable(model, dating.estimate.age) if dating else age
    atlas_age = float(np.clip(model.ages[0] if age is None else age, model.ages[0], model.ages[-1]))
    scored_age = atlas_age if age is None else age
    start = carried_affine(dating.fit, atlas_age) if dating else None
    found = Assessment.of(
        release, scan, atlas_age, view, start, refine=request.refine, trust_headers=trusting
    )
    fit, verdict = found.fit, found.verdict(scored_age, setting)
    scoring = found.scoring(scored_age, setting, verdict)
    volumes = found.volumes(scoring)
    means = scoring.means(structure_means(found.labelling, found.labels, every))
    whole = next((volume for volume in volumes if volume.index is None), None)  # a region has none
    scored = covers_age(model.ages, scored_age) and not setting.beyond and not verdict.poor_fit
    z = z_map(fit, setting, found.doubtful_region(verdict)) if scored else None

    result = {
        "format_version": FORMAT_VERSION,
        "atlas": model.name,
        "atlas_version": model.version,
        "poor_fit": verdict.poor_fit,
        "foreign": verdict.foreign,
        "doubts": verdict.sentences,
        "repairs": fit.scan.repair_keys,
        "anatomy": model.anatomy,
        **_age_facts(model, age, dating and (dating.at_another_site() if verdict.foreign else dating)),
        "atlas_age": atlas_age if model.age_unit else None,
        "where": setting.values,
        "channels": list(scan.channels),
        "refinement": found.strengths,
        "similarity": rounded(found.signs.correlation, 3),
        "brain_overlap": round(fit.overlap(), 3),
        "brain_volume_z": whole and whole.z,
        "brain_volume_centile": whole and whole.centile,
        "brain_volume_partial": bool(whole and whole.partial),
    }
    result["warnings"] = [
        *verdict.sentences,
        *_warnings(model, result),
        *(
            []
            if verdict.poor_fit or model.imported
            else _score_warnings(model, volumes, setting, verdict, has_map=z is not None)
        ),
        *map(sentence, fit.scan.notes),
        *(
            f"The atlas has no {name} at this age, so its means have no scores."
            for name in means
            if name not in model.channels_at(atlas_age)
        ),
        *[_BARE] * fit.is_bare,
    ]
    return Measurement(release, files, request, every, found, verdict, scored_age, volumes, means, z, result)


def _reachable(model: Model, age: float) -> float:
    """An estimated age, rounded and kept within one knot's spacing of the atlas's range."""
    ages = model.ages
    return round(float(np.clip(age, max(0, 2 * ages[0] - ages[1]), 2 * ages[-1] - ages[-2])), 2) + 0.0


def _age_facts(model: Model, age: float | None, dating: Dating | None) -> dict[str, Any]:
    facts = {"age": age, "age_unit": model.age_unit, "age_estimated": bool(dating), "age_interval": None}
    if dating is None or age is None:
        return facts | {"out_of_range": age is not None and not model.ages[0] <= age <= model.ages[-1]}
    low, high = _interval(dating.estimate) or (model.ages[0], model.ages[-1])
    fraction = locate(model.ages, age)[1]
    return facts | {
        "age_interval": [min(low, age), max(high, age)],
        "age_cues": {
            name: {"age": round(c.age, 2) + 0.0 if np.isfinite(c.error) else None, "interval": _interval(c)}
            for name, c in dating.cues.items()
        },
        "out_of_range": bool(high < model.ages[0] or low > model.ages[-1] or not -0.5 <= fraction <= 1.5),
    }


def _interval(estimate: Estimate) -> tuple[float, float] | None:
    reach = _Z_95 * estimate.error
    if not np.isfinite(reach):
        return None
    return round(max(0.0, estimate.age - reach), 2), round(max(0.0, estimate.age + reach), 2)


def _warnings(model: Model, result: dict[str, Any]) -> list[str]:
    messages = []
    if result["out_of_range"]:
        subject = (
            "The scan's age seems to lie" if result["age_estimated"] else f"The age {result['age']:g} lies"
        )
        messages.append(
            f"{subject} outside the atlas's range, {model.span}. The nearest template was used, "
            "so labels and scores are less reliable."
        )
    people = float(
        np.interp(result["atlas_age"] or 0, model.ages, [knot.effective_size for knot in model.knots])
    )
    if model.imported:
        messages.append("The atlas was imported and has no norms, so there are volumes but no scores.")
    elif people < THIN:
        messages.append(f"The atlas rests on only {people:.1f} people here, so z-scores are rough or absent.")
    if lacking := [name for name in model.drivers if name not in result["channels"]]:
        messages.append(f"The build was also driven by {', '.join(lacking)}, which this registration lacked.")
    if unlike := [name for name, own in result["refinement"].items() if not model.has_norms(name, own)]:
        messages.append(
            f"This release has no norms for labels that are refined as strongly as {listing(unlike)} was "
            "here, so its scores are rough. Build the atlas again."
        )
    if absent := [name for name in model.labels if name not in model.label_sets_at(result["atlas_age"] or 0)]:
        messages.append(f"The atlas has no {', '.join(absent)} labels at this age.")
    return messages


def _score_warnings(
    model: Model, volumes: list[Score], setting: Setting, verdict: Verdict, *, has_map: bool
) -> list[str]:
    messages = [FOREIGN] * verdict.foreign + [
        f"{sentence} There are no scores." for sentence in setting.beyond
    ]
    odd = [v.z for v in volumes if v.index is None and v.z and v.norm and abs(v.norm.t(v.value)) > _ODD_SIZE]
    if odd and all(doubt.check != "size" for doubt in verdict.doubts):
        messages.append(
            f"The {model.anatomy}'s volume is far from the cohort's (z = {odd[0]:+.1f}). "
            "Check the age and mask."
        )
    if cut := [volume.name for volume in volumes if volume.partial]:
        messages.append(f"These are partly cut off or ignored, and have no score: {listing(cut)}.")
    if touched := [volume.name for volume in volumes if volume.reason == z_scores.DOUBTFUL]:
        messages.append(f"These reach into the doubtful region, and have no score: {listing(touched)}.")
    if lacking := [volume.name for volume in volumes if volume.reason == z_scores.TOO_FEW]:
        messages.append(f"The atlas has too few scans to score {listing(lacking)}.")
    if not has_map and not {volume.reason for volume in volumes} & {z_scores.NO_AGE, z_scores.NO_VALUE}:
        cause = "has too few scans near this age" if model.schedule else "was built without deformations"
        messages.append(f"There is no z-map: the atlas {cause}.")
    if unknown := [name for name, value in setting.values.items() if value is None]:
        messages.append(
            f"No value was given for {listing(unknown)}, so the scores are against the whole cohort. "
            "Give one with --where, or in the table."
        )
    if model.format_version == 1:
        messages.append("This release is of format 1, whose scores run too large. Build the atlas again.")
    return messages
