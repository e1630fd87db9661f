"""What programs written against a released version rely on. It may grow, but nothing may leave it.

interface.json is the list. After a release, `python -m tests.test_interface` adds what is new to it.
"""

import csv
import inspect
import json
import re
import tempfile
from enum import Enum
from pathlib import Path

import pytest
import typer

import atlas
from atlas.cli.main import app
from atlas.io.shipped import shipped
from atlas.phantom.cohort import write_cohort
from tests.conftest import AGES, KNOTS

STORED = Path(__file__).with_name("interface.json")
HELD = json.loads(STORED.read_text())
PRIVATE = re.compile(r"\.atlas-outputs|\.register-work")  # hidden files that only atlas reads


def python_names():
    """Each public name, and each argument with its default. One that can be given by place has its place."""
    for name in atlas.__all__:
        yield name
        function = getattr(atlas, name)
        if name in ("Atlas", "Result", "Progress"):
            yield from (f"{name}.{member}" for member in dir(function) if not member.startswith("_"))
        if inspect.isfunction(function):
            for place, argument in enumerate(inspect.signature(function).parameters.values()):
                where = "*" if argument.kind is argument.KEYWORD_ONLY else place
                value = "<function>" if callable(argument.default) else repr(argument.default)
                default = "" if argument.default is argument.empty else f"={value}"
                yield f"{name}({where}: {argument.name}{default})"


def command_line():
    """Each command, argument by place, flag with its default, and choice."""
    top = typer.main.get_command(app)
    for name, command in {"": top, **top.commands}.items():
        prefix = f"atlas {name}".strip()
        yield prefix
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield from (f"{prefix} ARGUMENT{place}" for place, _ in enumerate(arguments, 1))
        for option in (p for p in command.params if p not in arguments):
            for flag in option.opts:
                yield f"{prefix} {flag}"
                if option.default is not None:
                    yield f"{prefix} {flag}, by default {option.default}"
                if isinstance(option.default, Enum):
                    yield from (f"{prefix} {flag} {choice}" for choice in type(option.default))


def required_input():
    """What a caller must give. This list alone must not grow, for a function or command that exists."""
    for name in atlas.__all__:
        if inspect.isfunction(function := getattr(atlas, name)):
            arguments = inspect.signature(function).parameters.values()
            yield f"{name}({', '.join(a.name for a in arguments if a.default is a.empty)})"
    for name, command in typer.main.get_command(app).commands.items():
        needed = [p.opts[0] if p.opts[0][0] == "-" else "ARGUMENT" for p in command.params if p.required]
        yield " ".join(["atlas", name, *sorted(needed)])


def recipe_keys():
    """Each dotted key, and each of the words that it accepts."""
    from atlas.recipe.schema import all_keys

    for key, field in all_keys():
        yield key
        yield from (f"{key} = {word}" for word in re.findall(r"'([\w-]+)'(?=[],])", repr(field.annotation)))


def shipped_names():
    return (f"{kind}/{name}" for kind in ("recipes", "data_manifests") for name in shipped(kind))


def json_keys(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from json_keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, f"{path}[]")


def contents(folder):
    """Each file's name, each column of a table, and each key of a JSON file."""
    for path in folder.rglob("*.*"):
        name = path.relative_to(folder).as_posix()
        yield name
        if path.suffix == ".tsv":
            header = next(csv.reader(path.read_text(encoding="utf-8").splitlines(), delimiter="\t"))
            yield from (f"{name}: {column}" for column in header)
        elif path.suffix == ".json":
            yield from json_keys(json.loads(path.read_text(encoding="utf-8")), f"{name}: ")


def first_rows(cohort, count, folder):
    header, *rows = cohort.table.read_text().splitlines()
    rows = [row.replace("\tscans/", f"\t{cohort.table.parent}/scans/") for row in rows[:count]]
    (folder / "few.tsv").write_text("\n".join([header, *rows]))
    return folder / "few.tsv"


