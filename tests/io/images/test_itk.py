"""NRRD and MetaImage. The files are written here from the formats' definitions, not by ITK."""

import gzip
import json
import sys
import zlib

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

from atlas.cli.main import app
from atlas.errors import InputError
from atlas.execution.tasks import InputFile
from atlas.geometry.grid import Grid
from atlas.io.images.headers import image_files, open_image
from atlas.io.images.volumes import read_image
from tests.io.samples import AFFINE, SHAPE, brain, tissues, write_rows

LPS = np.diag([-1, -1, 1, 1]) @ AFFINE


def words(values, separator=" "):
    return separator.join(map(str, np.ravel(values)))


def nrrd(path, array, affine=LPS, space="left-posterior-superior", packed=False, more=""):
    vectors = [f"({words(column, ',')})" for column in affine[:3].T]
    header = (
        f"NRRD0005\n# a comment\ntype: {'float' if array.dtype.kind == 'f' else 'short'}\ndimension: 3\n"
        f"space: {space}\nsizes: {words(array.shape)}\nspace directions: {words(vectors[:3])}\n"
        f"kinds: domain domain domain\nendian: {'big' if array.dtype.byteorder == '>' else 'little'}\n"
        f"encoding: {'gzip' if packed else 'raw'}\nspace origin: {vectors[3]}\n{more}"
    )
    data = gzip.compress(array.tobytes("F")) if packed else array.tobytes("F")
    if path.suffix == ".nrrd":
        path.write_bytes(f"{header}\n".encode() + data)
    else:
        path.write_text(header if "data file" in more else f"{header}data file: {path.stem} voxels.raw\n")
        path.with_name(f"{path.stem} voxels.raw").write_bytes(data)
    return path


def metaimage(path, array, packed=False):
    spacing, data = np.linalg.norm(LPS[:3, :3], axis=0), array.tobytes("F")
    data = zlib.compress(data) if packed else data
    name = "LOCAL" if path.suffix.lower() == ".mha" else f"{path.stem} voxels.raw"
    header = (
        f"ObjectType = Image\nNDims = 3\nBinaryData = True\nBinaryDataByteOrderMSB = False\n"
        f"CompressedData = {packed}\n" + f"CompressedDataSize = {len(data)}\n" * packed
    ) + (
        f"TransformMatrix = {words((LPS[:3, :3] / spacing).T)}\nOffset = {words(LPS[:3, 3])}\n"
        f"ElementSpacing = {words(spacing)}\nDimSize = {words(array.shape)}\n"
        f"ElementType = {'MET_FLOAT' if array.dtype.kind == 'f' else 'MET_SHORT'}\nElementDataFile = {name}\n"
    )
    path.write_bytes(header.encode() + (data if name == "LOCAL" else b""))
    if name != "LOCAL":
        path.with_name(name).write_bytes(data)
    return path


def slices(path, array, data_file):
    names = [f"slice{k:02}.raw" for k in range(SHAPE[2])]
    for k, name in enumerate(names):
        path.with_name(name).write_bytes(array[..., k].tobytes("F"))
    return nrrd(
        path, array, more=f"data file: {data_file}\n" + "\n".join([*names, ""]) * (data_file == "LIST")
    )


