import gzip
import itertools
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.images.headers import open_image
from atlas.io.images.volumes import canonical, read_grid, read_image, read_labels, read_mask, write_image
from atlas.io.transforms.itk import read_field, write_field
from tests.io.samples import AFFINE, SHAPE, brain, save, tissues

GRID = Grid(SHAPE, AFFINE)


def nifti(array=None, dtype=None, order="<", sform=AFFINE, qform=AFFINE, unit="mm"):
    image = nib.Nifti1Image(brain() if array is None else array, None, nib.Nifti1Header(endianness=order))
    image.set_data_dtype(dtype or np.float32)
    image.set_qform(qform, code=int(qform is not None))
    image.set_sform(sform, code=int(sform is not None))
    image.header["pixdim"][1:4] = nib.affines.voxel_sizes(
        next(a for a in (qform, sform, np.eye(4)) if a is not None)
    )
    image.header.set_xyzt_units(unit)
    return image


def scaled(factor):
    return np.diag([factor] * 3 + [1]) @ AFFINE


FORMS = {
    "plain.nii": nifti,
    "zipped.nii.gz": nifti,
    "CAPITALS.NII.GZ": nifti,
    "two.nii.gz": lambda: nib.Nifti2Image(brain(), AFFINE),
    "pair.hdr": lambda: nib.Nifti1Pair(brain(), AFFINE),
    "pair.img.gz": lambda: nib.Nifti1Pair(brain(), AFFINE),
    "freesurfer.mgz": lambda: nib.MGHImage(brain(), AFFINE),
    "big-endian.nii.gz": lambda: nifti(order=">"),
    "scaled.nii.gz": lambda: nifti(dtype=np.int16),
    "scaled.nii": lambda: nifti(dtype=np.int16),
    "one-frame.nii.gz": lambda: nifti(brain()[..., None]),
    "qform.nii.gz": lambda: nifti(sform=None),
    "sform.nii.gz": lambda: nifti(qform=None),
    "metres.nii.gz": lambda: nifti(sform=scaled(1e-3), qform=scaled(1e-3), unit="meter"),
    "microns.nii.gz": lambda: nifti(sform=scaled(1e3), qform=None, unit="micron"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_volume(tmp_path, name):
    nib.save(FORMS[name](), tmp_path / name)
    values, grid = read_image(tmp_path / name)
    np.testing.assert_allclose(values, brain(), atol=0.01)
    assert grid.matches(GRID) and not open_image(tmp_path / name).doubts
    assert values.dtype == np.float32 and values.flags.c_contiguous and values.flags.writeable


def test_an_image_in_memory_is_read_and_left_alone():
    array = brain()
    array[0, 0, :2] = np.inf, np.nan
    values, grid = read_image(nib.Nifti1Image(array, AFFINE))
    assert np.isnan(values).sum() == 2 and np.isinf(array[0, 0, 0]) and grid.matches(GRID)


def test_all_48_storage_orders_have_one_canonical_form():
    for order, flips in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        image = nifti().as_reoriented(np.c_[order, flips])
        for values, grid in canonical(*read_image(image)), read_image(image, ras=True):
            np.testing.assert_array_equal(values, brain())
            assert grid.matches(GRID) and values.flags.c_contiguous


def test_a_slice_is_a_volume_one_voxel_thick(tmp_path):
    values, grid = read_image(save(tmp_path / "slice.nii.gz", brain()[:, :, 8]))
    assert values.shape == grid.shape == (18, 20, 1)


@pytest.mark.parametrize(
    ("sform", "qform", "doubt"),
    [(AFFINE, np.eye(4), "the sform was used"), (np.zeros((4, 4)), AFFINE, "the qform was used")],
)
def test_a_doubtful_placement_says_what_was_used(tmp_path, sform, qform, doubt):
    header = nifti(qform=qform).header
    header.set_sform(sform, code=1)
    nib.save(nib.Nifti1Image(brain(), None, header), tmp_path / "a.nii")
    opened = open_image(tmp_path / "a.nii")
    assert doubt in opened.doubts[0] and opened.grid.matches(GRID)


def test_without_either_form_the_voxel_sizes_are_used(tmp_path):
    image = nib.Nifti1Image(brain(), None)
    image.header.set_zooms((1, 2, 3))
    nib.save(image, tmp_path / "a.nii")
    opened = open_image(tmp_path / "a.nii")
    assert "neither qform nor sform" in opened.doubts[0] and opened.grid.spacing.tolist() == [1, 2, 3]


def test_labels_are_rounded_but_never_invented(tmp_path):
    stored = np.where(tissues() == 2, 2.99995, tissues()).astype(np.float32)
    labels, _ = read_labels(save(tmp_path / "a.nii.gz", stored))
    assert np.unique(labels).tolist() == [0, 3, 1040] and labels.dtype == np.int32
    nib.save(nifti(tissues().astype(float), dtype=np.int16), tmp_path / "scaled.nii.gz")
    np.testing.assert_array_equal(read_labels(tmp_path / "scaled.nii.gz")[0], tissues())
    assert np.unique(read_labels(tmp_path / "a.nii.gz", background=[3])[0]).tolist() == [0, 1040]
    with pytest.raises(InputError, match=r"b.nii.gz.*fractional.*0\.5"):
        read_labels(save(tmp_path / "b.nii.gz", tissues() / 4))


@pytest.mark.parametrize(("inside", "outside", "dtype"), [(255, 0, "u1"), (1, 1e-4, "f4"), (1, np.nan, "f4")])
def test_masks(inside, outside, dtype):
    array = np.where(tissues() > 0, inside, outside).astype(dtype)
    np.testing.assert_array_equal(read_mask(nib.Nifti1Image(array, AFFINE))[0], tissues() > 0)


@pytest.mark.parametrize(("top", "dtype"), [(255, "f4"), (255, "u1"), (100, "i2")])
def test_a_graded_mask_ends_at_half_its_level(top, dtype):
    shares = ndimage.gaussian_filter(np.float32(tissues(shape=(40, 40, 40)) > 0), 0.6)
    graded = (top * shares if dtype == "f4" else np.rint(top * shares)).astype(dtype)
    found, clear = read_mask(nib.Nifti1Image(graded, AFFINE))[0], np.abs(shares - 0.5) > 0.01
    np.testing.assert_array_equal(found[clear], shares[clear] > 0.5)


@pytest.mark.parametrize("array", [tissues(), tissues((255, 85)), tissues((1, 3)), brain()])
def test_a_label_map_or_a_stripped_scan_is_a_mask_of_all_that_it_holds(array):
    np.testing.assert_array_equal(read_mask(nib.Nifti1Image(array, AFFINE))[0], array > 0)


def header_only(shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = 352
    return gzip.compress(header.binaryblock + bytes(1000))


def flipped_bit(content):
    return content[:-6] + bytes([content[-6] ^ 1]) + content[-5:]


PLAIN = nifti().to_bytes()
ZIPPED = gzip.compress(PLAIN)
RGB = np.zeros(SHAPE, [("R", "u1"), ("G", "u1"), ("B", "u1")])
FAULTS = {
    "frames.nii": (nifti(np.stack([brain()] * 2, -1)).to_bytes(), "4D"),
    "dti_tensor.nii": (nifti(np.stack([brain()] * 6, -1)).to_bytes(), "holds tensors"),
    "colour.nii": (nib.Nifti1Image(RGB, AFFINE).to_bytes(), "RGB"),
    "half.nii.gz": (ZIPPED[: len(ZIPPED) // 2], "truncated"),
    "no-checksum.nii.gz": (ZIPPED[:-4], "truncated"),
    "wrong-checksum.nii.gz": (flipped_bit(ZIPPED), "damaged"),
    "start.nii.gz": (ZIPPED[:40], "truncated"),
    "half.nii": (PLAIN[:-10], "truncated"),
    "nothing.nii.gz": (b"", "empty"),
    "page.nii.gz": (b"<html>404</html>", "not a NIfTI"),
    "pointer.nii.gz": (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
    "IM0001": (bytes(128) + b"DICM", "DICOM file"),
    "huge.nii.gz": (header_only((30000, 30000, 30000)), "limit"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_refusals_name_the_file_and_the_cause(tmp_path, name):
    content, cause = FAULTS[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        read_image(tmp_path / name)


def test_minc_2_without_h5py_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "a.mnc").write_bytes(b"\x89HDF".ljust(1000))
    with pytest.raises(InputError, match="h5py"):
        read_image(tmp_path / "a.mnc")


def test_a_dicom_folder_and_a_dangling_link_are_named(tmp_path):
    (tmp_path / "series").mkdir()
    (tmp_path / "series" / "1").write_bytes(bytes(128) + b"DICM")
    (tmp_path / "link.nii").symlink_to("absent")
    for name, cause in (("series", "DICOM folder"), ("link.nii", "datalad get")):
        with pytest.raises(InputError, match=cause):
            read_grid(tmp_path / name)


@pytest.mark.parametrize("shear", [0, 0.005])
def test_itk_finds_written_voxels_where_the_grid_has_them(tmp_path, shear):
    affine = AFFINE.copy()
    affine[0, 1] += shear
    write_image(tmp_path / "a.nii.gz", tissues(), Grid(SHAPE, affine))
    image = sitk.ReadImage(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image).T, tissues(), strict=True)
    where = np.multiply(image.TransformIndexToPhysicalPoint((3, 17, 9)), [-1, -1, 1])
    np.testing.assert_allclose(where, (affine @ [3, 17, 9, 1])[:3], atol=1e-4 + 10 * shear)
    header = nib.load(tmp_path / "a.nii.gz").header
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-5)


def test_writing_is_reproducible(tmp_path):
    write_image(tmp_path / "a.nii.gz", brain(), GRID)
    write_image(tmp_path / "b.nii.gz", np.asfortranarray(brain()), GRID)
    content = (tmp_path / "a.nii.gz").read_bytes()
    assert content == (tmp_path / "b.nii.gz").read_bytes() and content[4:8] == bytes(4)  # gzip's time stamp


def test_itk_moves_points_as_a_written_field_says(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(*SHAPE, 3)).astype(np.float32)
    write_field(tmp_path / "field.nii.gz", vectors, GRID)
    transform = sitk.DisplacementFieldTransform(
        sitk.ReadImage(tmp_path / "field.nii.gz", sitk.sitkVectorFloat64)
    )
    point, lps = GRID.world([4, 9, 11]), np.array([-1, -1, 1])
    np.testing.assert_allclose(
        transform.TransformPoint(point * lps) * lps, point + vectors[4, 9, 11], atol=1e-3
    )
    np.testing.assert_array_equal(read_field(tmp_path / "field.nii.gz")[0], vectors)
    with pytest.raises(InputError, match="displacement field"):
        read_field(nifti())


def test_a_field_on_an_axial_slice_is_2d_for_itk(tmp_path):
    linear = nib.eulerangles.euler2mat(0.3) @ np.diag([1.0, 1.25, 0.8])
    grid = Grid((18, 20, 1), nib.affines.from_matvec(linear, [-31.0, 12.5, 40.0]))
    vectors = np.random.default_rng(0).normal(size=(*grid.shape, 3)) * [1, 1, 0]
    write_field(tmp_path / "f.nii", vectors, grid)
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "f.nii", sitk.sitkVectorFloat64))
    point = grid.world([4, 9, 0])[:2]
    np.testing.assert_allclose(transform.TransformPoint(-point), -point - vectors[4, 9, 0, :2], atol=1e-3)
    np.testing.assert_allclose(read_field(tmp_path / "f.nii")[0], vectors, atol=1e-6)


@pytest.mark.real_data
def test_nibabels_sample_files(data):
    paths = [path for path in (data / "headers").iterdir() if path.name != "COPYING"]
    volumes = [path for path in paths if np.prod(nib.load(path).shape[3:]) == 1]
    assert any(path.suffix == ".mnc" for path in volumes) and len(volumes) < len(paths)
    for path in paths:
        if path in volumes:
            values, grid = read_image(path)
            np.testing.assert_allclose(values, nib.load(path).get_fdata(), rtol=1e-6)
            np.testing.assert_allclose(grid.affine, nib.load(path).affine)
        else:
            with pytest.raises(InputError, match="4D"):
                read_image(path)


@pytest.mark.parametrize("qform", [None, AFFINE])
def test_a_pixdim_that_contradicts_the_sform_draws_a_warning(tmp_path, qform):
    nib.save(nifti(qform=qform), tmp_path / "a.nii")
    content = bytearray((tmp_path / "a.nii").read_bytes())
    content[80:84] = np.float32(1.04).tobytes()  # pixdim[1], too close for the qform to disagree at once
    (tmp_path / "a.nii").write_bytes(content)
    header = open_image(tmp_path / "a.nii")
    assert header.grid.matches(GRID)
    assert "pixdim contradicts" in header.doubts[-1] and "the sform was used" in header.doubts[-1]


SHEARED = Grid(SHAPE, nib.affines.from_matvec(np.array([[1, 0.2, 0], [0, 1, 0.1], [0, 0, 1]])) @ AFFINE)


def positions(grid):
    return grid.world(np.moveaxis(np.indices(grid.shape), 0, -1))


def test_a_sheared_volume_is_written_straight_with_its_anatomy_in_place(tmp_path):
    ramp = positions(SHEARED) @ [1.0, -2.0, 0.5]
    write_image(tmp_path / "ramp.nii", ramp.astype(np.float32), SHEARED)
    write_image(tmp_path / "labels.nii", tissues(), SHEARED)
    header = nib.load(tmp_path / "ramp.nii").header
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-4)
    image = sitk.ReadImage(tmp_path / "ramp.nii")
    for index in [(2, 2, 2), (15, 3, 13), (9, 17, 4)]:
        lps = SHEARED.world(index) * [-1, -1, 1]
        assert image.EvaluateAtPhysicalPoint(lps.tolist()) == pytest.approx(ramp[index], abs=1e-3)
    labels, grid = read_labels(tmp_path / "labels.nii")
    assert np.unique(labels).tolist() == [0, 2, 1040]
    volume = np.count_nonzero(tissues()) * SHEARED.voxel_volume
    assert np.count_nonzero(labels) * grid.voxel_volume == pytest.approx(volume, rel=0.02)


def test_itk_applies_a_field_of_a_sheared_grid_up_to_its_corners(tmp_path):
    def displacement(points):
        return points @ np.diag([-2.0, -2.0, 0.1]) + 0.5 * np.sin(points / 8)

    write_field(tmp_path / "field.nii", displacement(positions(SHEARED)), SHEARED)
    transform = sitk.DisplacementFieldTransform(
        sitk.ReadImage(tmp_path / "field.nii", sitk.sitkVectorFloat64)
    )
    for point in [*SHEARED.corners(), SHEARED.world([9, 3, 7])]:
        moved = np.multiply(transform.TransformPoint((point * [-1, -1, 1]).tolist()), [-1, -1, 1])
        np.testing.assert_allclose(moved, point + displacement(point), atol=0.05)
