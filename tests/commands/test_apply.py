"""`atlas apply`, against SimpleITK on the phantom cohort's oblique grids."""

import csv
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.geometry.grid import Grid
from atlas.io.transforms.itk import write_field
from tests.io.samples import AFFINE, SHAPE, brain, save, tissues, write_rows
from tests.release.reading import carried, flipped, knot_file, voxels, world

SCAN, OTHER = "phantom004", "phantom008"


@pytest.fixture(scope="module")
def results(built, cohort, tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("results"), cohort.path(SCAN, "T2w")
    atlas.export(built, folder / "export", workers=1)
    table = write_rows(
        folder / "new.tsv", [["id", "age", "T2w"], ["new/1", 32, flipped(scan, folder / "new.nii")]]
    )
    atlas.register(built / "release", table, folder / "table")
    shutil.copytree(folder / "table/new%2F1", folder / "register")
    atlas.pair(cohort.path(OTHER, "T2w"), scan, folder / "pair")
    atlas.sample(built / "release", folder / "sample", age=32, to_age="35+3")
    return folder


# The result, the options, where the input lies, and the fields that resample it and send its points.
WAYS = [
    ("export", f"--to atlas --scan {SCAN}", SCAN, f"{SCAN}_to-atlas", f"{SCAN}_from-atlas"),
    ("export", f"--to scan --scan {SCAN}", "atlas", f"{SCAN}_from-atlas", f"{SCAN}_to-atlas"),
    ("register", "--to atlas", SCAN, "to-atlas", "from-atlas"),
    ("register", "--to scan", "atlas", "from-atlas", "to-atlas"),
    ("table", "--to atlas --scan new/1", SCAN, "new%2F1/to-atlas", "new%2F1/from-atlas"),
    ("pair", "--to fixed", SCAN, "forward", "inverse"),
    ("pair", "--to moving", OTHER, "inverse", "forward"),
    ("sample", "--to 35+3", "atlas", "growth", None),
    ("sample", "--to 32", "atlas", None, "growth"),
]


@pytest.fixture
def file_of(built, cohort):
    return lambda place, kind: knot_file(built, 32, kind) if place == "atlas" else cohort.path(place, kind)


def run(result, source, out, options, status=0):
    outcome = CliRunner().invoke(
        app, ["apply", str(result), str(source), "--out", str(out), *options.split()]
    )
    assert outcome.exit_code == status, (outcome.output, outcome.exception)
    assert out.is_file() or status
    return outcome.stderr


def by_itk(image, field, interpolator, grid=None):
    vectors = sitk.ReadImage(field, sitk.sitkVectorFloat64)
    grid = sitk.ReadImage(grid) if grid else sitk.VectorIndexSelectionCast(vectors, 0)
    transform = sitk.DisplacementFieldTransform(vectors)
    return sitk.GetArrayFromImage(
        sitk.Resample(sitk.ReadImage(image, sitk.sitkFloat32), grid, transform, interpolator)
    ).T


def save_points(path, points, header="x,y,z"):
    np.savetxt(path, points, delimiter=",", header=header, comments="")
    return path


@pytest.mark.parametrize(("result", "options", "place", "pull", "push"), [way for way in WAYS if way[3]])
def test_images_and_labels_go_where_itk_takes_them(
    results, file_of, tmp_path, result, options, place, pull, push
):
    field, out = results / result / f"{pull}.nii.gz", tmp_path / "out.nii.gz"
    assert "an intensity image" in run(results / result, file_of(place, "T2w"), out, options)
    expected = by_itk(file_of(place, "T2w"), field, sitk.sitkLinear)
    assert np.percentile(np.abs(voxels(out) - expected), 99.9) < 1e-3 * expected.max()
    np.testing.assert_allclose(nib.load(out).affine, nib.load(field).affine, atol=1e-4)
    labels = shutil.copy(file_of(place, "dseg"), tmp_path / "unnamed.nii.gz")
    assert "a label map" in run(results / result, labels, out, options)
    assert (voxels(out) == by_itk(labels, field, sitk.sitkNearestNeighbor)).mean() > 0.9995
    assert voxels(out).dtype == voxels(labels).dtype


@pytest.mark.parametrize(("result", "options", "place", "pull", "push"), WAYS)
def test_points_go_the_way_of_the_images(results, file_of, tmp_path, result, options, place, pull, push):
    mask = file_of(place, "dseg")
    points = world(mask, voxels(mask) > 0)[::40] + 0.3
    run(results / result, save_points(tmp_path / "in.csv", points), tmp_path / "out.csv", options)
    moved = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert np.linalg.norm(moved - points, axis=1).mean() > 1
    if push:
        np.testing.assert_allclose(moved, carried(results / result / f"{push}.nii.gz", points), atol=1e-3)
    if pull:  # the field that resamples images leads back, to a tenth of a voxel
        back = carried(results / result / f"{pull}.nii.gz", moved)
        assert np.linalg.norm(back - points, axis=1).mean() < 0.24


def test_an_image_goes_back_in_age_as_by_the_field_of_the_opposite_sample(built, results, tmp_path):
    older = atlas.sample(built / "release", tmp_path / "older", age="35+3", to_age=32)
    run(results / "sample", older / "T2w.nii.gz", tmp_path / "out.nii", "--to 32")
    expected = by_itk(older / "T2w.nii.gz", older / "growth.nii.gz", sitk.sitkLinear)
    # The two stored fields invert each other to 0.15 voxel at worst, and edges are one voxel wide.
    errors = (
        np.abs(voxels(tmp_path / "out.nii") - expected)[voxels(older / "mask.nii.gz") > 0] / expected.max()
    )
    assert errors.mean() < 0.005 and errors.max() < 0.15


def test_another_grid_in_the_destination(results, file_of, tmp_path):
    fixed = nib.load(file_of(OTHER, "T2w"))
    finer = fixed.affine @ nib.affines.from_matvec(np.diag([0.5, -0.6, 0.7]), [8, 30, 6])
    like = save(tmp_path / "like.nii", np.zeros((30, 30, 30), np.uint8), finer)
    run(results / "pair", file_of(SCAN, "T2w"), tmp_path / "out.nii", f"--to fixed --grid {like}")
    expected = by_itk(file_of(SCAN, "T2w"), results / "pair/forward.nii.gz", sitk.sitkLinear, like)
    assert np.abs(voxels(tmp_path / "out.nii") - expected).max() < 1e-3 * expected.max()


TURN = nib.affines.from_matvec(nib.eulerangles.euler2mat(2.9, 0.2, -0.3) * 1.2, [4.0, -7.0, 2.0])
FIXED = Grid(SHAPE, np.linalg.inv(TURN) @ AFFINE)


@pytest.fixture
def turned(tmp_path):
    """A result of `pair` that is a known affine, near a half turn, and takes voxels to voxels."""
    for name, grid, matrix in (
        ("forward", FIXED, TURN),
        ("inverse", Grid(SHAPE, AFFINE), np.linalg.inv(TURN)),
    ):
        points = grid.world(np.moveaxis(np.indices(SHAPE), 0, -1))
        write_field(tmp_path / f"pair/{name}.nii.gz", nib.affines.apply_affine(matrix, points) - points, grid)
    (tmp_path / "pair/result.json").write_text("{}")
    return tmp_path / "pair"


def to_fixed(points):
    return nib.affines.apply_affine(np.linalg.inv(TURN), points)


VERTICES = nib.affines.apply_affine(AFFINE, [[2, 3, 4], [10, 3.5, 4], [5, 12, 4], [5, 6, 11]])


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_a_series_keeps_its_volumes_its_timing_and_its_gaps(turned, tmp_path, interpolation):
    series = np.stack([brain(1), brain(2)], -1)
    series[9, 9, 9, 1] = np.nan
    image = nib.Nifti1Image(series, AFFINE)
    image.header["pixdim"][4] = 0.392
    nib.save(image, tmp_path / "bold.nii")
    run(turned, tmp_path / "bold.nii", tmp_path / "out.nii", f"--to fixed --interpolation {interpolation}")
    out = voxels(tmp_path / "out.nii")
    assert np.isnan(out[9, 9, 9, 1]) and np.isnan(out).sum() <= 8
    assert np.nanmax(np.abs(out - series)) < 0.01
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == pytest.approx(0.392)


def test_tensors_are_refused_as_tensors_and_six_scalar_volumes_are_not(turned, tmp_path):
    roots = np.random.default_rng(0).normal(size=(*SHAPE, 3, 3))
    tensors = np.float32(roots @ roots.swapaxes(3, 4))[..., *np.triu_indices(3)]
    declared = nib.Nifti1Image(tensors[:, :, :, None], AFFINE)
    declared.header.set_intent("symmetric matrix", (3,))
    nib.save(declared, tmp_path / "a.nii")
    for path in tmp_path / "a.nii", save(tmp_path / "b.nii", tensors):
        assert "reorienting" in run(turned, path, tmp_path / "out.nii", "--to fixed", 2)
    for series in np.abs(tensors), tensors - tensors.mean((0, 1, 2)):
        run(turned, save(tmp_path / "c.nii", series), tmp_path / "out.nii", "--to fixed")


def test_large_labels_stay_exact_and_python_takes_an_image_in_memory(turned, tmp_path):
    labels = tissues((1, 2)).astype(np.int32) * (2**24 + 1)
    out = atlas.apply(turned, nib.Nifti1Image(labels, AFFINE), tmp_path / "new/out.nii.gz", to="fixed")
    np.testing.assert_array_equal(voxels(out), labels)


@pytest.mark.parametrize(
    ("header", "options", "sign"),
    [("X (mm),Y (mm),Z (mm)", "", 1), ("x,y,z", "--lps", -1), ("l,p,s", "", -1)],
)
def test_a_table_keeps_its_convention_and_its_other_columns(turned, tmp_path, header, options, sign):
    points = np.r_[VERTICES, nib.affines.apply_affine(AFFINE, [[-9, 30, 4]])]
    rows = [[f"00{n}", *point * [sign, sign, 1]] for n, point in enumerate(points)]
    table = write_rows(tmp_path / "in.tsv", [["name", *header.split(",")], *rows])
    assert "1 of the 5 points" in run(turned, table, tmp_path / "out.csv", f"--to fixed {options}")
    names, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert names == ["name", *header.split(",")] and rows[1][0] == "001"
    moved = np.array([row[1:] for row in rows], float) * [sign, sign, 1]
    np.testing.assert_allclose(moved, to_fixed(points), atol=1e-3)


def fiducials(path, system, points):
    columns = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    top = f"# Markups fiducial file version = 5.6\n# CoordinateSystem = {system}\n# columns = {columns}\n"
    spare = "" if system.isdigit() else ",2,0"
    rows = (f"{n},{x},{y},{z},0,0,0,1,1,1,0,F-{n},,{spare}\n" for n, (x, y, z) in enumerate(points))
    path.write_text(top + "".join(rows))
    return path


@pytest.mark.parametrize("ending", [".csv", ".fcsv"])
@pytest.mark.parametrize(("system", "sign"), [("LPS", -1), ("1", -1), ("RAS", 1), ("0", 1)])
def test_slicers_fiducials_keep_their_own_system_under_any_name(turned, tmp_path, system, sign, ending):
    source, out = (
        fiducials(tmp_path / f"in{ending}", system, VERTICES * [sign, sign, 1]),
        tmp_path / f"out{ending}",
    )
    run(turned, source, out, "--to fixed")
    moved = np.loadtxt(out, delimiter=",", usecols=(1, 2, 3)) * [sign, sign, 1]
    np.testing.assert_allclose(moved, to_fixed(VERTICES), atol=1e-3)
    before, after = (path.read_text().splitlines() for path in (source, out))
    assert after[:3] == before[:3] and after[3].split(",")[4:] == before[3].split(",")[4:]


def test_fiducials_in_voxels_or_against_the_flag_are_refused(turned, tmp_path):
    for system, flag, cause in (("2", "", "IJK"), ("RAS", "--lps", "Leave out --lps")):
        source = fiducials(tmp_path / "in.csv", system, VERTICES)
        assert cause in run(turned, source, tmp_path / "out.csv", f"--to fixed {flag}", status=2)
    assert "not a fiducial list" in run(
        turned, save_points(source, VERTICES), tmp_path / "a.fcsv", "--to fixed", 2
    )


def test_a_spreadsheets_units_and_total_are_not_points(turned, tmp_path):
    rows = [["commissure antérieure", *point] for point in VERTICES]
    table = write_rows(
        tmp_path / "in.tsv", [["name", *"xyz"], ["", *["[mm]"] * 3], *rows, ["Total", *VERTICES.sum(0)]]
    )
    table.write_bytes(table.read_text("utf-8").encode("cp1252"))
    notes = run(turned, table, tmp_path / "out.csv", "--to fixed")
    assert "row 7 was taken for a total" in notes and "Windows-1252, which gives: antérieure" in notes
    moved = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3), encoding="utf-8")
    np.testing.assert_allclose(moved, to_fixed(VERTICES), atol=1e-3)
    write_rows(table, [["name", *"xyz"], ["", *["cm"] * 3], *rows])
    assert "'cm', not a number of mm" in run(turned, table, tmp_path / "out.csv", "--to fixed", status=2)


