"""The commands of each walk-through, as they stand in its page, on small synthetic scans."""

import csv
import json
import re
import shlex
import shutil
import threading
import tomllib
import zipfile
from collections.abc import Iterator
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tomli_w
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.files import sha256
from atlas.io.text.table import write_table
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import dice

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# A fenced block, and the name of its file if the sentence before it asks the reader to save it.
BLOCK = re.compile(r"(?ms)(?:[Ss]ave this as `([^`]+)`:\n\n)?^```(\w+)\n(.*?)^```$")


def blocks(page: str) -> list[tuple[str, str, str]]:
    return BLOCK.findall((ROOT / "docs/start" / page).read_text(encoding="utf-8"))


def commands(page: str) -> list[str]:
    return [line for _, language, text in blocks(page) if language == "sh" for line in text.splitlines()]


def run(command: str) -> str:
    """What a command prints. It must succeed."""
    program, *words = shlex.split(command, comments=True)
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert program == "atlas" and result.exit_code == 0, f"{command}\n{result.output}"
    return result.output


def follow(page: str, by_hand=lambda: None) -> list[str]:
    """Save a page's files and run its commands in order, and return what each command printed.

    `by_hand` is called after each block of commands.
    """
    printed = []
    for file, language, text in blocks(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "sh":
            printed += map(run, text.splitlines())
            by_hand()
    return printed


def rows(table: str) -> list[dict[str, str]]:
    return list(csv.DictReader(Path(table).read_text(encoding="utf-8").splitlines(), delimiter="\t"))


def result(folder: str) -> dict:
    return json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def phantom_manifest(tmp_path_factory) -> Iterator[Path]:
    """The manifest of `fetal-sba` with a phantom in place of each scan, which a local server offers."""
    folder = tmp_path_factory.mktemp("server")
    manifest = tomllib.loads((ROOT / "data_manifests/fetal-sba.toml").read_text(encoding="utf-8"))
    cohort = write_cohort(folder, [scan["age"] for scan in manifest["scans"]], voxel_size=2.5, pose=0)
    for id, scan in zip(cohort.brains, manifest["scans"], strict=True):
        for column, file in scan["files"].items():
            path = folder / file["path"]
            path.parent.mkdir(exist_ok=True)
            cohort.path(id, column).rename(path)
            file.update(size=path.stat().st_size, sha256=sha256(path))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        manifest["base_url"] = f"http://127.0.0.1:{server.server_port}/"
        (folder / "fetal-sba.toml").write_text(tomli_w.dumps(manifest), encoding="utf-8")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder / "fetal-sba.toml"
        server.shutdown()


@pytest.fixture
def local_download(phantom_manifest, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("atlas.commands.fetch.shipped", lambda _: {"fetal-sba": phantom_manifest})


@pytest.fixture
def dhcp_download(tmp_path_factory):
    """Six term-born phantoms, one preterm and one with a finding, in the files that the page lists."""
    people = [(37.3, 37, 1), (38.4, 38, 2), (39.6, 39, 1), (40.1, 40, 1), (41, 39, 2), (42.3, 41, 1)]
    people += [(40.4, 29, 1), (41.4, 40, 4)]  # age at scan, age at birth, radiology score
    ages = [age for age, _, _ in people]
    cohort = write_cohort(tmp_path_factory.mktemp("phantoms"), ages, channels=("T2w", "T1w"))
    names = re.findall(r"sub-X_ses-Y_(\S+)", blocks("neonatal-atlas.md")[0][2])
    for id, (age, _, score) in zip(cohort.brains, people, strict=True):
        anat = Path(f"dhcp/sub-{id}/ses-1/anat")
        anat.mkdir(parents=True)
        for name in names:
            column = name.removesuffix(".nii.gz").rpartition("_")[2]
            shutil.copy(cohort.path(id, column), anat / f"sub-{id}_ses-1_{name}")
        header = ["session_id", "scan_age", "radiology_score"]
        write_table(anat.parents[1] / f"sub-{id}_sessions.tsv", header, [[1, age, score]])
    births = [[id, birth] for id, (_, birth, _) in zip(cohort.brains, people, strict=True)]
    write_table(Path("dhcp/participants.tsv"), ["participant_id", "birth_age"], births)


def test_a_fetal_atlas(local_download):
    *_, rebuilt, _, _ = follow("fetal-atlas.md")
    assert "Round" not in rebuilt, "the page promises that adding credits repeats no registration"
    assert all(
        Path(p).is_file() for p in ("sba-atlas/report.html", "sample/T2w.nii.gz", "sample/dseg.nii.gz")
    )
    with zipfile.ZipFile("archives/tpl-SpinaBifida_1.0.0.zip") as archive:
        (citation,) = (name for name in archive.namelist() if name.endswith("CITATION.cff"))
        assert b"Family name" in archive.read(citation)


def test_a_neonatal_atlas(dhcp_download):
    found, _, chosen, *_ = follow("neonatal-atlas.md")
    assert re.search(r"Scans: +8\b", found) and re.search(r"Scans: +6\b", chosen)
    assert all(Path(f"week40/{name}.nii.gz").is_file() for name in ("T2w", "dseg", "dseg_drawem87"))
    assert all(Path(f"neonatal-{name}/report.html").is_file() for name in ("preview", "atlas"))


def test_new_scans(local_download):
    run(commands("fetal-atlas.md")[0])
    follow("new-scans.md")
    assert result("one")["age"] == pytest.approx(31, abs=1.5)
    assert not result("many/sound")["doubts"] and not result("many/sound")["repairs"]
    assert result("many/wrong-mask")["repairs"] == ["outline"]
    assert result("many/wrong-mask")["brain_volume_partial"]
    worst = rows("many/results.tsv")[0]
    assert worst["id"] == "wrong-age" and "times the usual volume" in worst["doubts"]

    table = Path("new-scans.csv")
    table.write_text(table.read_text().replace("wrong-age,23", "wrong-age,31"))
    assert "2 of 3 scans were registered before" in run(commands("new-scans.md")[-1])
    assert not result("many/wrong-age")["doubts"]


def test_labels_for_your_own_atlas(local_download):
    def paint():
        if Path("week28").exists() and not Path("corrected.nii.gz").exists():
            labels = np.asarray((image := nib.load("week28/dseg.nii.gz")).dataobj)
            labels[tuple(slice(n // 2 - 2, n // 2 + 2) for n in labels.shape)] = 9
            nib.save(nib.Nifti1Image(labels, image.affine), "corrected.nii.gz")

    run(commands("fetal-atlas.md")[0])
    follow("label-an-atlas.md", paint)
    final, week = atlas.load("final"), "sba/fetal_SB_atlas_GA29_operated"
    assert np.array_equal(final.labels(28).dataobj, nib.load("corrected.nii.gz").dataobj)
    assert all(9 in final.labels(age).dataobj for age in final.ages)
    assert final.norms().p50_ml.notna().all()
    found = final.register(f"{week}/srr.nii.gz", age=29).labels().dataobj
    truth = np.asarray(nib.load(f"{week}/parcellation.nii.gz").dataobj)
    assert dice(found * (found != 9), truth * (found != 9)) > 0.7
    readme = Path("final/release/README.md").read_text(encoding="utf-8")
    assert all(words in readme for words in ("from SpinaBifida", "corrected on the template at 28", "Fidon"))


def test_an_atlas_in_a_notebook(local_download, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    run(commands("fetal-atlas.md")[0])
    names = {}
    for _, _, text in blocks("notebook.md"):
        exec(text, names)
    curve = names["curve"]
    assert (curve.p3_ml < curve.p50_ml).all() and (curve.p50_ml < curve.p97_ml).all()
    assert curve.p50_ml.iloc[-1] > 2 * curve.p50_ml.iloc[0] and abs(names["own"].z) < 3
    assert Path("cerebellum.png").stat().st_size > 10_000


def test_a_group_study(local_download):
    run(commands("fetal-atlas.md")[0])
    _, compared, _ = follow("group-study.md")
    assert "4 no, 6 yes; reference: no" in compared and "size was removed" in compared
    assert result("surgery")["significant_voxels"] == 0, "the phantoms differ only in age"
    brain, *structures = rows("growth/structures.tsv")
    assert 8 < float(brain["effect"]) < 16 and all(float(row["p_fdr"]) < 0.05 for row in structures)
    assert "## Methods" in Path("study/release/README.md").read_text(encoding="utf-8")
