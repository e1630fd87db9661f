"""The repairs in order. `prepare` makes those that one scan shows alone, and `reconcile` the others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn import functional

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box
from atlas.ops.inpainting import filled
from atlas.preprocess import bias, foreground, outline
from atlas.preprocess.channels import find_motion
from atlas.preprocess.outline import Disagreement
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.spikes import find_spikes
from atlas.preprocess.wraparound import unwrapped
from atlas.registration.intensity import normalise
from atlas.registration.interior import BRIEF, FINE, Interior, InteriorFit, best_fit
from atlas.registration.register import align
from atlas.registration.scan import MARGIN, Channel, PreparedScan, mask_on, stacked

# The correlations of interiors, local and overall, below which a fit is no evidence. Fetuses with tight masks
# reach 0.29 and 0.54 against another site's atlas of spina bifida. A reversed contrast gives 0.3 and 0.35.
LEAST_FIT, LEAST_CORRELATION = 0.25, 0.45
_NEAR = 0.6  # of an outline's limit. A brief fit finds at least that share of what a full one does.


class EmptyImage(ValueError):
    """An image shows no anatomy. The arguments are its name and the cause."""


@dataclass(frozen=True)
class Screening:
    is_sound: bool
    is_biased: bool
    disagreement: Disagreement


@dataclass(frozen=True, eq=False)
class Reconciled:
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
) -> PreparedScan:
    """A scan from its images on the CPU. Without a mask, the first image's foreground stands in for it.

    No value outside `mask` or under `ignore` has any effect. `quantitative` images keep their units.
    """
    (name, image), *others = images.items()
    scan = _one_channel(name, image, mask, ignore, settings, name in quantitative)
    for name, image in others:
        further = _one_channel(name, image, mask, ignore, settings, name in quantitative, scan.mask)
        if settings.channels == "auto" and not _is_sparse(image, scan.mask):
            whole = Image.of(unwrapped(image.numpy())[0], image.grid)
            if motion := find_motion(scan, whole):
                moved = Image(image.data, image.grid.moved(np.linalg.inv(motion[0])))
                further = _one_channel(name, moved, mask, ignore, settings, name in quantitative, scan.mask)
                note = f"{name}: it lay {motion[1]:.1f} mm from {next(iter(images))}, and was aligned to it."
                further = further.repaired("channels", note)
        scan = replace(
            scan, channels=scan.channels | further.channels, repairs=scan.repairs + further.repairs
        )
    scan = replace(scan, labels={name: _cropped_labels(image) for name, image in (labels or {}).items()})
    return scan if mask is None else scan.with_labels_in(mask)


def screen(
    scan: PreparedScan,
    interior: Interior,
    reference: Interior,
    start: np.ndarray,
    settings: PreprocessSettings,
) -> Screening:
    """The first, brief part of `reconcile`. A scan that it finds sound gets no repair from that reference."""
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
    fit = InteriorFit.starting(reference, Interior.of(scan), start)
    is_cut = bool(fit.scan.beyond.any())  # by its field of view, which makes `start` less reliable
    for stages, share in (BRIEF, _NEAR), (FINE, _NEAR if is_cut else 1.0):
        fit = fit.refined(stages)
        if (first := _screened(scan, fit, settings, share)).is_sound:
            return Reconciled(scan, start, first.disagreement)
    given, fit = scan, best_fit(fit, search=search)
    negative = replace(fit.scan, continued=-fit.scan.continued)
    if InteriorFit.starting(reference, negative, start).refined((*BRIEF, *FINE)).score > fit.score:
        return Reconciled(
            scan, start, Disagreement(unstripped=first.disagreement.unstripped)
        )  # another contrast
    if settings.bias == "auto" and (fields := bias.find_bias(scan, fit)):
        for name, each in fields.items():
            image = scan.channels[name].image
            scan = bias.without_bias(scan, name, each.gain(image.grid, image.data.device))
            scan = scan.repaired("bias", f"{name}: a {each.ratio:.1f}-fold bias field was removed.")
        fit = InteriorFit.starting(reference, Interior.of(scan), fit.whole_affine()).refined((*BRIEF, *FINE))
    if fit.score < LEAST_FIT or fit.correlation() < LEAST_CORRELATION:
        return Reconciled(given, start, first.disagreement)
    found = Disagreement.of(scan, fit)
    if settings.outline == "auto":
        scan, found = _with_right_outline(scan, fit, found)
    if scan.repairs == given.repairs:
        return Reconciled(scan, start, found)
    return Reconciled(replace(scan, before=stacked([given.image, given.mask])), fit.whole_affine(), found)


def reconcile_pair(
    fixed: PreparedScan, moving: PreparedScan, settings: PreprocessSettings, *, search: bool
) -> tuple[Reconciled, Reconciled]:
    """Two scans, each reconciled with the other.

    A difference is put down to the moving scan, unless the fixed one alone is a head, or far more uneven.
    """
    a, b = Interior.of(fixed), Interior.of(moving)
    if (fixed.is_head, bias.unevenness(a)) > (moving.is_head, 2 * bias.unevenness(b)):
        return reconcile_pair(moving, fixed, settings, search=search)[::-1]
    theirs = reconcile(moving, a, settings, align(fixed, moving, search=search), search=search)
    ours = reconcile(fixed, Interior.of(theirs.scan), settings, np.linalg.inv(theirs.affine), search=search)
    return ours, theirs


def _screened(scan: PreparedScan, fit: InteriorFit, settings: PreprocessSettings, share: float) -> Screening:
    """A scan is sound if it has no clear bias, and its outline stays within a `share` of the limits."""
    found = Disagreement.of(scan, fit)
    unlike = scan.is_head != fit.reference.is_head or fit.score < LEAST_FIT
    outlined = settings.outline == "off" or not (unlike or max(found.too_wide, found.too_narrow) > share)
    is_biased = settings.bias == "auto" and bool(bias.find_bias(scan, fit))
    return Screening(outlined and not is_biased, is_biased, found)


def _with_right_outline(
    scan: PreparedScan, fit: InteriorFit, found: Disagreement
) -> tuple[PreparedScan, Disagreement]:
    found = replace(found, unstripped=False)
    if found.too_wide > 1:
        what = "it shows a whole head" if scan.is_head else "its outline holds more than the brain"
        note = f"{what}. What lies beyond the reference's outline was cut off: {found.excess:.0%} of a brain."
        scan, found = (
            outline.cut_to_outline(scan, fit).repaired("outline", note),
            replace(found, excess=0, stray=0),
        )
    elif scan.is_head and not fit.reference.is_head:
        scan = replace(scan, is_head=False)  # a stripped brain in noise
    if found.too_narrow > 1:
        note = f"its outline lacks {found.lacking:.0%} of the reference's. That part counts as unknown."
        guided = Interior.of(outline.completed(scan, fit))  # any assumed fluid now shows the cortex's edge
        fit = replace(fit, scan=guided).refined((*BRIEF, *FINE))
        scan, found = (
            outline.completed(scan, fit).repaired("outline", note),
            replace(found, lacking=0, lost=0),
        )
    return scan, found


def _one_channel(
    name: str,
    image: Image,
    mask: Image | None,
    ignore: Image | None,
    settings: PreprocessSettings,
    keeps_units: bool,
    anatomy: Image | None = None,
) -> PreparedScan:
    """One image as a scan. A further channel is given the first one's `anatomy`."""
    sparse = anatomy is not None and _is_sparse(image, anatomy)
    array, grid, brain, unknown = _within(image, mask, ignore)
    repairs = []
    array, wrapped = unwrapped(array) if settings.wraparound == "auto" else (array, 0)
    if wrapped:
        repairs.append(
            ("wraparound", f"{wrapped} unsigned values were stored as negative ones, and were restored.")
        )
    if brain is not None and anatomy is None:
        brain = foreground.without_filler(array, brain & ~unknown) | (brain & unknown)
    array, unknown = _without_holes(array, brain, unknown)
    result = normalise(array, brain)
    data, region, is_head = result.data, result.foreground, False
    if not (region & ~unknown).any():
        raise EmptyImage(name, _why_empty(brain, unknown))
    box, grid = _box(region | unknown, grid)
    data, region, unknown = data[box], region[box], unknown[box]
    if not result.stripped:
        body = foreground.enclosed(region)
        is_head = not result.flat or foreground.is_hollow(region, body, grid.spacing)
        region = region | (body & (is_head | (data != 0)))
    if settings.spikes == "auto" and not sparse and (hot := find_spikes(data, region)).any():
        data = filled(data, hot, np.ones_like(hot))
        repairs.append(
            ("spikes", f"voxels that were far too bright were replaced by their surroundings: {hot.sum()}.")
        )
    hidden = Image.of(unknown, grid) if unknown.any() else None
    channel = Channel(
        Image.of(data, grid),
        image.grid,
        result.offset,
        result.level,
        result.stripped,
        hidden,
        None,
        keeps_units or sparse,
    )
    scan = PreparedScan({name: channel}, Image.of(region, grid), {}, is_head)
    if settings.bias == "n4" and not channel.keeps_units:
        gain = bias.n4_gain(channel.image, scan.mask)
        scan = bias.without_bias(scan, name, gain)
        repairs.append(("bias", f"N4 removed a {float(gain.max() / gain.min()):.1f}-fold bias field."))
    for key, note in repairs:
        scan = scan.repaired(key, f"{name}: {note}")
    return scan


