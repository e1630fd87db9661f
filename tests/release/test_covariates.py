import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.images.volumes import write_image
from atlas.io.text.table import write_table
from atlas.phantom.anatomy import VENTRICLES
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import random_pose
from atlas.phantom.imaging import grid_around, render
from benchmarks.scoring import dice, resample_labels
from tests.release.reading import contents, rows, voxels

AGES = np.linspace(30, 34, 12).round(2)
GROUPS = ["none", "none", "wide", "none", "none", "wide", "none", "wide", "wide", "none", "wide", "wide"]
DOSES = [13.71, 21.13, 17.93, 11.37, 24.59, 22.87, 16.21, 12.43, 23.69, 19.57, 14.83, 18.29]


def brain(age, group, dose, seed=None):
    """The group has wider ventricles, and each unit of the dose adds 1% to every length."""
    pose = np.eye(4) if seed is None else random_pose(np.random.default_rng(seed))
    size = np.diag([*[np.exp(0.01 * (dose - 18))] * 3, 1])
    return Brain(age, 0 if seed is None else 0.5, seed or 0, pose @ size, 2.0 if group == "wide" else 1.0)


def write_scan(path, anatomy):
    scan = render(anatomy, grid_around(anatomy, (2.6, 2.8, 3.0)))
    write_image(f"{path}_T2w.nii.gz", scan.images["T2w"], scan.grid)
    write_image(f"{path}_dseg.nii.gz", scan.labels, scan.grid)
    write_image(f"{path}_mask.nii.gz", scan.mask, scan.grid)
    return [f"{path}_{column}.nii.gz" for column in ("T2w", "mask", "dseg")]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder, cells = tmp_path_factory.mktemp("covariates"), []
    for n, facts in enumerate(zip(AGES, GROUPS, DOSES, strict=True)):
        odd = (
            "x",
            "ab"[n == 3],
            "ab"[n > 5],
            2 * facts[0] + n % 2 / 10,
            "" if n == 4 else n % 3,
            900 if n == 7 else n % 4,
        )
        cells.append([f"s{n}", *facts, *write_scan(folder / f"s{n}", brain(*facts, n + 1)), *odd, facts[1]])
    odd = ["site", "lone", "era", "height", "gappy", "typo", "twin"]
    write_table(folder / "cohort.tsv", ["id", "age", "Group", "dose", "T2w", "mask", "dseg", *odd], cells)
    return folder / "cohort.tsv"


@pytest.fixture(scope="module")
def varied(table):
    settings = {"covariates": ["group", "dose"], "ages": [30, 32, 34]}
    return atlas.build(table, table.parent / "out", settings=settings, workers=1)


def sampled(release, folder, label, **facts):
    """A volume in mL, of the sampled atlas and by its norms."""
    out = atlas.sample(release, folder, age=facts.pop("age"), where=facts)
    image = nib.load(out / f"{f'label-{label}' if label else 'desc-brain'}_probseg.nii.gz")
    volume = image.get_fdata().sum() * np.prod(image.header.get_zooms()) / 1000
    return np.array([volume, float(rows(out / "volumes.tsv")[label]["mean_ml"])])


@pytest.mark.parametrize(("age", "group", "dose"), [(30, "wide", 14), (33, "none", 23), (34, "none", 18)])
def test_size_and_its_norm_follow_a_number(varied, tmp_path, age, group, dose):
    found = sampled(varied, tmp_path, 0, age=age, group=group, dose=dose)
    np.testing.assert_allclose(found, brain(age, group, dose).volume() / 1000, rtol=0.04)


def test_shape_and_its_norm_follow_a_category(varied, tmp_path):
    """The truth is 2. Registration finds only part of it in ventricles that are two voxels wide."""
    wide, usual = (sampled(varied, tmp_path, VENTRICLES, age=32, group=group) for group in ("wide", "none"))
    assert (wide > 1.2 * usual).all() and (wide < 2.1 * usual).all()


def test_all_ages_follow_the_covariates(varied, tmp_path):
    where = {"group": "wide", "dose": 22}
    every = atlas.sample(varied, tmp_path / "all", all_ages=True, where=where)
    age = json.loads((every / "sample.json").read_text())["ages"][-1]
    one = atlas.sample(varied, tmp_path / "one", age=age, where=where)
    np.testing.assert_array_equal(voxels(every / "dseg.nii.gz")[..., -1], voxels(one / "dseg.nii.gz"))


