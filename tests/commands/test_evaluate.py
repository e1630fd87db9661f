import json
from itertools import combinations

import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.text.table import write_table
from atlas.pipeline.work.finished import Finished
from benchmarks.scoring import dice, jacobian, read_array, resample_labels


@pytest.fixture(scope="module")
def figures(built):
    return atlas.evaluate(built, workers=1)


def test_overlap_and_folding_equal_what_itk_finds_in_the_exported_fields(built, cohort, figures, tmp_path):
    atlas.export(built, tmp_path, age=32, workers=1)
    finished, found = Finished.open(built), figures["ages"][1]
    weights = {s.id: w for s, w in zip(finished.cohort.scans, finished.kernel.weights(32), strict=True) if w}
    fields = {id: tmp_path / f"{id}_to-atlas.nii.gz" for id in weights}
    labels = {id: resample_labels(cohort.path(id, "dseg"), field) for id, field in fields.items()}
    pairs = list(combinations(weights, 2))
    expected = np.average(
        [dice(labels[a], labels[b]) for a, b in pairs], weights=[weights[a] * weights[b] for a, b in pairs]
    )
    assert found["labels"]["dseg"]["group_dice"] == pytest.approx(expected, abs=1e-3)
    brain = read_array(next(built.glob("release/*/cohort-32/*_mask.nii.gz"))) > 0
    size = np.linalg.det(finished.growth.size(32))
    scales = {
        s.id: np.linalg.det(finished.placement(n).affine) / size for n, s in enumerate(finished.cohort.scans)
    }
    least = min(jacobian(field)[brain].min() / scales[id] for id, field in fields.items())
    assert found["maps"]["min_jacobian"] == pytest.approx(least, abs=0.01)


def test_the_command_prints_tables_or_json(built, figures, monkeypatch):
    monkeypatch.setattr("atlas.commands.evaluate.evaluate", lambda *_, **__: figures)
    as_json, as_text = (CliRunner().invoke(app, ["evaluate", str(built), *flag]) for flag in (["--json"], []))
    assert json.loads(as_json.stdout) == figures and "NaN" not in as_json.stdout
    assert [entry["age"] for entry in figures["ages"]] == [30, 32, 34, 36]
    row = next(line for line in as_text.stdout.split("Agreement of dseg")[1].splitlines() if "all" in line)
    assert float(row.split()[3]) == pytest.approx(
        figures["summary"]["labels"]["dseg"]["group_dice"], abs=1e-3
    )


def test_a_folder_without_a_build_is_refused(tmp_path):
    result = CliRunner().invoke(app, ["evaluate", str(tmp_path)])
    assert result.exit_code == 2 and "holds no finished build" in result.stderr


def test_an_age_without_a_channel_or_labels_has_no_figure_for_them(cohort, tmp_path):
    rows = [
        [id, age, cohort.path(id), *(cohort.path(id, c) if age == 30 else None for c in ("T1w", "dseg"))]
        for id, age in zip(cohort.brains, (30, 30, 40, 40), strict=False)
    ]
    write_table(tmp_path / "cohort.tsv", ["id", "age", "T2w", "T1w", "dseg"], rows)
    settings = {"ages": [30, 40], "kernel.sigma": 1, "rounds": 0, "resolution": 4}
    found = atlas.evaluate(
        atlas.build(tmp_path / "cohort.tsv", tmp_path / "out", settings=settings, workers=1)
    )
    young, old = found["ages"]
    assert old["intensity"]["T1w"]["deviation"] is None and old["labels"]["dseg"]["group_dice"] is None
    assert found["summary"]["labels"]["dseg"]["group_dice"] == young["labels"]["dseg"]["group_dice"] > 0


@pytest.mark.slow
def test_workers_do_not_change_the_figures(built, figures):
    spread = atlas.evaluate(built, workers=2)["summary"]
    assert spread["maps"] == pytest.approx(figures["summary"]["maps"], rel=1e-4)
    assert spread["labels"]["dseg"] == pytest.approx(figures["summary"]["labels"]["dseg"], rel=1e-4)


def baseline(method, built, cohort, out):
    recipe = Finished.open(built).recipe
    settings = {"method": method, "ages": recipe.ages, "rounds": recipe.rounds}
    return atlas.evaluate(atlas.build(cohort.table, out, settings=settings, workers=1), workers=1)["summary"]


@pytest.mark.slow
def test_every_measure_of_agreement_prefers_groupwise_to_affine(built, cohort, figures, tmp_path):
    ours, affine = figures["summary"], baseline("affine", built, cohort, tmp_path)

    def gain(group, column, name):
        return ours[group][column][name] - affine[group][column][name]

    assert max(gain("intensity", "T2w", "deviation"), gain("intensity", "T2w", "entropy")) < 0
    assert gain("intensity", "T2w", "sharpness") > 0 > gain("labels", "dseg", "entropy")
    assert min(gain("labels", "dseg", "consistency"), gain("labels", "dseg", "group_dice")) > 0.05


@pytest.mark.slow
def test_temporal_consistency_tells_independent_templates_from_groupwise(built, cohort, figures, tmp_path):
    independent = baseline("independent", built, cohort, tmp_path)["temporal"]
    assert independent["path_disagreement_mm"] > 3 * figures["summary"]["temporal"]["path_disagreement_mm"]
