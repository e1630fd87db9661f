import json
import tomllib

import pandas as pd
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.errors import InputError
from atlas.pipeline.planning.plan import make_plan
from tests.io.samples import brain, save, tissues, write_cohort


def test_the_recipe_gives_the_plan_of_the_bare_table_and_can_move_with_it(tmp_path):
    table = write_cohort(tmp_path / "study/data")
    atlas.init(table, out=tmp_path / "study/recipes/r.toml")
    (tmp_path / "study").rename(tmp_path / "moved")
    bare, fitted = (atlas.check(tmp_path / "moved" / name) for name in ("data/cohort.tsv", "recipes/r.toml"))
    assert fitted.pop("recipe")["ages"] == [30, 31, 32, 33] and bare.pop("recipe")["ages"] is None
    assert fitted == bare


@pytest.mark.parametrize(
    ("ages", "unit"), [((20, 50, 80), "years"), ((210, 217), "days"), ((21, 44), "weeks")]
)
def test_the_unit_is_fitted(tmp_path, ages, unit):
    recipe = atlas.init(write_cohort(tmp_path, dict(enumerate(ages))), out=tmp_path / "r.toml")
    assert tomllib.loads(recipe.read_text())["age_unit"] == unit


@pytest.mark.parametrize(("ages", "knots"), [((39, 40, 41), (38, 39, 40, 41, 42)), ((22, 23), (22, 23))])
def test_a_presets_ages_are_cut_to_the_cohort(tmp_path, ages, knots):
    table = write_cohort(tmp_path, dict(enumerate(ages)))
    recipe = make_plan(atlas.init(table, preset="dhcp-2018", out=tmp_path / "r.toml")).recipe
    assert (tuple(recipe.ages), recipe.rounds, recipe.registration.similarity) == (knots, 8, "nmi")


def test_a_dataframe_is_saved_beside_its_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.read_csv(table := write_cohort(tmp_path), sep="\t")
    with pytest.raises(InputError, match="no column of images"):
        atlas.init(frame[["id", "age"]], out="recipes/r.toml")
    assert not list(tmp_path.glob("recipes/*"))
    assert atlas.check(atlas.init(frame, out="recipes/r.toml"))["scans"] == atlas.check(table)["scans"]
    with pytest.raises(InputError, match="exists"):
        atlas.init(frame[:2], out="recipes/r.toml")
    assert len(atlas.check("recipes/r.toml")["scans"]) == 4


def test_the_command_overwrites_nothing_and_suggests_presets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cohort(tmp_path)

    def init(*options):
        return CliRunner().invoke(app, ["init", "cohort.tsv", *options])

    assert "Did you mean `fetal`?" in init("--preset", "foetal").stderr
    assert init("--set", "rounds=7").exit_code == 0
    assert init().exit_code == 2
    assert make_plan("recipe.toml").recipe.rounds == 7


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["fetal", "neonatal", "adult", "preview", "dhcp-2018"])
def test_each_preset_builds(cohort, tmp_path, preset):
    settings = {"resolution": 4, "ages": [32, 34], "select.age": "< 34.1"}
    recipe = atlas.init(cohort.table, preset=preset, out=tmp_path / "r.toml", settings=settings)
    out = atlas.build(recipe, tmp_path / "out", workers=1)
    assert len(list(out.glob(f"release/tpl-{preset.replace('-', '')}/cohort-*/*_T2w.nii.gz"))) == 2


@pytest.fixture
def mirtk(tmp_path):
    config = {
        "paths": {"topdir": "..", "agecsv": "etc/ages.csv", "imgcsv": "etc/ids.lst", "tmpdir": "cache"},
        "images": {
            "default": "t2w",
            "ref": "ref.nii",
            "t1w": {"prefix": "t1/", "suffix": ".nii"},
            "t2w": {
                "prefix": "t2/sub-",
                "suffix": ".nii",
                "normalization": "z-score",
                "sharpen": True,
                "bkgrnd": 0,
            },
            "tissues": {"prefix": "labels/", "suffix": "_seg.nii", "labels": "1..9"},
        },
        "iterations": 3,
        "regression": {"means": [39, 40], "sigma": [1, 0.6], "epsilon": 0.01},
        "registration": {
            "affine": {"prefix": "dofs/"},
            "growth": {"enabled": False},
            "config": [
                {"channels": ["t2w", "tissues=3"], "measures": ["NMI"], "resolution": 2, "spacing": [8, 16]},
                {"resolution": 1, "levels": 4, "bending": 0.001},
                {"spacing": 4, "bending": 0.005, "jacobian": 1e-5, "measures": ["SSD"]},
            ],
        },
        "environment": {"threads": 8},
    }
    for id in ("007", "b"):
        save(tmp_path / f"t2/sub-{id}.nii", brain())
        save(tmp_path / f"labels/{id}_seg.nii", tissues((3, 4)))
    save(tmp_path / "t1/b.nii", brain())
    save(tmp_path / "ref.nii", brain())
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/ages.csv").write_text("unused,n/a\nb,40.14\n007,39\n")
    (tmp_path / "etc/ids.lst").write_text("# term-born\n007\n\nb\n#unused\n")
    (tmp_path / "etc/config.json").write_text(json.dumps(config))
    return tmp_path / "etc/config.json"


