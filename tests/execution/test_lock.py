"""One run at a time in a folder whose file system has no locks."""

import errno
import fcntl
import subprocess

import pytest

from atlas.execution import lock
from tests.execution.processes import python
from tests.execution.small_build import build, release_digests

HOLDER = """
import fcntl, pathlib, socket, sys
def flock(*_): raise OSError({code}, "no locks")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from atlas.execution import lock, progress
lock.LEASE = 1.0
with lock.hold_folder(pathlib.Path(sys.argv[1]), progress.Progress()): print("holding", flush=True); input()
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK], ids=["Lustre", "NFS"])
def test_a_living_run_blocks_and_a_dead_one_does_not(
    cohort_of_two, plain_release, tmp_path, monkeypatch, code
):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "LEASE", 1.0)
    (work := tmp_path / "work").mkdir()
    with python("-c", HOLDER.format(code=code), work, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == "holding\n"
        refused = build(cohort_of_two, tmp_path, "--workers", 1)
    assert refused.exit_code == 2 and "Another run is using" in refused.stderr
    assert "another-node" in (work / "atlas.lease").read_text()
    assert build(cohort_of_two, tmp_path, "--workers", 1).exit_code == 0
    assert release_digests(tmp_path) == plain_release
    assert not (work / "atlas.lease").exists()
