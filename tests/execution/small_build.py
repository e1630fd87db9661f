"""The shortest whole build, through the command line."""

import hashlib
import json

from typer.testing import CliRunner

from atlas.cli.main import app

SETTINGS = {"ages": [34, 36], "rounds": 1, "registration.iterations": [2]}


def arguments(table, out, *flags, **cluster):
    settings = SETTINGS | {f"cluster.{key}": value for key, value in cluster.items()}
    sets = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    return ["build", *map(str, (table, "--out", out, *sets, *flags))]


def build(table, out, *flags, **cluster):
    return CliRunner().invoke(app, arguments(table, out, *flags, **cluster), catch_exceptions=False)


def release_digests(out):
    files = (path for path in (out / "release").rglob("*") if path.is_file())
    return {path.relative_to(out): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
