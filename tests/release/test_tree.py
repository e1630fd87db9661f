"""The release that a build writes, as other tools and other people see it."""

import gzip
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import bids_validator_deno
import nibabel as nib
import numpy as np
import pytest
from deno import find_deno_bin

import atlas
from atlas.execution.progress import Progress
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import dice, resample_labels
from tests.conftest import KNOTS
from tests.release.reading import carried, contents, knot_file, rows, voxels, world

AGES = [30.137, 30.771, 31.419, 34.283]


class Notes(Progress):
    def __init__(self):
        self.messages = []

    def note(self, message):
        self.messages.append(message)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Fractional ages, a channel that BIDS does not know, files that some scans lack, and many secrets."""
    folder = tmp_path_factory.mktemp("secretfolder")
    cohort = write_cohort(folder, [*AGES, 32], voxel_size=4.5, channels=("T2w", "T1w"))
    lines = ["id\tsecretage\tT2w\tFA\tmask\tdseg\tdseg_lobes\tsecretsite"]
    for n, (id, brain) in enumerate(cohort.brains.items()):
        t2, t1, mask, labels = (cohort.path(id, column) for column in ("T2w", "T1w", "mask", "dseg"))
        cells = [f"secret{n}", brain.age, t2, t1 if n < 2 else "", mask, labels, labels if n == 3 else ""]
        lines.append("\t".join(map(str, [*cells, "secretplace"])))
    cohort.table.write_text("\n".join(lines))
    settings = {
        "name": 'Zoë\'s "fetal" atlas: v2',
        "ages": [30.5, 32, 34],
        "rounds": 1,
        "kernel.sigma": 0.7,
        "age_column": "secretage",
        "exclude": ["secret4"],
        "select": {"secretsite": "secretplace"},
        "reference": str(cohort.path("phantom001")),
        "labels.dseg.names": str(folder / "labels.tsv"),
        "release.authors": ["The Phantom: Consortium", "Family, Given"],
        "release.license": "Ask us first",
        "template.sharpen": True,
    }
    notes = Notes()
    return atlas.build(cohort.table, folder / "out", settings=settings, workers=1, progress=notes), notes


def bids_errors(release):
    """Deno is denied the network."""
    validator = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    limits = ["--no-remote", "--no-npm", "--no-prompt", "--deny-net", "--allow-read", "--allow-env"]
    done = subprocess.run(
        [find_deno_bin(), "run", *limits, validator, "--format", "json", release],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"},
        capture_output=True,
    )
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def test_the_bids_validator_finds_no_error(built, awkward, single):
    assert [bids_errors(build / "release") for build in (built, awkward[0], single)] == [[], [], []]


def test_the_bids_validator_does_look_at_the_images(copy):
    image = copy / "tpl-phantom/cohort-30/tpl-phantom_cohort-30_T2w.nii.gz"
    image.write_bytes(gzip.compress(b"not an image"))
    assert any(issue["location"].endswith(image.name) for issue in bids_errors(copy))


def test_templateflow_finds_each_image(copy):
    script = """
