"""Reads recipes from TOML files and `--set` options, and reports every mistake."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np
from pydantic import ValidationError

from atlas.errors import InputError
from atlas.io.files import locate
from atlas.io.text.ages import parse_age, parse_number
from atlas.io.text.strings import find_name, suggestion
from atlas.io.text.toml import read_toml
from atlas.recipe.model import FORMAT_VERSION, Recipe, Section
from atlas.recipe.schema import all_keys, alternatives, annotation_of, member_of, section_of


def load_recipe(source: Path | str, settings: Mapping[str, Any] | None = None) -> tuple[Recipe, list[str]]:
    """The recipe of a TOML file, cohort table or BIDS folder, overridden by dotted `settings`.

    Paths become absolute. Faulty keys are left at their defaults and described in the list of problems.
    """
    path = locate(os.fspath(source), Path.cwd())
    if not re.search(r"\.toml(\.txt)?$", path.name, re.IGNORECASE):  # Notepad appends .txt
        return make_recipe({"cohort": path}, path, settings)
    return make_recipe(read_toml(path), path, settings)


def make_recipe(
    written: Mapping[str, Any], path: Path, settings: Mapping[str, Any] | None = None
) -> tuple[Recipe, list[str]]:
    """Like `load_recipe`, for keys that have been read from the file `path`."""
    version = written.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has recipe format {version}, but this version reads up to {FORMAT_VERSION}. "
            "Upgrade atlas from its repository."
        )
    in_file: list[str] = []
    given: list[str] = []
    values = _tidied(written, Recipe, "", path.parent, in_file)
    overrides: dict[str, Any] = {}
    for key, value in (settings or {}).items():
        for part in reversed(key.split(".")):
            value = {part: value}
        overrides = _merged(overrides, _tidied(value, Recipe, "", Path.cwd(), given))
    values = _merged(values, overrides)
    while True:
        try:
            recipe = Recipe.model_validate(_without_none(values))
            return recipe, [f"{path}: {problem}" for problem in in_file] + given
        except ValidationError as error:
            for keys, problem in _described(error, values).items():
                (given if _holder(overrides, keys) else in_file).append(problem)
                _holder(values, keys).pop(keys[-1], None)


def load_sections(written: Mapping[str, Any], settings: Mapping[str, Any] | None) -> Recipe:
    """A recipe of only the sections in `written`, overridden by dotted `settings`. Other keys are refused."""
    known = " or ".join(f"`{section}.`" for section in written)
    if foreign := [key for key in settings or {} if not find_name(key.partition(".")[0], written)]:
        raise InputError(
            *(f"`{key}` is not a setting of this command. Its settings begin with {known}" for key in foreign)
        )
    recipe, problems = make_recipe(written, Path(), settings)
    if problems:
        raise InputError(*problems)
    return recipe


def parse_settings(options: Iterable[str] | None) -> dict[str, Any]:
    """`KEY=VALUE` texts as a mapping of dotted keys. Values are TOML; quotes and brackets are optional."""
    pairs = [option.partition("=") for option in options or ()]
    if faulty := ["".join(pair) for pair in pairs if not pair[1] or not pair[0].strip()]:
        raise InputError(*(f"--set {text}: write KEY=VALUE, as in --set rounds=3." for text in faulty))
    return {key.strip(): _typed(text.strip(), annotation_of(key.strip())) for key, _, text in pairs}


def _typed(text: str, annotation: Any) -> Any:
    options = alternatives(annotation)
    if not text:
        return None
    if text[0] not in "\"'[{":
        if str in options or Path in options:
            return text
        if len(options) == 1 and (member := member_of(annotation, list)):
            return [_typed(part.strip(), member) for part in text.split(",") if part.strip()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text[0] + text[-1] == "[]" and (member := member_of(annotation, list)):
            return _typed(text[1:-1], list[member])  # type: ignore[valid-type]
        return text


def _tidied(value: Any, annotation: Any, key: str, folder: Path, problems: list[str]) -> Any:
    """Normalise the spelling of names, make paths absolute, and remove unknown keys."""
    if isinstance(value, Mapping):
        if section := section_of(annotation):
            return _tidied_section(value, section, key, folder, problems)
        member = member_of(annotation, dict)
        return {name: _tidied(v, member, f"{key}{name}.", folder, problems) for name, v in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    member = member_of(annotation, list)
    if isinstance(value, list | tuple | range):
        if not value and _needs_values(key[:-1]):
            problems.append(f"`{key[:-1]}` is an empty list. Give a value, or remove the key.")
            return None
        return [_tidied_scalar(item, member, key, folder) for item in value]
    if member and value is not None and len(alternatives(annotation)) == 1:
        return [_tidied_scalar(value, member, key, folder)]
    return _tidied_scalar(value, annotation, key, folder)


def _needs_values(key: str) -> bool:
    """Whether an empty list makes no sense, as for `ages`; it does for `exclude`."""
    return any(name == key and field.default != [] for name, field in all_keys())


def _tidied_section(
    values: Mapping[str, Any], section: type[Section], prefix: str, folder: Path, problems: list[str]
) -> dict[str, Any]:
    tidied: dict[str, Any] = {}
    for typed, value in values.items():
        name = find_name(
            typed.replace("ization", "isation").replace("licence", "license"), section.model_fields
        )
        if name is None:
            problems += _unknown(prefix + typed, value)
        elif name in tidied:
            problems.append(f"`{prefix}{name}` is given twice. Remove one.")
        else:
            annotation = section.model_fields[name].annotation
            tidied[name] = _tidied(value, annotation, f"{prefix}{name}.", folder, problems)
    return tidied


def _tidied_scalar(value: Any, annotation: Any, key: str, folder: Path) -> Any:
    options = alternatives(annotation)
    if Path in options and isinstance(value, str | os.PathLike):
        return locate(os.fspath(value).strip(), folder)
    if isinstance(value, bool):  # which would otherwise pass for a number
        return value if bool in options or Any in options else str(value).lower()
    if options == [str] and isinstance(value, int | float):
        return str(value)
    if not isinstance(value, str):
        return value
    if key == "ages." and re.search(r"\d ?[+w/]|\d \d/", value):
        with suppress(InputError):
            return parse_age(value)
    if float in options and str not in options and parse_number(value) is not None:
        listed = "," in value and member_of(annotation, list)  # 2,5 could be one number or two
        return value if listed else parse_number(value)
    choices = [str(c) for option in options if get_origin(option) is Literal for c in get_args(option)]
    return find_name(value, choices) or find_name(f"{value}s", choices) or value.strip()


def _unknown(key: str, value: Any) -> list[str]:
    if isinstance(value, Mapping) and value:
        return [problem for name, inner in value.items() for problem in _unknown(f"{key}.{name}", inner)]
    known = [name for name, _ in all_keys()]
    same_ending = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2].lower()]
    hint = f"Did you mean `{same_ending[0]}`?" if len(same_ending) == 1 else suggestion(key, known)
    if "." in key and same_ending == [key.rpartition(".")[2]]:
        hint += " In a file, it must stand above the first [section]."
    return [f"`{key}` is not a recipe key. {hint}"]


def _merged(values: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(values)
    for key, value in overrides.items():
        both = isinstance(value, dict) and isinstance(merged.get(key, {}), dict)
        merged[key] = _merged(merged.get(key, {}), value) if both else value
    return merged


def _without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {k: _without_none(v) if isinstance(v, dict) else v for k, v in values.items() if v is not None}


def _holder(values: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """Return the innermost table that holds a nested key, or an empty one if the key is absent."""
    for key in keys[:-1]:
        values = values.get(key) if isinstance(values, dict) else None
    return values if isinstance(values, dict) and keys[-1] in values else {}


def _described(error: ValidationError, values: dict[str, Any]) -> dict[tuple[str, ...], str]:
    """Return one sentence per faulty key. Of a union's errors, one per member, the closest match is used."""
    described: dict[tuple[str, ...], str] = {}
    for detail in sorted(error.errors(), key=lambda d: (-len(d["loc"]), d["type"].endswith("_type"))):
        keys: tuple[str, ...] = ()
        value: Any = values
        for part in detail["loc"]:
            if isinstance(value, dict) and part in value:
                keys, value = (*keys, str(part)), value[part]
        reason = detail["msg"].replace("Input should", "It should").removeprefix("Value error, ")
        if detail["type"] == "missing":
            described.setdefault(keys, f"`{'.'.join(keys)}` also needs `{detail['loc'][-1]}`.")
        if not keys:
            raise InputError(reason)
        if any(other[: len(keys)] == keys for other in described):
            continue
        if section := section_of(annotation_of(".".join(keys))):
            example = f"{'.'.join(keys)}.{next(iter(section.model_fields))}"
            reason = reason if isinstance(value, dict) else f"It is a section, with keys such as `{example}`"
        elif isinstance(value, str) and "," in value and member_of(annotation_of(".".join(keys)), list):
            reason = "Write a number with a decimal point, or a list in [brackets]"
        described[keys] = f"`{'.'.join(keys)}` cannot be {value!r}. {reason.rstrip('.')}."
    return described
