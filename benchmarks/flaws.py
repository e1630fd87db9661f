"""Flaws to put into real scans, each at three strengths. Sizes are relative to the brain's, so that one flaw
suits a fetus and an adult alike. Arrays are stored RAS.

The kinds in `KEPT_OUT` were added after the verdict's signs were designed. Its limits have seen them since.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import ndimage


@dataclass(frozen=True, eq=False)
class Case:
    id: str
    age: float | None
    image: np.ndarray
    mask: np.ndarray
    labels: np.ndarray | None  # the truth, which no flaw changes
    affine: np.ndarray
    masked: bool = True  # whether the mask is given to atlas

    @classmethod
    def read(cls, row: dict) -> "Case":
        """From a row of a cohort table, cropped to the brain with room for a loose mask."""
        files = {
            k: nib.as_closest_canonical(nib.load(v))
            for k, v in row.items()
            if k in ("T1w", "T2w", "mask", "dseg")
        }
        first = files.get("T2w") or files["T1w"]
        image = first.get_fdata(dtype=np.float32)
        level = image[image > 0.3 * image[image > 0].mean()].mean()
        mask = (
            files["mask"].get_fdata() > 0
            if "mask" in files
            else ndimage.binary_fill_holes(image > 0.2 * level)
        )
        box = tuple(
            slice(max(s.start - 12, 0), s.stop + 12) for s in ndimage.find_objects(mask.astype(int))[0]
        )
        labels = np.rint(files["dseg"].get_fdata()).astype(np.int16)[box] if "dseg" in files else None
        affine = first.affine @ nib.affines.from_matvec(np.eye(3), [s.start for s in box])
        age = float(row["age"]) if "age" in row else None
        return cls(row["id"], age, image[box], mask[box], labels, affine, "mask" in files)

    def nifti(self, values: np.ndarray) -> nib.Nifti1Image:
        return nib.Nifti1Image(values.astype(np.float32), self.affine)

    @cached_property
    def places(self) -> np.ndarray:
        """Each voxel's place (X, Y, Z, 3) about the brain's centre, in radii of gyration."""
        places = np.moveaxis(np.indices(self.mask.shape, np.float32), 0, -1)
        return (places - places[self.mask].mean(0, dtype=float)) / self.radius

    @cached_property
    def radius(self) -> float:
        """Of gyration, in voxels."""
        return float(np.sqrt(np.argwhere(self.mask).var(0).sum()))

    @cached_property
    def level(self) -> float:
        return float(np.median(self.image[self.mask]))

    def ball(self, centre: tuple[float, ...], radius: float) -> np.ndarray:
        return np.linalg.norm(self.places - centre, axis=-1) < radius

    def showing(self, image: np.ndarray, mask: np.ndarray | None = None) -> "Case":
        mask = self.mask if mask is None else mask
        return replace(self, image=image * mask, mask=mask, masked=True)

    def with_header(self, linear: np.ndarray) -> "Case":
        return replace(self, affine=self.affine @ nib.affines.from_matvec(linear))


def _noise(case: Case, count: int = 1) -> np.ndarray:
    return np.random.default_rng(len(case.id)).normal(size=(count, *case.mask.shape)).astype(np.float32)


def _surroundings(case: Case) -> np.ndarray:
    mottle = ndimage.gaussian_filter(_noise(case)[0], 0.05 * case.radius)
    return case.level * (0.7 + 0.25 * mottle / mottle.std()).clip(0.1)


def slid_slabs(case: Case, reach: float) -> Case:
    """Slabs of slices have slid against each other, mask and all."""
    slab = np.floor(case.places[0, 0, :, 2] / 0.45).astype(int)
    shifts = np.random.default_rng(3).uniform(-1, 1, (20, 2)) * reach * case.radius
    image, mask = case.image.copy(), case.mask.copy()
    for k, number in enumerate(slab):
        for array in image, mask:
            array[:, :, k] = np.roll(array[:, :, k], np.rint(shifts[number]).astype(int), (0, 1))
    return case.showing(image, mask)


def ghost(case: Case, level: float) -> Case:
    return case.showing(case.image + level * np.roll(case.image, round(0.9 * case.radius), 1))


def interleaved(case: Case, reach: float) -> Case:
    """The head moved between the even slices and the odd ones."""
    image = case.image.copy()
    image[:, :, 1::2] = np.roll(image[:, :, 1::2], round(reach * case.radius), 1)
    return case.showing(image)


def nodding(case: Case, degrees: float) -> Case:
    """The mean of two poses."""
    return case.showing(
        (case.image + ndimage.rotate(case.image, degrees, (1, 2), reshape=False, order=1)) / 2
    )


def loose_mask(case: Case, reach: float) -> Case:
    away = ndimage.distance_transform_edt(~case.mask) / case.radius
    around = np.where(away < 0.045, 0.25 * case.level, _surroundings(case))
    return case.showing(np.where(case.mask, case.image, around), away <= reach)


def eroded_mask(case: Case, reach: float) -> Case:
    return case.showing(case.image, ndimage.distance_transform_edt(case.mask) > reach * case.radius)


def lost_part(case: Case, share: float) -> Case:
    """That share of the brain's volume is missing on the right."""
    across = case.places[..., 0]
    return case.showing(case.image, case.mask & (across < np.quantile(across[case.mask], 1 - share)))


