import tomllib
from pathlib import Path

import numpy as np
import pytest

from atlas.errors import InputError
from atlas.io.shipped import shipped
from atlas.recipe.docs import commented_recipe
from atlas.recipe.model import Recipe
from atlas.recipe.reading import load_recipe, parse_settings
from atlas.recipe.schema import all_keys

VERSION_1 = Path(__file__).with_name("recipe-v1.toml")
CLEAN = 'name = "Zürich"\ncohort = "data/new.tsv"\nresolution = 0.8\n[template]\nsharpen = true\n'


@pytest.fixture
def load(tmp_path):
    def load(content="", *options):
        (tmp_path / "r.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_recipe(tmp_path / "r.toml", parse_settings(options))

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace('"Zürich"', "“Zürich”").replace(" = ", "\u00a0= "),
        CLEAN.replace("data/new", "data\\new"),
        CLEAN.replace("data/new", "data\\\\new"),
        CLEAN.replace("0.8", "0,8  # mm"),
        CLEAN.replace("0.8", ".8"),
        CLEAN.replace("0.8", '"0.8"'),
        CLEAN.replace("true", "True"),
        CLEAN.replace("name", "Name").replace("template", "TEMPLATE"),
    ],
)
def test_every_way_of_saving_gives_the_same_recipe(load, tmp_path, content):
    expected = Recipe(
        name="Zürich", cohort=tmp_path / "data/new.tsv", resolution=0.8, template={"sharpen": True}
    )
    assert load(content) == (expected, [])


@pytest.mark.parametrize(
    ("content", "hint"),
    [
        ("resolutoin = 1", "Did you mean `resolution`?"),
        ("sigma = 1", "Did you mean `kernel.sigma`?"),
        ("[kernal]\nsigma = 1", "Did you mean `kernel.sigma`?"),
        ("[kernel]\nrounds = 1", "above the first [section]"),
        ("kernel = 1", "`kernel.sigma`"),
        ('method = "fast"', "'groupwise'"),
        ("rounds = 1.5", "integer"),
        ("rounds = true", "integer"),
        ("resolution = 0", "greater than 0"),
        ("resolution = nan", "finite"),
        ("kernel.sigma = -1", "greater than 0"),
        ("kernel.sigma = [1, -1]", "greater than 0"),
        ('template.normalisation = {T2w = "x"}', "'zscore'"),
        ("ages = []", "empty"),
        ('[cluster.tls]\nca = "a"', "certificate"),
        ("rounds = 1\nRounds = 2", "twice"),
    ],
)
def test_a_mistake_gets_one_message_with_a_hint(load, content, hint):
    (problem,) = load(content)[1]
    assert "r.toml" in problem and hint in problem


def test_all_mistakes_are_listed_and_the_rest_is_kept(load):
    recipe, problems = load('nmae = "x"\nrounds = -1\nresolution = 2', "method=x", "colour=red")
    assert len(problems) == 4 and recipe.resolution == 2
    assert ["r.toml" in problem for problem in problems] == [True, True, False, False]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("rounds = 1\nname = fetal", "line 2: `name = fetal`"), ("format_version = 2\nnew = 1", "Upgrade")],
)
def test_unreadable_recipes(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("name=1.10", {"name": "1.10"}),
        ("ages=30", {"ages": [30]}),
        ("ages=30, 32+4", {"ages": [30, 32 + 4 / 7]}),
        ("ages=[30, 31.5]", {"ages": [30, 31.5]}),
        ("exclude=007,8", {"exclude": ["007", "8"]}),
        ("exclude=[a, b]", {"exclude": ["a", "b"]}),
        ("resolution=0,8", {"resolution": 0.8}),
        ("age_unit=Year", {"age_unit": "years"}),
        ("template.normalization=z-score", {"template": {"normalisation": "zscore"}}),
        ("registration.channels.T1w=0.5", {"registration": {"channels": {"T1w": 0.5}}}),
        ("select.score=<= 2", {"select": {"score": "<= 2"}}),
    ],
)
def test_set(load, option, expected):
    assert load("", option) == (Recipe(**expected), [])


def test_set_overrides_and_clears_one_key_of_a_section(load):
    content = 'rounds = 9\n[kernel]\nsigma = 1\nregression = "nadaraya-watson"'
    assert load(content, "kernel.sigma=2", "rounds=")[0] == Recipe(
        kernel={"sigma": 2, "regression": "nadaraya-watson"}
    )


def test_set_refuses_what_is_ambiguous(load):
    assert "brackets" in load("", "registration.spacing=2,5")[1][0]
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_settings(["rounds"])


def test_paths_are_relative_to_where_they_were_written(load, tmp_path):
    recipe, _ = load('labels.dseg.names = "names.tsv"', "reference=here.nii")
    assert (recipe.labels["dseg"].names, recipe.reference) == (
        tmp_path / "names.tsv",
        Path.cwd() / "here.nii",
    )


def test_python_values_as_settings():
    settings = {"ages": np.arange(30, 33), "kernel": {"sigma": (1, 2, 3)}, "rounds": np.int64(2)}
    recipe, problems = load_recipe("cohort.tsv", settings)
    assert (recipe.ages, recipe.kernel.sigma, recipe.rounds, problems) == ([30, 31, 32], [1, 2, 3], 2, [])


def test_a_recipe_of_format_1_still_means_the_same():
    recipe, problems = load_recipe(VERSION_1)
    assert not problems
    kept = recipe.model_dump(mode="json", exclude_unset=True)
    kept["cluster"] = recipe.cluster.model_dump(mode="json", exclude_unset=True)
    assert kept == tomllib.loads(VERSION_1.read_text())


def test_a_commented_recipe_reads_back(load):
    recipe, _ = load_recipe(VERSION_1)
    assert load(commented_recipe(tomllib.loads(VERSION_1.read_text()), ["a\nb = 1"])) == (recipe, [])


def test_the_presets_are_valid():
    presets = shipped("recipes")
    assert set(presets) == {"fetal", "neonatal", "adult", "preview", "dhcp-2018"}
    assert not [problem for path in presets.values() for problem in load_recipe(path)[1]]


def test_every_key_is_explained():
    assert all(field.description for _, field in all_keys())
