"""Every command that takes `--device` runs to its end on the pretended GPU, and gives the CPU's files.

`--device cuda` never falls back, so a tensor on the wrong device fails the test.
"""

import nibabel as nib
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.commands import demo
from atlas.execution.device import using
from atlas.phantom.cohort import write_cohort
from tests.execution.fake_gpu import FakeGpu, pretend
from tests.execution.small_build import SETTINGS

pytestmark = pytest.mark.slow

MASKS = "--fixed-mask={a_mask} --moving-mask={b_mask}"
RUNS = {
    "register": "register {release} {b} --age=35 --mask={b_mask} --ignore={spot} --format=fsl",
    "register-ageless": "register {release} {b} --no-refine",
    "register-table": "register {release} {table} --workers=1",
    "pair": f"pair {{a}} {{b}} {MASKS} --labels={{b_dseg}} --ignore={{spot}} --fixed-ignore={{spot}}",
    "pair-demons": "pair {a} {b} --method=demons --pose=headers",
    "pair-shooting": "pair {a} {b} --method=shooting --similarity=ssd --pose=headers",
    "series-muster": "series {table} --set=resolution=9",
    "series-demons": "series {table} --method=demons --set=resolution=9",
    "series-growth": "series {table} --method=growth --set=resolution=9",
    "export": "export {built} --warped --jacobians --format=fsl --age=35 --workers=1",
    "import": "import {table} --workers=1",
    "label": "label {built} {built} --name=other --age=35 --workers=1",
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    table = write_cohort(folder, [34, 35, 36], voxel_size=6).table
    built = atlas.build(table, folder / "built", settings=SETTINGS, workers=1, device="cpu")
    a, b, _ = (scan["files"] for scan in atlas.check(table)["scans"])
    image = nib.load(b["T2w"])
    spot = np.zeros(image.shape, np.uint8)
    spot[tuple(slice(n // 2, n // 2 + 2) for n in image.shape)] = 1
    nib.save(nib.Nifti1Image(spot, image.affine), folder / "spot.nii")
    scans = {"a": a["T2w"], "a_mask": a["mask"], "b": b["T2w"], "b_mask": b["mask"], "b_dseg": b["dseg"]}
    return scans | {"table": table, "built": built, "release": built / "release", "spot": folder / "spot.nii"}


@pytest.fixture
def gpu(monkeypatch):
    pretend(monkeypatch, 8e9)
    with FakeGpu() as fake:
        with using("cuda"):
            pass
        fake.operations = 0  # the trials do not count
        yield fake


def test_no_command_with_a_device_is_missing_here():
    commands = typer.main.get_command(app).commands.items()
    having = {name for name, command in commands if "device" in (option.name for option in command.params)}
    assert having == {line.split()[0] for line in RUNS.values()} | {"build", "demo", "evaluate"}


@pytest.mark.parametrize("name", RUNS)
def test_a_command_writes_what_it_does_on_the_cpu(inputs, gpu, tmp_path, name):
    arguments = [word.format(**inputs) for word in RUNS[name].split()]
    for device in ("cuda", "cpu"):
        result = CliRunner().invoke(app, [*arguments, f"--out={tmp_path / device}", f"--device={device}"])
        if result.exit_code:
            raise result.exception
    assert gpu.operations > 500
    found, expected = (  # stored results are named after their device too
        {p.relative_to(f) for p in f.rglob("*") if p.suffix != ".npz"}
        for f in (tmp_path / "cuda", tmp_path / "cpu")
    )
    assert found == expected
    for path in (path for path in expected if path.name.endswith(".nii.gz")):
        ours, theirs = (nib.load(tmp_path / device / path).get_fdata() for device in ("cuda", "cpu"))
        error = np.linalg.norm(np.nan_to_num(ours - theirs)) / (np.linalg.norm(np.nan_to_num(theirs)) or 1)
        assert error < 0.2, path  # on 6 mm voxels, one label at an edge is already some hundredths


def test_evaluate_gives_the_cpus_figures(inputs, gpu):
    found, expected = (atlas.evaluate(inputs["built"], device=name)["summary"] for name in ("cuda", "cpu"))
    assert gpu.operations > 500
    assert found["labels"]["dseg"] == pytest.approx(expected["labels"]["dseg"], abs=0.005)
    assert found["maps"] == pytest.approx(expected["maps"], abs=0.005)


def test_the_demo_runs(gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(
        demo, "write_cohort", lambda folder, *_, **__: write_cohort(folder, [34, 36], voxel_size=6)
    )
    monkeypatch.setattr(demo, "_SETTINGS", SETTINGS)
    atlas.verify(atlas.demo(tmp_path, workers=1, device="cuda") / "release")
    assert gpu.operations > 5000


@pytest.mark.parametrize("key", ["template.symmetric", "reference", "space"])
def test_a_build_is_placed_in_any_space(inputs, gpu, tmp_path, key):
    value = {"template.symmetric": True, "reference": str(inputs["a"]), "space": str(inputs["release"])}[key]
    atlas.build(inputs["table"], tmp_path, settings=SETTINGS | {key: value}, workers=1, device="cuda")
    assert gpu.operations > 5000


def test_covariates_are_built_and_used(gpu, tmp_path):
    table = write_cohort(tmp_path, np.linspace(34, 36, 8).tolist(), voxel_size=7).table
    rows = zip(table.read_text().splitlines(), ["sex", *"FMMFFMMF"], strict=True)
    table.write_text("\n".join(map("\t".join, rows)))
    settings = SETTINGS | {"covariates": ["sex"]}
    built = atlas.build(table, tmp_path / "built", settings=settings, workers=1, device="cuda")
    scan, before = next(tmp_path.glob("scans/*T2w.nii.gz")), gpu.operations
    result = atlas.register(built, scan, tmp_path / "new", age=35, where={"sex": "F"}, device="cuda")
    assert result["where"] == {"sex": "F"} and gpu.operations > before + 500