import json, sys
from templateflow import api
found = [api.get("phantom", **query) for query in json.load(sys.stdin)]
print(json.dumps([api.templates(), api.get_metadata("phantom"), list(map(str, found))]))
"""
    images, queries = sorted(copy.glob("tpl-phantom/*/*.nii.gz")), []
    for image in images:
        _, *pairs, suffix = image.name.removesuffix(".nii.gz").split("_")
        entities = dict(pair.split("-") for pair in pairs)
        queries.append(
            entities | {"cohort": int(entities["cohort"]), "suffix": suffix, "extension": ".nii.gz"}
        )
    offline = {
        "TEMPLATEFLOW_HOME": str(copy),
        "TEMPLATEFLOW_AUTOUPDATE": "off",
        "TEMPLATEFLOW_USE_DATALAD": "off",
    }
    command = [sys.executable, "-c", script]
    output = subprocess.check_output(command, input=json.dumps(queries), env=os.environ | offline, text=True)
    templates, metadata, found = json.loads(output)
    assert templates == ["phantom"]
    assert metadata["cohort"]["32"] == {"age": [32], "units": "weeks"}
    assert len(images) > 60
    assert found == list(map(str, images))


def test_sidecars_name_a_reference_that_exists(built):
    images = [path for path in (built / "release").glob("tpl-*/*/*.nii.gz") if "_xfm" not in path.name]
    assert len(images) == len(KNOTS) * 17
    for image in images:
        sidecar = json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())
        assert (built / "release" / sidecar["SpatialReference"].removeprefix("bids::")).is_file()
        assert sidecar.get("SkullStripped") is (True if re.search(r"_T[12]w\.", image.name) else None)


def test_the_label_map_is_the_likeliest_of_the_named_probabilities(built):
    names = rows(built / "release/tpl-phantom/tpl-phantom_dseg.tsv")
    stack = np.array([voxels(knot_file(built, 32, f"label-{n['abbreviation']}_probseg")) for n in names])
    labels = voxels(knot_file(built, 32, "dseg"))
    likeliest = np.array([int(name["index"]) for name in names])[stack.argmax(0)] * (stack.sum(0) >= 0.5)
    assert names[2]["name"] == "white matter"
    assert labels.dtype == voxels(knot_file(built, 32, "desc-brain_mask")).dtype == np.uint8
    assert stack.sum(0).max() == pytest.approx(1, abs=1e-3)
    assert (likeliest != labels).sum() < 1e-3 * np.count_nonzero(labels)


def test_itk_applies_growth_in_both_directions(built):
    fields = {
        (a, b): knot_file(built, b, f"from-cohort{a}_to-cohort{b}_mode-image_xfm")
        for a, b in ((30, 32), (32, 30))
    }
    for (source, target), field in fields.items():
        labels, truth = knot_file(built, source, "dseg"), voxels(knot_file(built, target, "dseg"))
        assert dice(resample_labels(labels, field), truth) > max(0.8, dice(voxels(labels), truth) + 0.05)
    points = world(knot_file(built, 32, "dseg"), voxels(knot_file(built, 32, "dseg")))[::20]
    back = carried(fields[32, 30], carried(fields[30, 32], points))
    assert np.linalg.norm(back - points, axis=1).mean() < 0.1 * nib.load(field).header.get_zooms()[0]


def test_volumes_are_the_phantom_s(built):
    volumes = rows(built / "release/tpl-phantom/tpl-phantom_volumes.tsv")
    (brain,) = (row for row in volumes if (row["age"], row["name"]) == ("32", "brain"))
    assert float(brain["mean_ml"]) == pytest.approx(Brain(32).volume() / 1000, rel=0.07)
    assert 0.02 < float(brain["sd_ml"]) / float(brain["mean_ml"]) < 0.09  # 0.052 in the population
    assert len(volumes) == len(KNOTS) * 8


def test_nothing_private_is_released(awkward):
    secrets = "|".join(
        ["secret", "phantom0", "cohort.tsv", "labels.tsv", *(re.escape(str(age)) for age in AGES)]
    )
    files = contents(awkward[0] / "release")
    assert re.search(secrets, (awkward[0] / "work/build.json").read_text())
    for name, content in files.items():
        text = gzip.decompress(content)[:352] if name.endswith(".gz") else content
        assert not re.search(secrets, name + text.decode(errors="ignore")), name
    kinds = {".gz", ".json", ".tsv", ".toml", ".md", ".cff", ".html", ""}
    assert {Path(name).suffix for name in files} <= kinds


def test_thin_ages_are_warned_of_when_built_and_when_packaged(awkward, tmp_path):
    assert any("close to one person" in message for message in awkward[1].messages)
    with pytest.warns(UserWarning, match=r"at 30.5, 32, 34 weeks .* close to one person"):
        atlas.package(awkward[0], tmp_path, version="1")


def test_the_methods_follow_the_settings(built, awkward):
    plain, other = ((build / "release/README.md").read_text() for build in (built, awkward[0]))
    assert ("adaptive width" in plain, "Laplacian" in plain) == (True, False)
    assert all(text in other for text in ("deviation 0.7 weeks", "1 round,", "Laplacian", "from 4 scans"))
    assert "3 rounds" in plain and "penalties of 0.005, 1 and 0.15" in plain  # the third round is stiffer
    assert "1 further scan was excluded" in other and "selected from a table" in other
    recipe = tomllib.loads((built / "release/model/recipe.toml").read_text())
    assert (recipe["ages"], recipe["registration"]["channels"]) == (KNOTS, {"T2w": 1})


def test_the_released_recipe_is_a_recipe(built, cohort):
    plan = atlas.check(built / "release/model/recipe.toml", settings={"cohort": str(cohort.table)})
    assert plan["ok"], plan["findings"]


def test_what_an_age_lacks_is_not_sampled(awkward, tmp_path):
    young, old = (
        {p.name for p in atlas.sample(awkward[0], tmp_path / str(age), age=age).iterdir()}
        for age in (30.5, 34)
    )
    assert ("FA.nii.gz" in young, "dseg_lobes.nii.gz" in young) == (True, False)
    assert ("FA.nii.gz" in old, "dseg_lobes.nii.gz" in old) == (False, True)