def scan_files(cohort):
    return [scan["files"] for scan in atlas.check(cohort.table)["scans"]]


def of_check(cohort, built, out):
    yield from json_keys(atlas.check(cohort.table, settings={"age_unit": "weeks"}))
    yield from json_keys(atlas.check(out / "absent.tsv"))


def of_build(cohort, built, out):
    yield from (path.name for path in built.iterdir())
    yield from (f"release/{entry}" for entry in contents(built / "release"))


def of_report(cohort, built, out):
    page = (built / "report.html").read_text(encoding="utf-8")
    return json_keys(json.loads(re.search(r'<script[^>]* id="data"[^>]*>(.*?)</script>', page, re.S)[1]))


def of_evaluate(cohort, built, out):
    return json_keys(atlas.evaluate(built, workers=1))


def of_export(cohort, built, out):
    written = contents(atlas.export(built, out, warped=True, jacobians=True, workers=1))
    return (re.sub(r"phantom\d+", "ID", entry) for entry in written)


def of_sample(cohort, built, out):
    atlas.sample(built / "release", out / "knot", age=32, to_age=34)
    atlas.sample(built / "release", out / "between", age=33)
    atlas.sample(built / "release", out / "all", all_ages=True)
    return contents(out)


def of_register(cohort, built, out):
    results = atlas.register(built / "release", first_rows(cohort, 1, out), out / "table", workers=1)
    result = atlas.register(built / "release", scan_files(cohort)[4]["T2w"], out / "one")
    yield from json_keys({"returned": [result], "returned for a table": results})
    yield from contents(out / "table")
    yield from contents(out / "one")


def of_pair(cohort, built, out):
    fixed, moving = scan_files(cohort)[:2]
    yield from json_keys(atlas.pair(fixed["T2w"], moving["T2w"], out, labels=moving["dseg"]))
    yield from contents(out)


def of_series(cohort, built, out):
    table = first_rows(cohort, 3, out)
    return contents(atlas.time_series(table, out / "series", settings={"resolution": 4}))


def of_import_and_label(cohort, built, out):
    atlas.import_atlas(first_rows(cohort, 1, out), out / "imported", workers=1)
    atlas.label(built, built, out / "labelled", age=32, name="other", workers=1)
    names = (path.relative_to(out).as_posix() for path in out.rglob("[!.]*.*"))
    return (name for name in names if "/release/" not in name and "/" in name)


DECLARED = [python_names, command_line, required_input, recipe_keys, shipped_names]
WRITTEN = [of_check, of_build, of_report, of_evaluate, of_export, of_sample, of_register, of_pair, of_series]
WRITTEN += [of_import_and_label]


@pytest.mark.parametrize("part", DECLARED)
def test_nothing_declared_is_withdrawn(part):
    assert sorted(set(HELD[part.__name__]) - set(part())) == []


@pytest.mark.parametrize("part", WRITTEN)
def test_no_output_is_withdrawn(part, cohort, built, tmp_path):
    assert sorted(set(HELD[part.__name__]) - set(part(cohort, built, tmp_path))) == []


def extend_stored(folder):
    """With the same cohort and build as the fixtures."""
    cohort = write_cohort(folder, AGES, voxel_size=(2.4, 2.6, 2.9), oblique=True, channels=("T2w", "T1w"))
    settings = {"name": "phantom", "ages": KNOTS, "rounds": 3}
    built = atlas.build(cohort.table, folder / "built", settings=settings, workers=1)
    found = {part.__name__: set(part()) for part in DECLARED}
    for part in WRITTEN:
        found[part.__name__] = set(part(cohort, built, Path(tempfile.mkdtemp(dir=folder))))
    merged = {name: sorted(entries.union(HELD.get(name, ()))) for name, entries in found.items()}
    merged = {name: [e for e in entries if not PRIVATE.search(e)] for name, entries in merged.items()}
    STORED.write_text(json.dumps(merged, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        extend_stored(Path(scratch))