@pytest.mark.parametrize("offset", [0, 20])
def test_a_surface_keeps_its_triangles(turned, tmp_path, offset):
    triangles = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]], np.int32)
    system = GiftiCoordSystem(0, int(bool(offset)), nib.affines.from_matvec(np.eye(3), [offset, 0, 0]))
    meta = {"AnatomicalStructurePrimary": "CortexLeft", "VolGeomC_R": str(offset)}
    vertices = GiftiDataArray(
        (VERTICES - [offset, 0, 0]).astype("f4"), "pointset", coordsys=system, meta=meta
    )
    nib.save(GiftiImage(darrays=[vertices, GiftiDataArray(triangles, "triangle")]), tmp_path / "in.surf.gii")
    assert not run(turned, tmp_path / "in.surf.gii", tmp_path / "out.surf.gii", "--to fixed")
    moved, faces = nib.load(tmp_path / "out.surf.gii").darrays
    np.testing.assert_allclose(moved.data, to_fixed(VERTICES), atol=1e-3)
    np.testing.assert_array_equal(faces.data, triangles)
    assert dict(moved.meta) == {"AnatomicalStructurePrimary": "CortexLeft"}
    np.testing.assert_array_equal(moved.coordsys.xform, np.eye(4))


def test_slices_at_different_heights(tmp_path):
    picture = brain(shape=(18, 20, 1))
    for name in ("forward", "inverse"):
        write_field(
            tmp_path / f"{name}.nii.gz", np.full((18, 20, 1, 3), [1, 0, 9]), Grid((18, 20, 1), np.eye(4))
        )
    (tmp_path / "result.json").write_text("{}")
    source = save(tmp_path / "in.nii", picture, nib.affines.from_matvec(np.eye(3), [1, 0, 9]))
    run(tmp_path, source, tmp_path / "out.nii", "--to fixed")
    np.testing.assert_allclose(voxels(tmp_path / "out.nii"), picture, atol=1e-3)


