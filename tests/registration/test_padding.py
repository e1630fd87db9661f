"""Masks that keep unlike amounts of fluid, on phantoms whose true correspondence is known."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import atlas
from atlas.io.images.scans import read_scan
from atlas.io.images.volumes import read_image
from atlas.io.transforms.itk import read_field
from atlas.phantom.anatomy import CSF, VENTRICLES
from atlas.registration import padding

FIXED, MOVING = "phantom009", "phantom005"


def labels(cohort, id):
    return np.asarray(nib.load(cohort.path(id, "dseg")).dataobj)


def tight_mask(cohort, id):
    """The brain without the fluid around it."""
    mask = ndimage.binary_fill_holes(ndimage.binary_closing(labels(cohort, id) > CSF))
    return nib.Nifti1Image(mask.astype("u1"), nib.load(cohort.path(id)).affine)


def channel(source, mask=None):
    return read_scan({"image": source}, mask).channels["image"]


def error(cohort, out, moving_mask):
    """The mean distance from the true correspondence, in mm, and whether the brains were padded."""
    alone = {"preprocess.outline": "off"}  # padding by itself
    result = atlas.pair(cohort.path(FIXED), cohort.path(MOVING), out, moving_mask=moving_mask, settings=alone)
    assert result["folded_voxels"] == 0
    vectors, grid = read_field(out / "forward.nii.gz")
    tissue = labels(cohort, FIXED) > CSF
    points = grid.world(np.argwhere(tissue))
    truth = cohort.brains[FIXED].carry(points, cohort.brains[MOVING])
    return np.linalg.norm(points + vectors[tissue] - truth, axis=1).mean(), result["immersed"]


@pytest.mark.parametrize(("tight", "ratio"), [(True, 0.6), (False, 1.05)])
def test_padding_helps_unlike_masks_and_spares_like_ones(cohort, tmp_path, monkeypatch, tight, ratio):
    mask = tight_mask(cohort, MOVING) if tight else None
    wet, used = error(cohort, tmp_path / "wet", mask)
    monkeypatch.setattr(padding, "fluid_level", lambda image: None)
    dry, unused = error(cohort, tmp_path / "dry", mask)
    assert (used, unused) == (True, False)
    assert wet < ratio * dry


@pytest.mark.parametrize("tight", [True, False])
def test_the_level_is_that_of_the_ventricles(cohort, tight):
    found = channel(cohort.path(MOVING), tight_mask(cohort, MOVING) if tight else None)
    ventricles = read_image(cohort.path(MOVING))[0][labels(cohort, MOVING) == VENTRICLES]
    level = padding.fluid_level(found.image) * found.level + found.offset
    assert level == pytest.approx(np.median(ventricles), rel=0.1)


def test_dark_fluid_has_no_level(cohort):
    assert padding.fluid_level(channel(cohort.path(MOVING, "T1w")).image) is None


def test_an_image_that_is_not_stripped_has_no_level(cohort):
    image = nib.load(cohort.path(MOVING))
    noisy = image.get_fdata() + np.random.default_rng(0).rayleigh(20, image.shape)
    assert padding.fluid_level(channel(nib.Nifti1Image(noisy, image.affine)).image) is None


def test_unlike_contrasts_are_not_padded(cohort, tmp_path):
    images = cohort.path(FIXED, "T2w"), cohort.path(MOVING, "T1w")
    assert not atlas.pair(*images, tmp_path, similarity="nmi")["immersed"]
