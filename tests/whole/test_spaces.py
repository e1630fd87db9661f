"""Files of one scan that lie apart, or have blank edges, through `build`, `export` and `register`."""

import nibabel as nib
import numpy as np
import pytest

import atlas
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.io.images.volumes import write_image
from atlas.phantom.anatomy import WHITE
from atlas.phantom.brain import Brain
from atlas.preprocess.padding import without_padding
from tests.whole.building import files, scan, write_rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def row():
    made = scan(Brain(32), noise=0.01, channels=("T2w", "T1w"))
    return made | {"mask": (made["dseg"][0] > 0, made["dseg"][1])}


@pytest.fixture(scope="module")
def apart(row, tmp_path_factory):
    """The T1w image, with the mask and labels that were drawn on it, lies three voxels from the T2w."""
    folder, moved = tmp_path_factory.mktemp("apart"), {}
    for name in "T1w", "mask", "dseg":
        values, grid = row[name]
        moved[name] = str(folder / f"sub-1_space-T1w_{name}.nii")
        write_image(moved[name], values, grid.region((3, 0, 0), grid.shape))
    return row | moved


@pytest.fixture(scope="module")
def built(row, apart, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spaces")
    return atlas.build(write_rows(folder, [row, apart]), folder / "out", settings={"rounds": 1}, workers=1)


def test_export_warps_each_file_as_the_build_aligned_it(built, tmp_path):
    atlas.export(built, tmp_path, warped=True)
    for name in "T1w", "mask", "dseg":
        still, moved = (nib.load(tmp_path / f"s{n}_warped-{name}.nii.gz").get_fdata() for n in (0, 1))
        assert np.corrcoef(still.ravel(), moved.ravel())[0, 1] > 0.97


def test_a_new_scans_mask_moves_with_its_image_or_is_doubted(built, row, apart, tmp_path):
    atlas.register(built, write_rows(tmp_path, [apart]), tmp_path / "new")
    assert dice(nib.load(tmp_path / "new/s0/mask.nii.gz").get_fdata() > 0, row["mask"][0]) > 0.97
    with pytest.warns(UserWarning, match="lies in the space of T1w"):
        atlas.load(built).register(files(row)["T2w"], mask=apart["mask"])


def test_a_scan_whose_blank_edges_were_cropped_is_named_and_exported(row, tmp_path):
    values, grid = row["T2w"]
    raised = np.pad(np.pad(values * row["mask"][0], 5) + values.max(), ((3, 0), (0, 3), (0, 0)))
    rows = [{"T2w": (raised, grid.region((-8, -5, -5), raised.shape))}]
    with pytest.warns(UserWarning, match="blank edges"):
        out = atlas.build(write_rows(tmp_path, rows), tmp_path / "out", settings={"rounds": 0}, workers=1)
    assert nib.load(atlas.export(out, tmp_path / "all") / "s0_from-atlas.nii.gz").shape[:3] == raised.shape


def test_the_blank_around_an_even_slice_is_its_background():
    labels = scan(Brain(32), 1.5)["dseg"][0]
    plane = labels[:, :, [labels.shape[2] // 2]]
    image = Image.of(np.where(plane == WHITE, 0.55, 0.13) * (plane > 0), Grid(plane.shape, np.eye(4)))
    assert without_padding(image) is image