@pytest.mark.parametrize(
    ("result", "source", "out", "options", "cause"),
    [
        ("pair", "a.nii", "b.nii", "--to atlas", "one of: fixed, moving"),
        ("sample", "a.nii", "b.nii", "--to 34", "one of: 35.4286, 32"),
        ("export", "a.nii", "b.nii", "--to atlas", "Name one with --scan"),
        ("export", "a.nii", "b.nii", "--to atlas --scan phantom04", "Did you mean `phantom004`"),
        ("register", "a.nii", "b.nii", "--to atlas --scan x", "Leave out --scan"),
        (".", "a.nii", "b.nii", "--to atlas", "holds no result"),
        ("pair/forward.nii.gz", "a.nii", "b.nii", "--to fixed", "is not a folder"),
        ("pair", "a.nii", "a.nii", "--to fixed", "would be replaced"),
        ("pair", "a.nii", "b.csv", "--to fixed", "ends in .nii.gz"),
        ("pair", "a.nii", "b.nii", "--to fixed --interpolation cubik", "Did you mean `cubic`"),
        ("pair", "a.nii", "b.nii", "--to fixed", "It must lie in the moving image's space"),
        ("pair", "far.csv", "b.csv", "--to fixed", "No point of"),
        ("pair", "gap.csv", "b.csv", "--to fixed", "row 2: `y` is 'nan'"),
        ("pair", "bare.csv", "b.csv", "--to fixed", "needs a header"),
        ("pair", "thickness.gii", "b.gii", "--to fixed", "no vertices"),
        ("pair", "cut.gii", "b.gii", "--to fixed", "damaged"),
    ],
)
def test_refusals(results, tmp_path, result, source, out, options, cause):
    save(tmp_path / "a.nii", brain(), nib.affines.from_matvec(np.eye(3), [900, 0, 0]))
    save_points(tmp_path / "far.csv", [[900, 0, 0]])
    save_points(tmp_path / "gap.csv", [[0, np.nan, 0]])
    save_points(tmp_path / "bare.csv", VERTICES, header="")
    nib.save(GiftiImage(darrays=[GiftiDataArray(np.ones(4, "f4"), "shape")]), tmp_path / "thickness.gii")
    (tmp_path / "cut.gii").write_bytes((tmp_path / "thickness.gii").read_bytes()[:300])
    assert cause in run(results / result, tmp_path / source, tmp_path / out, options, status=2)
    assert not list(tmp_path.glob("b.*"))


def test_an_image_that_is_there_already_draws_a_warning(results, file_of, tmp_path):
    assert "Check --to" in run(
        results / "register", file_of("atlas", "T2w"), tmp_path / "b.nii", "--to atlas"
    )


def test_a_folder_with_one_scan_and_a_table_needs_to_be_told_which(results, tmp_path):
    mixed = shutil.copytree(results / "register", tmp_path / "mixed")
    (mixed / "results.tsv").write_text("id\tfolder\na\ta\nb\tb\n")
    save_points(tmp_path / "a.csv", VERTICES)
    with pytest.raises(atlas.InputError, match="the result of one scan, and also"):
        atlas.apply(mixed, tmp_path / "a.csv", to="atlas", out=tmp_path / "b.csv")