def _within(
    image: Image, mask: Image | None, ignore: Image | None
) -> tuple[np.ndarray, Grid, np.ndarray | None, np.ndarray]:
    """The values, their grid, the mask and the ignored voxels, without any value that must not count."""
    array, grid = image.numpy(), image.grid
    ignored = np.zeros(grid.shape, bool) if ignore is None else mask_on(ignore, grid)
    if mask is None:
        return array if ignore is None else np.where(ignored, np.float32(0), array), grid, None, ignored
    brain = mask_on(mask, grid)
    box, grid = _box(brain | ignored, grid)
    return np.where(brain[box] & ~ignored[box], array[box], np.float32(0)), grid, brain[box], ignored[box]


def _without_holes(
    array: np.ndarray, brain: np.ndarray | None, unknown: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The array with its ignored voxels and those without a number filled in, and its unknown voxels.

    Whole regions without numbers are unknown within a mask, and background if there is none.
    """
    known = np.isfinite(array)
    void = foreground.regions(~known)
    holes = unknown | (~known if brain is not None else ~known & ~void)
    if brain is None:
        return filled(array, holes, known), unknown
    return filled(array, holes & brain, known & brain), unknown | void


def _is_sparse(image: Image, anatomy: Image) -> bool:
    """Whether an image is next to 0 in most of the brain, as a map of probabilities or of lesions is."""
    values = np.abs(np.nan_to_num(image.numpy()[mask_on(anatomy, image.grid)]))
    values = values[:: values.size // 50_000 | 1]
    return bool(values.size and np.median(values) <= 0.02 * np.percentile(values, 99))


def _cropped_labels(image: Image) -> Image:
    """With background all around, which then continues beyond the file's own field of view."""
    box, grid = _box(image.numpy() != 0, image.grid)
    thick = (np.array(grid.shape) > 1).astype(int)
    data = functional.pad(image.data[box], np.repeat(thick[::-1], 2).tolist())
    return Image(data.contiguous(), grid.region(-thick, data.shape))


def _why_empty(brain: np.ndarray | None, unknown: np.ndarray) -> str:
    if unknown.any() and (brain is None or brain.any()):
        return "all of its anatomy is ignored or is not a number"
    return "nothing stands out from its background" if brain is None else "it does not overlap its mask"


def _box(content: np.ndarray, grid: Grid) -> tuple[tuple[slice, ...], Grid]:
    """The slices and the grid of the part around a boolean mask."""
    first, last = bounding_box(torch.from_numpy(content))
    first, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN + 1, grid.shape)
    return tuple(map(slice, first, stop)), grid.region(first, stop - first)
