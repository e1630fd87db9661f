"""The repairs in order. `prepare` makes those that need no reference, and `reconcile` the others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from atlas.geometry.image import Image
from atlas.preprocess import bias, outline
from atlas.preprocess.channels import find_motion
from atlas.preprocess.image import cropped_labels, is_sparse, prepare_image
from atlas.preprocess.outline import Disagreement
from atlas.preprocess.settings import PreprocessSettings
from atlas.registration.affine.interior import BRIEF, FINE, FULL, Interior, InteriorFit, best_fit
from atlas.registration.affine.search import align_images
from atlas.registration.register import align
from atlas.registration.scan import PreparedScan, stacked

# The correlations of interiors, local and overall, below which a fit is no evidence. Fetuses with tight masks
# reach 0.29 and 0.54 against another site's atlas of spina bifida. A reversed contrast gives 0.3 and 0.35.
LEAST_FIT, LEAST_CORRELATION = 0.25, 0.45
# A head's misfit, as a share of its misfit by chance. Brains that are found have about 0.45, and fetuses
# 0.77 against an atlas of spina bifida. Eight heads without a brain have 0.87 or more.
_CHANCE = 0.8
# The times its limit by which an outline must differ in the best fit, if it seemed sound in the first one.
# Clean scans then reach 1.7 against another site's atlas.
_OVERRULING = 2
_NEAR = 0.6  # of an outline's limit: a brief fit of a loose mask found 0.6 of what a full one did
_ADVICE = (
    "Check the picture in the report of build or register. "
    "If the repair is wrong, give a better mask or set preprocess.outline=off."
)


@dataclass(frozen=True)
class Screening:
    """What a brief comparison with a reference shows of a scan."""

    is_sound: bool
    is_biased: bool
    disagreement: Disagreement


@dataclass(frozen=True, eq=False)
class Reconciled:
    """A scan after the repairs that need a reference."""

    scan: PreparedScan
    affine: np.ndarray  # from the reference into the scan
    disagreement: Disagreement  # what is left of it after the repairs


def prepare(
    images: Mapping[str, Image],
    mask: Image | None,
    ignore: Image | None,
    settings: PreprocessSettings,
    labels: Mapping[str, Image] | None = None,
    quantitative: Collection[str] = (),
    is_region: bool = False,
    drawn_on: Mapping[str, str] | None = None,
) -> PreparedScan:
    """Make a scan of images on the CPU, by channel: mask, repair, normalise and crop them.

    Without a mask, the first image's foreground is the brain. No value outside `mask` or under `ignore` has
    any effect. `quantitative` images keep their units. A region is all anatomy, unless it is stripped.
    `drawn_on` names the channel with which "mask", "ignore" or a label set moves, if it is not the first.
    """
    (first, *others), images, homes = images, dict(images), drawn_on or {}
    regions = {
        name: each for name, each in {"mask": mask, "ignore": ignore, **(labels or {})}.items() if each
    }

    def prepared(name: str, anatomy: Image | None = None) -> PreparedScan:
        masks = regions.get("mask"), regions.get("ignore")
        return prepare_image(name, images[name], *masks, settings, name in quantitative, anatomy, is_region)

    def motion_of(name: str) -> tuple[np.ndarray, float] | None:
        """The map from a channel into the first. The one that the mask fits is the fixed one."""
        if homes.get("mask") == name:
            return find_motion(prepared(name), images[first])
        found = find_motion(scan, images[name])
        return found and (np.linalg.inv(found[0]), found[1])

    scan, notes, motions = prepared(first), {}, dict[str, np.ndarray]()
    for name in sorted(others, key=lambda name: name != homes.get("mask")):
        if (
            settings.channels == "auto"
            and not is_sparse(images[name], scan.mask)
            and (motion := motion_of(name))
        ):
            own = [column for column, home in homes.items() if home == name]
            images[name] = _moved(images[name], motion[0])
            regions |= {column: _moved(regions[column], motion[0]) for column in own}
            motions |= dict.fromkeys([name, *own], motion[0])
            along = f", with its {' and '.join(own)}" if own else ""
            notes[name] = f"{name}: it lay {motion[1]:.1f} mm from {first}, and was aligned to it{along}."
            scan = prepared(first) if {"mask", "ignore"} & set(own) else scan
    for name in others:
        further = prepared(name, scan.mask)
        further = further.repaired("channels", notes[name]) if name in notes else further
        scan = replace(
            scan, channels=scan.channels | further.channels, repairs=scan.repairs + further.repairs
        )
    maps = {name: cropped_labels(regions[name]) for name in labels or {}}
    scan = replace(scan, labels=maps, motions=motions)
    return scan if mask is None else scan.with_labels_in(regions["mask"])


def _moved(image: Image, matrix: np.ndarray) -> Image:
    return Image(image.data, image.grid.moved(matrix))


def screen(
    scan: PreparedScan,
    interior: Interior,
    reference: Interior,
    start: np.ndarray,
    settings: PreprocessSettings,
) -> Screening:
    """Run the first, brief part of `reconcile`. A scan that it finds sound would get no repair there."""
    return _screened(scan, InteriorFit.starting(reference, interior, start).refined(BRIEF), settings, _NEAR)


def reconcile(
    scan: PreparedScan,
    reference: Interior,
    settings: PreprocessSettings,
    start: np.ndarray,
    *,
    search: bool,
) -> Reconciled:
    """The scan with its outline and bias field repaired, where the reference shows them to be wrong.

    `start` is an affine from the reference into the scan. Without `search`, the headers' pose is trusted.
    """
    fit = InteriorFit.starting(reference, Interior.of(scan, reference), start)
    is_cut = bool(fit.scan.beyond.any())  # by its field of view, which makes `start` less reliable
    for stages, share in (BRIEF, _NEAR), (FINE, _NEAR if is_cut else 1.0):
        fit = fit.refined(stages)
        first = _screened(scan, fit, settings, share)
        # A mask that is far too large can seem sound after a fine stage, which then has fitted noise.
        if first.is_sound and (stages is BRIEF or fit.correlation() >= LEAST_CORRELATION):
            return Reconciled(scan, start, first.disagreement)
    given, fit = scan, fit if scan.is_region else best_fit(fit, search=search)
    if settings.bias == "auto" and (fields := bias.find_bias(scan, fit)):
        for name, each in fields.items():
            image = scan.channels[name].image
            scan = bias.without_bias(scan, name, each.gain(image.grid, image.data.device))
            scan = scan.repaired("bias", f"{name}: a {each.ratio:.1f}-fold bias field was removed.")
        fit = InteriorFit.starting(reference, Interior.of(scan, reference), fit.whole_affine()).refined(FULL)
    found = Disagreement.of(scan, fit)
    is_evidence = fit.score >= LEAST_FIT and fit.correlation() >= LEAST_CORRELATION
    if not is_evidence or (found.unstripped and fit.misfit() > _CHANCE * fit.by_chance()):
        return Reconciled(given, start, Disagreement(fit=fit.score, unstripped=found.unstripped))
    if first.is_sound and max(found.too_wide, found.too_narrow) < _OVERRULING:
        return Reconciled(given, start, first.disagreement)
    if settings.outline == "auto":
        scan, found = _with_right_outline(scan, fit, found)
    if scan.repairs == given.repairs:
        return Reconciled(scan, start, found)
    # Now that its outline is right, it is aligned as a clean scan is.
    matrix = align_images(reference.image, scan.image, fit.whole_affine(), unknown=(None, scan.unknown))
    return Reconciled(replace(scan, before=stacked([given.image, given.mask])), matrix, found)


def reconcile_pair(
    fixed: PreparedScan, moving: PreparedScan, settings: PreprocessSettings, *, search: bool
) -> tuple[Reconciled, Reconciled]:
    """Reconcile each of two scans with the other, and return the fixed and the moving one.

    The moving scan is repaired first, unless only the fixed one is a head or has a strong bias field.
    """
    a, b = Interior.of(fixed), Interior.of(moving)
    if (fixed.is_head, bias.is_more_uneven(a, b)) > (moving.is_head, False):
        return reconcile_pair(moving, fixed, settings, search=search)[::-1]
    theirs = reconcile(moving, a, settings, align(fixed, moving, search=search), search=search)
    ours = reconcile(fixed, Interior.of(theirs.scan), settings, np.linalg.inv(theirs.affine), search=search)
    return ours, theirs


def _screened(scan: PreparedScan, fit: InteriorFit, settings: PreprocessSettings, share: float) -> Screening:
    """A scan is sound if it has no clear bias, and its outline stays within a `share` of the limits."""
    found = Disagreement.of(scan, fit)
    unlike = scan.is_head != fit.reference.is_head or fit.score < LEAST_FIT
    outlined = (
        scan.is_region
        or settings.outline == "off"
        or not (unlike or max(found.too_wide, found.too_narrow) > share)
    )
    is_biased = settings.bias == "auto" and bool(bias.find_bias(scan, fit))
    return Screening(outlined and not is_biased, is_biased, found)


def _with_right_outline(
    scan: PreparedScan, fit: InteriorFit, found: Disagreement
) -> tuple[PreparedScan, Disagreement]:
    """Cut or complete a scan as `found` demands. Return it, and what is left of the disagreement."""
    found = replace(found, unstripped=False)
    if found.too_wide > 1:
        what = "it shows a whole head" if scan.is_head else "its outline holds more than the brain"
        note = f"{what}. What lies beyond the reference's outline was cut off: {found.excess:.0%} of a brain."
        scan = outline.cut_to_outline(scan, fit).repaired("outline", f"{note} {_ADVICE}")
        found = replace(found, excess=0, stray=0)
    elif scan.is_head and not fit.reference.is_head:
        scan = replace(scan, is_head=False)  # a stripped brain in noise
    if found.too_narrow > 1:
        note = f"its outline lacks {found.lacking:.0%} of the reference's. That part counts as unknown."
        guided = Interior.of(outline.completed(scan, fit))  # any assumed fluid now shows the cortex's edge
        fit = replace(fit, scan=guided).refined(FULL)
        scan = outline.completed(scan, fit).repaired("outline", f"{note} {_ADVICE}")
        found = replace(found, lacking=0, lost=0)
    return scan, found
