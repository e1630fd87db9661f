"""Write a commented recipe that fits a cohort."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from atlas.commands.frames import Table, as_path
from atlas.errors import Finding, InputError
from atlas.io.cohort.mirtk import convert_mirtk
from atlas.io.files import atomic, locate, relative_path
from atlas.io.shipped import shipped
from atlas.io.text.strings import suggestion
from atlas.io.text.table import write_table
from atlas.io.text.toml import read_toml
from atlas.pipeline.planning.ages import likely_unit
from atlas.pipeline.planning.cohort import recipe_cohort
from atlas.pipeline.planning.plan import Plan, draft_plan, make_plan
from atlas.recipe.docs import commented_recipe
from atlas.recipe.model import FORMAT_VERSION, Recipe, Section
from atlas.recipe.reading import make_recipe

_HOW_TO = "Paths are relative to this file. To change a setting, remove the # before it."


def init(
    cohort: Table,
    *,
    preset: str | None = None,
    out: Path | str = "recipe.toml",
    settings: Mapping[str, Any] | None = None,
) -> Path:
    """Write a recipe for a cohort, with suitable settings and a comment that explains each key.

    - `cohort`: A cohort table or DataFrame, a BIDS folder, or the JSON file of MIRTK's `construct-atlas`. For
      a DataFrame or a MIRTK file, a cohort table is also written, beside the recipe.
    - `preset`: The settings to start from: "fetal", "neonatal", "adult", "preview" or "dhcp-2018".
    - `out`: The recipe file to write. It must end in `.toml`, and must not exist yet.
    - `settings`: Recipe keys to set, by their dotted names, as in `{"age_column": "GA"}`.

    Returns the path of the recipe. Any warnings about the cohort are written at the top of that file.
    """
    with as_path(cohort) as source:
        if source is cohort:
            return write_recipe(source, preset, out, settings or {})[0]
        with atomic(table := _table_beside(Path(out))) as temporary:
            shutil.copyfile(source, temporary)
    try:
        return write_recipe(table, preset, out, settings or {})[0]
    except BaseException:
        table.unlink()
        raise


def write_recipe(
    cohort: Path | str, preset: str | None, out: Path | str, settings: Mapping[str, Any]
) -> tuple[Path, list[Finding]]:
    """Do the work of `init`, and return the recipe's path and the findings."""
    source, out = locate(os.fspath(cohort), Path.cwd()), Path(out).absolute()
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out} is not the name of a recipe. Let --out end in .toml.")
    if source.suffix.lower() == ".toml":
        raise InputError(f"{source} is a recipe already. Give a cohort table, BIDS folder or MIRTK file.")
    _refuse_existing(out)
    convert = _from_mirtk if source.suffix.lower() == ".json" else _fitted
    recipe, findings = convert(source, _preset(preset), settings, out)
    preamble = [f"A recipe for `atlas build`, made from {source.name}.", _HOW_TO]
    if preset:
        comments = [
            line for line in shipped("recipes")[preset].read_text("utf-8").splitlines() if line[:1] == "#"
        ]
        preamble += ["", f"From the preset `{preset}`:", *(line[2:] for line in comments)]
    if warnings := [f"- {finding.message}" for finding in findings if finding.severity != "note"]:
        preamble += ["", "Check before building:", *warnings]
    values = {"format_version": FORMAT_VERSION, **_stated(recipe, out.parent)}
    with atomic(out) as temporary:
        temporary.write_text(commented_recipe(values, preamble), encoding="utf-8")
    return out, findings


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists. Remove it, or choose another name with --out.")


def _table_beside(recipe: Path) -> Path:
    table = recipe.with_name(f"{recipe.stem}-cohort.tsv")
    _refuse_existing(table)
    return table


def _preset(name: str | None) -> dict[str, Any]:
    presets = shipped("recipes")
    if name is not None and name not in presets:
        raise InputError(f"There is no preset `{name}`. {suggestion(name, presets)}")
    return read_toml(presets[name]) if name else {}


def _valid(keys: Mapping[str, Any], source: Path, settings: Mapping[str, Any]) -> Recipe:
    recipe, problems = make_recipe(keys, source, settings)
    if problems:
        raise InputError(*problems)
    return recipe


def _fitted(
    source: Path, preset: dict[str, Any], settings: Mapping[str, Any], out: Path
) -> tuple[Recipe, list[Finding]]:
    """Return the preset with the age unit, ages and resolution that suit the cohort, and the findings."""
    keys: dict[str, Any] = preset | {"cohort": source}
    findings = []
    recipe = _valid(keys, source, settings)
    _, cohort = recipe_cohort(recipe, [])  # its findings come again with the plan
    ages = [scan.age for scan in cohort.scans if scan.age is not None]
    if "age_unit" not in recipe.model_fields_set and (unit := likely_unit(cohort)):
        keys["age_unit"] = unit
        findings.append(
            Finding("warning", f"The ages look like {unit}. If they are not, correct `age_unit`.")
        )
    if "ages" in keys and not (ages and any(min(ages) <= age <= max(ages) for age in keys["ages"])):
        del keys["ages"]
        findings.append(
            Finding("warning", "The preset's `ages` lie outside the cohort's, and were replaced.")
        )
    plan = make_plan(source, {**keys, **settings}, remote=True)
    return _with_choices(plan), findings + list(plan.findings)


def _with_choices(plan: Plan) -> Recipe:
    choices: dict[str, Any] = {"resolution": plan.resolution}
    if plan.has_ages and not isinstance(plan.recipe.kernel.sigma, list):
        choices["ages"] = list(plan.knots)
    return plan.recipe.model_copy(update=choices)


def _from_mirtk(
    source: Path, preset: dict[str, Any], settings: Mapping[str, Any], out: Path
) -> tuple[Recipe, list[Finding]]:
    """Convert a MIRTK file and write its table. Missing images only warn: they may be on another machine."""
    conversion, table = convert_mirtk(source), _table_beside(out)
    overrides = {**conversion.recipe, **settings, "cohort": table}
    recipe = _valid(preset, source, overrides)
    header = list(conversion.scans[0])
    present = {c for c in header[3:] if any(scan[c].exists() for scan in conversion.scans)}

    def cell(column: str, value: Any) -> Any:
        if not isinstance(value, Path):
            return value
        return None if column in present and not value.exists() else relative_path(value, out.parent)

    write_table(table, header, ([cell(*item) for item in scan.items()] for scan in conversion.scans))
    _, found = draft_plan(table, {**preset, **overrides}, remote=True)
    findings = [Finding("warning", remark) for remark in conversion.remarks]
    if errors := [finding.message for finding in found if finding.severity == "error"]:
        message = f"Not ready to build: `atlas check` lists {len(errors)} problems. The first: {errors[0]}"
        findings.append(Finding("warning", message))
    return recipe, findings + [finding for finding in found if finding.severity != "error"]


def _stated(value: Any, folder: Path) -> Any:
    """Return the keys that were set, as nested plain values, with paths relative to `folder`."""
    if isinstance(value, Section):
        value = {key: inner for key, inner in value if key in value.model_fields_set}
    if isinstance(value, dict):
        return {key: _stated(inner, folder) for key, inner in value.items()}
    return relative_path(value, folder) if isinstance(value, Path) else value