def attached_tissue(case: Case, radius: float) -> Case:
    lump = case.ball((0.1, 1.2, 0.2), radius) & ~case.mask
    return case.showing(np.where(lump, _surroundings(case), case.image), case.mask | lump)


def noise(case: Case, level: float) -> Case:
    real, imaginary = level * case.level * _noise(case, 2)
    return case.showing(np.hypot(case.image + real, imaginary))


def blur(case: Case, width: float) -> Case:
    return case.showing(ndimage.gaussian_filter(case.image, width * case.radius))


def thick_slices(case: Case, thickness: float) -> Case:
    """Resampled to the first grid, so that the header does not show them."""
    count = round(thickness * case.radius)
    slices = ndimage.uniform_filter1d(case.image, count, 2)[:, :, count // 2 :: count]
    return case.showing(slices.take(np.arange(case.mask.shape[2]) // count, 2, mode="clip"))


def bias_field(case: Case, ratio: float) -> Case:
    along = case.places @ (0.6, 0.0, 0.8)
    return case.showing(case.image * ratio ** (along / np.ptp(along[case.mask])))


def signal_loss(case: Case, width: float) -> Case:
    """A dark band, as from a saturation pulse."""
    return case.showing(
        case.image * (1 - 0.9 * np.exp(-((case.places @ (0, 0.8, 0.6) - 0.3) ** 2) / width**2))
    )


def stripes(case: Case, level: float) -> Case:
    """As from a spike in k-space."""
    return case.showing(np.abs(case.image + level * case.level * np.sin(case.places @ (18.0, 12, 0))))


def bright_lesion(case: Case, radius: float) -> Case:
    return case.showing(np.where(case.ball((0.4, 0.2, 0.25), radius), 1.8 * case.level, case.image))


def dark_lesion(case: Case, radius: float) -> Case:
    return case.showing(np.where(case.ball((-0.35, -0.3, 0.2), radius), 0.35 * case.level, case.image))


def wrong_slice_spacing(case: Case, factor: float) -> Case:
    return case.with_header(np.diag([1, 1, factor]))


def sheared_header(case: Case, shear: float) -> Case:
    return case.with_header(np.array([[1, 0, 0], [0, 1, shear], [0, 0, 1]]))


def wrong_age(case: Case, weeks: float) -> Case:
    return replace(case, age=case.age + (weeks if case.age < 29 else -weeks))


def wrong_voxel_size(case: Case, factor: float) -> Case:
    return case.with_header(np.eye(3) * factor)


def turned_top(case: Case, degrees: float) -> Case:
    """The head turned before the upper slices were taken, mask and all."""
    top = case.places[..., 2] > 0.15
    image, mask = (
        np.where(top, ndimage.rotate(x.astype(np.float32), degrees, (0, 1), reshape=False, order=1), x)
        for x in (case.image, case.mask)
    )
    return case.showing(image, mask > 0.5)


def restless(case: Case, reach: float) -> Case:
    """The head lay elsewhere for each line of k-space but the central ones, which gives ringing."""
    across, lines = (np.fft.fftfreq(length) for length in case.mask.shape[:2])
    shifts = np.random.default_rng(5).normal(0, reach * case.radius, len(lines)) * (np.abs(lines) > 0.03)
    phases = np.exp(2j * np.pi * np.add.outer(across, lines) * shifts)[..., None]
    return case.showing(np.abs(np.fft.ifft2(np.fft.fft2(case.image, axes=(0, 1)) * phases, axes=(0, 1))))


def shifted_mask(case: Case, reach: float) -> Case:
    """The mask of another scan of the same head."""
    mask = np.roll(case.mask, round(reach * case.radius), 1)
    return case.showing(np.where(case.mask, case.image, 0.6 * _surroundings(case)), mask)


def ragged_mask(case: Case, reach: float) -> Case:
    """Bites of uneven depth are missing from the mask."""
    bites = ndimage.gaussian_filter(_noise(case)[0], 0.15 * case.radius)
    depth = ndimage.distance_transform_edt(case.mask) / case.radius
    return case.showing(case.image, depth > reach * (bites / bites.std()).clip(0))


def dark_slices(case: Case, loss: float) -> Case:
    """Some thin slabs have lost that share of their signal, as from spin history."""
    slab = np.floor(case.places[..., 2] / 0.12).astype(int)
    return case.showing(case.image * (1 - loss * (slab % 5 == 1)))


def clipped(case: Case, share: float) -> Case:
    """The brightest share of the brain is saturated."""
    return case.showing(np.minimum(case.image, np.quantile(case.image[case.mask], 1 - share)))


def resection(case: Case, radius: float) -> Case:
    """A cavity at the surface, as bright or dark as the extreme of the scan's own intensities."""
    low, high = np.percentile(case.image[case.mask], [2, 98])
    fluid = high if high - case.level > case.level - low else low
    return case.showing(np.where(case.ball((-0.6, 0.6, 0.3), radius), fluid, case.image))


def scattered_lesions(case: Case, share: float) -> Case:
    """Many small dark patches, which fill that share of the brain."""
    field = ndimage.gaussian_filter(_noise(case)[0], 0.06 * case.radius)
    return case.showing(case.image * np.where(field > np.quantile(field[case.mask], 1 - share), 0.5, 1))


def wrong_pixel_size(case: Case, factor: float) -> Case:
    return case.with_header(np.diag([factor, factor, 1]))


def misordered_slices(case: Case, thickness: float) -> Case:
    """The slices of each slab of that thickness are stored in reverse."""
    count, index = max(2, round(thickness * case.radius)), np.arange(case.mask.shape[2])
    order = index // count * count + count - 1 - index % count
    return case.showing(*(x.take(order, 2, mode="clip") for x in (case.image, case.mask)))


KINDS = {
    slid_slabs: (0.04, 0.1, 0.2),
    interleaved: (0.04, 0.1, 0.2),
    ghost: (0.2, 0.5, 0.9),
    loose_mask: (0.05, 0.12, 0.25),
    eroded_mask: (0.04, 0.08, 0.14),
    lost_part: (0.07, 0.2, 0.5),
    noise: (0.1, 0.25, 0.5),
    blur: (0.025, 0.05, 0.09),
    thick_slices: (0.08, 0.15, 0.25),
    bias_field: (2, 5, 20),
    bright_lesion: (0.15, 0.3, 0.45),
    wrong_slice_spacing: (1.15, 1.35, 2),
    wrong_age: (2, 4, 7),
    nodding: (4, 9, 18),
    attached_tissue: (0.4, 0.55, 0.75),
    signal_loss: (0.08, 0.2, 0.4),
    dark_lesion: (0.15, 0.3, 0.45),
    stripes: (0.1, 0.3, 0.6),
    sheared_header: (0.1, 0.3, 0.6),
    wrong_voxel_size: (1.1, 1.25, 0.6),
}
KEPT_OUT = {
    turned_top: (4, 9, 18),
    restless: (0.02, 0.05, 0.12),
    shifted_mask: (0.05, 0.12, 0.22),
    ragged_mask: (0.06, 0.14, 0.28),
    dark_slices: (0.2, 0.45, 0.8),
    clipped: (0.15, 0.4, 0.65),
    resection: (0.3, 0.5, 0.7),
    scattered_lesions: (0.02, 0.07, 0.18),
    wrong_pixel_size: (0.88, 1.25, 1.6),
    misordered_slices: (0.06, 0.14, 0.3),
}