def test_mirtk_settings_and_lists_are_carried_over(mirtk, tmp_path):
    plan = make_plan(atlas.init(mirtk, out=tmp_path / "new/r.toml"))
    recipe, registration = plan.recipe, plan.recipe.registration
    assert [(scan.id, scan.age, list(scan.files)) for scan in plan.cohort.scans] == [
        ("007", 39, ["T2w", "dseg"]),
        ("b", 40.14, ["T2w", "T1w", "dseg"]),
    ]
    assert (plan.knots, plan.kernel.width(40), plan.resolution, recipe.rounds) == ((39, 40), 0.6, 1, 3)
    assert (registration.resolution, registration.spacing) == ([2, 1, 1], [8, 8, 4])
    assert (registration.bending, registration.jacobian) == ([1, 1, 5], [0, 0, 1])
    assert (registration.similarity, recipe.growth.method) == ("nmi", "residual")
    assert (recipe.template.normalisation, recipe.template.sharpen) == (
        {"T2w": "zscore", "T1w": "zscore"},
        True,
    )
    assert recipe.reference == tmp_path / "ref.nii" and plan.cohort.scans[0].background == {"dseg": (4,)}


def test_mirtk_settings_without_a_counterpart_are_listed(mirtk, tmp_path):
    result = CliRunner().invoke(app, ["init", str(mirtk), "--out", str(tmp_path / "r.toml")])
    listed = [line.split()[4] for line in result.stderr.splitlines() if "Not carried over" in line]
    assert listed == [
        "paths.tmpdir",
        "images.t2w.bkgrnd",
        "regression.epsilon",
        "registration.affine.prefix",
        "registration.config[0].channels",
        "registration.config[1].levels",
        "registration.config[2].measures",
        "environment",
    ]
    assert all(key in (tmp_path / "r.toml").read_text() for key in listed)


def test_what_a_mirtk_file_leaves_out_takes_mirtks_defaults(mirtk, tmp_path):
    config = json.loads(mirtk.read_text())
    images = {
        "t2w": {"prefix": "t2/sub-", "suffix": ".nii"},
        "structures": {"prefix": "labels/", "suffix": "_seg.nii", "labels": "1..87"},
    }
    mirtk.write_text(json.dumps({"paths": config["paths"], "images": images, "regression": {"means": [40]}}))
    assert CliRunner().invoke(app, ["init", str(mirtk), "--out", str(tmp_path / "r.toml")]).exit_code == 0
    plan = make_plan(tmp_path / "r.toml")
    recipe = plan.recipe
    assert (recipe.rounds, recipe.kernel.sigma, recipe.registration.similarity) == (10, 1, "nmi")
    assert (recipe.template.normalisation, recipe.template.sharpen) == ({"T2w": "zscore"}, True)
    assert plan.cohort.scans[0].background == {"dseg": (84,)}


@pytest.mark.parametrize(
    "ages",
    [
        "007,39,1\nb,40.5,0",
        "007, 39, male; term\nb,40.5,x y",
        "007\t39\t1\nb\t40,5\t2",
        "007;39;1\nb;40,5",
        "007 39 1\nb  40,5",
        '"007",39\nb,"40,5",3',
    ],
)
def test_further_columns_of_a_mirtk_ages_file_are_ignored(mirtk, tmp_path, ages):
    mirtk.with_name("ages.csv").write_text(ages)
    assert CliRunner().invoke(app, ["init", str(mirtk), "--out", str(tmp_path / "r.toml")]).exit_code == 0
    plan = make_plan(tmp_path / "r.toml")
    assert [scan.age for scan in plan.cohort.scans] == [39, 40.5]


def test_mirtk_converts_where_the_images_are_not(mirtk, tmp_path):
    (tmp_path / "t2").rename(tmp_path / "away")
    recipe = atlas.init(mirtk, out=tmp_path / "r.toml")
    assert "Not ready to build" in recipe.read_text()
    (tmp_path / "away").rename(tmp_path / "t2")
    assert atlas.check(recipe)["ok"]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("ids.lst", "007\nc\n", "line 2: 'c' has no age"),
        ("config.json", '{"images": }', "not valid JSON"),
        ("config.json", "[1]", "MIRTK"),
        ("config.json", '{"Name": "a BIDS sidecar"}', "MIRTK"),
    ],
)
def test_faulty_mirtk_files(mirtk, tmp_path, name, content, cause):
    mirtk.with_name(name).write_text(content)
    with pytest.raises(atlas.InputError, match=cause):
        atlas.init(mirtk, out=tmp_path / "r.toml")
    assert not list(tmp_path.glob("r[.-]*"))
