import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import pytest
import tomli_w
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.commands import fetch as fetching
from atlas.errors import InputError, RunError
from atlas.io.manifest import read_manifest
from atlas.io.shipped import shipped
from atlas.pipeline.planning.plan import make_plan
from tests.io.samples import brain, save, tissues

FILES = {"a": {"T1w": "week 1/scan.nii.gz", "dseg": "week 1/seg.nii.gz"}, "b": {"T1w": "b/scan.nii.gz"}}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = unquote(self.path[1:])
        self.server.requests.append(name)
        fault = (self.server.faults.get(name) or [None]).pop()
        if isinstance(fault, int):
            self.send_error(fault)
            return
        content = (self.server.folder / name).read_bytes()
        content = {"altered": content[::-1], "longer": content * 2}.get(fault, content)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[:100] if fault == "dropped" else content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a small data set on loopback. `faults` holds what to do wrong, by file and request."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fetching, "PAUSES", (0, 0))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.faults = tmp_path / "served", [], {}
        for seed, files in enumerate(FILES.values()):
            for column, name in files.items():
                save(server.folder / name, tissues() if column == "dseg" else brain(seed))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def manifest(server, tmp_path):
    def entry(name):
        content = (server.folder / name).read_bytes()
        return {"path": name, "size": len(content), "sha256": hashlib.sha256(content).hexdigest()}

    scans = [
        {"id": id, "age": age, "files": {column: entry(name) for column, name in FILES[id].items()}}
        for id, age in (("a", 30), ("b", 40))
    ]
    keys = {
        "format_version": 1,
        "name": "test",
        "license": "CC0-1.0",
        "credit": "Synthetic",
        "age_unit": "years",
    }
    keys |= {"base_url": f"http://127.0.0.1:{server.server_port}", "labels": {"2": "core"}, "scans": scans}
    (tmp_path / "manifest.toml").write_text(tomli_w.dumps(keys))
    return tmp_path / "manifest.toml"


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_the_download_is_ready_to_build(manifest, tmp_path):
    result = CliRunner().invoke(app, ["fetch", str(manifest), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0 and "CC0-1.0" in (tmp_path / "out/CREDIT.txt").read_text()
    cohort = make_plan(result.stdout.removeprefix("Cohort:").strip()).cohort
    assert [(scan.id, scan.age, len(scan.files)) for scan in cohort.scans] == [("a", 30, 2), ("b", 40, 1)]
    assert (cohort.age_unit, cohort.label_names) == ("years", {"dseg": {2: "core"}})


def test_only_damaged_files_are_fetched_again_and_edits_are_kept(server, manifest, tmp_path):
    table = atlas.fetch(manifest, tmp_path / "out")
    original = table.read_text()
    (tmp_path / "out/b/scan.nii.gz").write_bytes(b"damaged")
    table.write_text("edited")
    server.requests.clear()
    assert atlas.fetch(manifest, tmp_path / "out").read_text() == original
    assert server.requests == ["b/scan.nii.gz"]
    assert table.with_name("cohort-previous.tsv").read_text() == "edited"


@pytest.mark.parametrize("fault", ["dropped", 503])
def test_a_passing_fault_is_retried(server, manifest, tmp_path, fault):
    server.faults["b/scan.nii.gz"] = [fault] * 2
    assert atlas.check(atlas.fetch(manifest, tmp_path / "out"))["ok"]


@pytest.mark.parametrize(
    ("faults", "cause"),
    [(["altered"], "checksum"), (["longer"], "exceeds"), ([404], "404"), (["dropped"] * 3, "dropped")],
)
def test_a_failed_file_is_named_and_leaves_nothing(server, manifest, tmp_path, faults, cause):
    server.faults["week 1/scan.nii.gz"] = list(faults)
    with pytest.raises(RunError, match=f"week 1/scan.nii.gz: .*{cause}"):
        atlas.fetch(manifest, tmp_path / "out")
    assert files_in(tmp_path / "out") == ["b/scan.nii.gz", "week 1/seg.nii.gz"]
    assert atlas.check(atlas.fetch(manifest, tmp_path / "out"))["ok"]


def test_a_mirror_replaces_the_server_and_is_verified(server, manifest, tmp_path):
    assert atlas.check(atlas.fetch(manifest, tmp_path / "out", mirror=server.folder))["ok"]
    (server.folder / "b/scan.nii.gz").write_bytes(b"other")
    with pytest.raises(RunError, match="checksum"):
        atlas.fetch(manifest, tmp_path / "again", mirror=server.folder)
    assert not server.requests


@pytest.mark.parametrize(
    "name", ["../x.nii", "b/../../x.nii", "{tmp}/x.nii", "..\\\\x.nii", "C:x", "cohort.tsv"]
)
def test_a_name_that_would_leave_the_folder(server, manifest, tmp_path, name):
    manifest.write_text(manifest.read_text().replace("b/scan.nii.gz", name.format(tmp=tmp_path)))
    with pytest.raises(InputError, match=r"scans\.1\.files\.T1w\.path"):
        atlas.fetch(manifest, tmp_path / "out")
    assert not server.requests and not (tmp_path / "out").exists()


def test_a_link_that_leaves_the_folder(manifest, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/b").symlink_to(tmp_path)
    with pytest.raises(InputError, match="leads out"):
        atlas.fetch(manifest, tmp_path / "out")


def test_a_newer_format(manifest, tmp_path):
    manifest.write_text(manifest.read_text().replace("format_version = 1", "format_version = 2"))
    with pytest.raises(InputError, match="Upgrade"):
        atlas.fetch(manifest, tmp_path / "out")


@pytest.mark.parametrize("name", ["dhcp", "feta"])
def test_controlled_data_says_where_to_apply(tmp_path, name):
    with pytest.raises(InputError, match=r"(?s)Apply at https://.*participants\.tsv"):
        atlas.fetch(name, tmp_path)


def test_the_fetal_manifest_is_valid():
    assert len(read_manifest(shipped("data_manifests")["fetal-sba"]).files) == 45


@pytest.mark.real_data
def test_the_fetal_manifest_matches_the_real_files(data, tmp_path):
    fetched = make_plan(atlas.fetch("fetal-sba", tmp_path, mirror=data / "fetal-sba")).cohort
    original = make_plan(data / "fetal-sba/cohort.tsv").cohort
    assert [(scan.id, scan.age) for scan in fetched.scans] == [(scan.id, scan.age) for scan in original.scans]
    assert fetched.label_names == original.label_names