def test_growth_holds_the_covariates_still(varied, tmp_path):
    where = {"group": "wide", "dose": 24}
    young = atlas.sample(varied, tmp_path / "young", age=30, to_age=34, where=where)
    grown = resample_labels(young / "dseg.nii.gz", young / "growth.nii.gz")
    own, typical = (
        voxels(atlas.sample(varied, tmp_path, age=34, where=w) / "dseg.nii.gz") for w in (where, {})
    )
    assert dice(grown, own) > dice(grown, typical) + 0.05


def test_a_scan_is_scored_against_its_like(varied, tmp_path):
    *files, _ = write_scan(tmp_path / "new", brain(32, "wide", 23, 99))
    cells = [
        ["like", 32, *files, "WIDE", 23],
        ["unlike", 32, *files, "", 13],
        ["far", 32, *files, "wide", 99],
    ]
    write_table(tmp_path / "new.tsv", ["id", "age", "T2w", "mask", "group", "dose"], cells)
    like, unlike, far = atlas.register(varied, tmp_path / "new.tsv", tmp_path, where={"group": "none"})
    assert (like["where"], unlike["where"]) == ({"Group": "wide", "dose": 23}, {"Group": "none", "dose": 13})
    assert abs(like["brain_volume_z"]) < 2.5 < unlike["brain_volume_z"]
    assert far["brain_volume_z"] is None and "dose = 99 lies outside" in far["warnings"][0]
    inside = voxels(atlas.sample(varied, tmp_path / "at", age=32) / "dseg.nii.gz") == VENTRICLES
    maps = [voxels(tmp_path / id / "logjacobian_z.nii.gz")[inside].mean() for id in ("like", "unlike")]
    assert abs(maps[0]) < 1 < maps[1]


def test_the_release_holds_nobody_s_value(varied):
    text = b"".join(
        data for name, data in contents(varied / "release").items() if name.endswith((".md", ".toml"))
    )
    model = (varied / "release/model/model.json").read_text()
    numbers = set(model.replace(",", " ").split())
    assert not [dose for dose in DOSES if str(dose) in numbers or str(dose).encode() in text]


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["site"], "`site` is constant"),
        (["lone"], "`lone` has only one scan or person with 'b'"),
        (["era"], "`era` is tied to age"),
        (["dose", "height"], "`height` is tied to age"),
        (["gappy"], "`gappy` is missing for s4"),
        (["typo"], "`typo` varies mostly through one scan, s7"),
        (["group", "twin"], "`twin` is tied to `Group`"),
        (["dos"], "Did you mean `dose`"),
    ],
)
def test_a_covariate_without_support_is_refused_by_name(table, names, words):
    result = atlas.check(table, settings={"covariates": names})
    assert not result["ok"] and any(words in finding["message"] for finding in result["findings"])


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("group", "KEY=VALUE"),
        ("grop=wide", "`Group`"),
        ("group=x", "none, wide"),
        ("dose=x", "number"),
        ("dose=99", "outside"),
    ],
)
def test_a_bad_value_is_refused(varied, tmp_path, entry, words):
    done = CliRunner().invoke(
        app, ["sample", str(varied), "--age", "32", "--where", entry, "--out", str(tmp_path)]
    )
    assert done.exit_code == 2 and words in done.stderr


@pytest.mark.slow
@pytest.mark.real_data
def test_one_atlas_of_all_mice_has_the_cortex_of_each_genotype(data, tmp_path):
    table, sides = data / "mice/cohort.tsv", (14, 34)
    release = atlas.build(table, tmp_path / "built", settings={"covariates": ["genotype"]})
    for genotype in ("wild", "transgenic"):
        maps = [voxels(table.parent / row["dseg"]) for row in rows(table) if row["genotype"] == genotype]
        out = atlas.sample(release, tmp_path / genotype, where={"genotype": genotype})
        own = np.isin(voxels(out / "dseg.nii.gz"), sides).sum()
        assert own == pytest.approx(np.mean([np.isin(labels, sides).sum() for labels in maps]), rel=0.05)
