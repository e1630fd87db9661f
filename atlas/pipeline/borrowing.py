"""Labels from another atlas: its template is registered to ours at each age that the two share."""

from dataclasses import dataclass
from pathlib import Path

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.relabelling import Patches
from atlas.analysis.scan.age import carried_affine, estimate_age
from atlas.analysis.scan.labels import foreign_strengths
from atlas.analysis.scan.procedure import Assessment
from atlas.errors import InputError
from atlas.execution import device
from atlas.geometry.image import Image
from atlas.io.text.strings import listing
from atlas.preprocess.steps import prepare
from atlas.release.reader import Release, age_within
from atlas.release.writer import write_transform

FIELDS = ("from-source.nii.gz", "to-source.nii.gz")


@dataclass(frozen=True, eq=False)
class Borrowed:
    patches: Patches  # on our grid; none if the source lacks the labels at this age
    source_age: float
    correlation: float  # the mean local correlation of the two templates


def shared_ages(ours: Model, theirs: Model, typed: float | str | None) -> dict[float, float | None]:
    """Our ages at which to register, each with the source's age, or None if that must be estimated."""
    if typed is not None:
        if not (aged := ours if ours.age_unit else theirs).age_unit:
            raise InputError("Neither atlas has ages. Leave out --age.")
        age = age_within(aged.ages, aged.age_unit, typed, "--age")
    if not ours.age_unit:
        return {0.0: age if typed is not None else None if theirs.ages[1:] else theirs.ages[0]}
    if not theirs.age_unit:
        if typed is None and ours.ages[1:]:
            raise InputError(f"The source has no age. Say with --age which of {ours.span} it is most like.")
        return {ours.ages[0] if typed is None else age: 0.0}

    def within(ages: tuple[float, ...], model: Model) -> list[float]:
        return [each for each in ages if model.ages[0] <= each <= model.ages[-1]]

    shared = (
        within((age,), theirs)
        if typed is not None
        else within(ours.ages, theirs) or within(theirs.ages, ours)
    )
    if not shared or ours.age_unit != theirs.age_unit:
        raise InputError(
            f"The two atlases have no age in common{f' at {typed}' * (typed is not None)}: this one covers "
            f"{ours.span}, and the source {theirs.span}. Choose a source that covers some of these ages."
        )
    return {each: each for each in shared}


def shared_channel(ours: Model, theirs: Model) -> str:
    if shared := [
        name for name in (*ours.drivers, *ours.channels) if name in ours.channels and name in theirs.channels
    ]:
        return shared[0]
    raise InputError(
        f"The two atlases have no contrast in common: this one has {listing(ours.channels)}, and the source "
        f"{listing(theirs.channels)}. If they are the same, import the source again with its column renamed."
    )


def folder_of(age: float, model: Model) -> str:
    """Where the transforms of one age lie, within the output folder."""
    return f"transforms/age-{age:g}" if model.age_unit else "transforms"


def borrow(
    root: Path, other: Path, channel: str, label_set: str, age: float, source_age: float | None, folder: Path
) -> Borrowed:
    """Label our template as `register` would label a scan, and write the transforms into `folder`."""
    ours, theirs = (Release.open(path, device.current()) for path in (root, other))
    blend = Blend.at(ours, age, ours.model.grid.upright())
    image = blend.image(source.plain(ours.model, channel), "cubic").numpy()
    masks = blend.image(source.MASK_PROBABILITY).numpy() >= 0.5, ~blend.known.cpu().numpy()
    brain, unknown = (Image.of(mask, blend.grid) for mask in masks)
    is_region = "region" in (ours.model.anatomy, theirs.model.anatomy)
    scan = prepare(
        {channel: Image.of(image, blend.grid)},
        brain if ours.model.anatomy == "brain" else None,
        unknown if is_region else None,
        theirs.model.preprocess,
        {},
        ours.model.quantitative,
        is_region,
    ).to(theirs.device)
    start = None
    if source_age is None:
        dating = estimate_age(theirs, scan, Setting.of(theirs.model.covariates).terms)
        source_age = round(min(max(dating.estimate.age, theirs.model.ages[0]), theirs.model.ages[-1]), 2)
        start = carried_affine(dating.fit, source_age)
    found = Assessment.of(theirs, scan, source_age, ours.model.grid, start)
    write_transform(folder / FIELDS[0], found.inverse, ours.model.grid, rounded=True)
    write_transform(folder / FIELDS[1], found.fit.forward, theirs.model.grid, rounded=True)
    strengths = {label_set: foreign_strengths(theirs.model).get(label_set, 0.0)}
    patches = found.labelling.refined(strengths).get(label_set, {})
    return Borrowed(patches, source_age, found.fit.registration.agreement())