MICRONS = {"affine": np.diag([1e3, 1e3, 1e3, 1]) @ LPS, "more": 'space units: "um" "um" "um"\n'}
FORMS = {
    "plain.nrrd": nrrd,
    "мозг.nrrd": lambda path, array: nrrd(path, array, packed=True),
    "big-endian.nrrd": lambda path, array: nrrd(path, array.astype(">f4")),
    "ras.nrrd": lambda path, array: nrrd(path, array, AFFINE, "right-anterior-superior"),
    "microns.nrrd": lambda path, array: nrrd(path, array, **MICRONS),
    "detached.nhdr": nrrd,
    "list.nhdr": lambda path, array: slices(path, array, "LIST"),
    "series.nhdr": lambda path, array: slices(path, array, f"slice%02d.raw 0 {SHAPE[2] - 1} 1"),
    "plain.mha": metaimage,
    "CAPITALS.MHA": metaimage,
    "packed.mha": lambda path, array: metaimage(path, array, packed=True),
    "detached.mhd": metaimage,
    "packed.mhd": lambda path, array: metaimage(path, array, packed=True),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_volume(tmp_path, name):
    path = FORMS[name](tmp_path / name, brain())
    values, grid = read_image(path)
    np.testing.assert_array_equal(values, brain())
    assert grid.matches(Grid(SHAPE, AFFINE))
    assert len(open_image(path).doubts) == is_warned_of_itk(path) == is_misplaced_by_itk(path)


def is_warned_of_itk(path):
    return any("misapply our fields" in doubt for doubt in open_image(path).doubts)


def is_misplaced_by_itk(path):
    index = np.subtract(SHAPE, 1)
    theirs = sitk.ReadImage(path, imageIO="MetaImageIO" if path.suffix == ".MHA" else "")
    place = np.multiply(theirs.TransformIndexToPhysicalPoint(index.tolist()), (-1, -1, 1))
    return not np.allclose(place, open_image(path).grid.world(index), atol=0.01)


@pytest.mark.parametrize(
    ("qform", "sform", "unit", "misplaced"),
    [
        (None, None, "mm", True),
        (np.eye(4), AFFINE, "mm", True),
        (AFFINE, None, "mm", False),
        (np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE, None, "micron", False),
    ],
)
def test_a_nifti_file_that_itk_places_elsewhere_draws_a_warning(tmp_path, qform, sform, unit, misplaced):
    image = nib.Nifti1Image(brain(), None)
    image.header.set_qform(qform)
    image.header.set_sform(sform)
    image.header.set_xyzt_units(unit)
    nib.save(image, path := tmp_path / "a.nii")
    assert is_warned_of_itk(path) == is_misplaced_by_itk(path) == misplaced


def test_an_analyze_file_draws_that_warning_too(tmp_path):
    nib.save(nib.AnalyzeImage(brain(), AFFINE), path := tmp_path / "a.img")
    assert is_warned_of_itk(path) and is_misplaced_by_itk(path)


@pytest.mark.parametrize("name", FORMS)
def test_a_truncated_file_is_refused_and_changes_the_task_key(tmp_path, name):
    path = FORMS[name](tmp_path / name, brain())
    before, last = InputFile(path).digest, image_files(path)[-1]
    last.write_bytes(last.read_bytes()[:-600])
    assert InputFile(path).digest != before
    with pytest.raises(InputError, match=f"{name} is truncated"):
        read_image(path)


@pytest.mark.parametrize("name", ["detached.nhdr", "detached.mhd"])
def test_a_missing_data_file_is_named(tmp_path, name):
    FORMS[name](tmp_path / name, brain())
    (tmp_path / "detached voxels.raw").unlink()
    with pytest.raises(InputError, match=r"detached voxels\.raw, which does not exist"):
        open_image(tmp_path / name)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("dimension: 4\nsizes: 2 3 3 3\nkinds: list domain domain domain", "overlapping segments"),
        ("dimension: 4\nsizes: 6 3 3 3\nkinds: 3D-symmetric-matrix domain domain domain", "holds tensors"),
        ("dimension: 3\nsizes: 4000 4000 4000", "above the limit"),
        ("dimension: 3", "damaged"),
    ],
)
def test_what_is_not_one_volume_is_refused_from_the_header(tmp_path, fields, cause):
    (tmp_path / "a.nrrd").write_text(f"NRRD0004\ntype: uchar\nencoding: raw\n{fields}\n\n")
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path / "a.nrrd")


def test_a_nrrd_without_a_space_draws_a_warning(tmp_path):
    (tmp_path / "a.nrrd").write_text(
        "NRRD0004\ntype: uchar\nencoding: raw\ndimension: 3\nsizes: 2 2 2\n\n01234567"
    )
    assert "Check left and right" in open_image(tmp_path / "a.nrrd").doubts[0]


@pytest.mark.parametrize("space", ["scanner-xyz", "3D-right-handed", "RAS", "left-anterior-superior"])
def test_a_nrrd_space_that_names_no_side_of_the_body_draws_a_warning(tmp_path, space):
    doubts = open_image(nrrd(tmp_path / "a.nrrd", np.ones((2, 3, 4), "f4"), space=space)).doubts
    expected = [True] * (space in ("scanner-xyz", "3D-right-handed"))
    assert [space in doubt and "Check left and right" in doubt for doubt in doubts] == expected


@pytest.mark.parametrize(
    "write",
    [
        nrrd,
        pytest.param(metaimage, marks=pytest.mark.xfail(sys.platform == "win32", reason="fails under Wine")),
    ],
)
def test_a_folder_may_have_any_name(tmp_path, write):
    (folder := tmp_path / "Zoë 护").mkdir()
    path = write(folder / ("a.nrrd" if write is nrrd else "a.mha"), np.ones((2, 3, 4), "f4"))
    assert read_image(path)[0].sum() == 24


def test_a_cohort_may_mix_them(tmp_path):
    rows = [
        ["a", nrrd(tmp_path / "a.nrrd", brain(1)).name, metaimage(tmp_path / "a.mhd", tissues()).name],
        ["b", metaimage(tmp_path / "b.mha", brain(2)).name, nrrd(tmp_path / "b.seg.nrrd", tissues()).name],
    ]
    table = write_rows(tmp_path / "cohort.tsv", [["id", "scan", "seg"], *rows])
    result = json.loads(CliRunner().invoke(app, ["check", str(table), "--json"]).stdout)
    assert [(s["shape"], s["spacing"]) for s in result["scans"]] == [(list(SHAPE), [1, 1.25, 0.8])] * 2
    assert (result["channels"], result["label_sets"]) == (["scan"], ["dseg"])
