"""The recipe explained from its schema: as a commented file, and as the reference page."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from atlas.recipe.model import Recipe
from atlas.recipe.schema import all_keys, alternatives, annotation_of, member_of, section_of

_TYPE_NAMES = {bool: "`true` or `false`", int: "whole number", float: "number", str: "text", Path: "path"}


def commented_recipe(values: Mapping[str, Any], preamble: Sequence[str]) -> str:
    """TOML with every key explained. Those in the nested `values` are set; the rest are commented out."""
    lines = [line for paragraph in preamble for line in _comment(paragraph)]
    for section, keys in _sections():
        for name, given in _instances(section, values):
            lines += ["", f"{'' if given or '.' not in name else '# '}[{name}]"] if name else []
            for key, field in keys:
                lines += ["", *_comment(_meaning(field)), _assignment(key, field, given)]
    return re.sub(r"(?m)^((?:# )?\[.*\])\n\n", r"\1\n", "\n".join(lines)) + "\n"


def reference_tables() -> str:
    """A Markdown table of keys for each section."""
    lines = []
    for section, keys in _sections():
        lines += [f"### `[{section}]`" if section else "### Top level", ""]
        model = section_of(annotation_of(section)) if section else None
        if model and model.__doc__:
            lines += [" ".join(model.__doc__.split()), ""]
        lines += ["| Key | Value | Default | Meaning |", "| --- | --- | --- | --- |"]
        for key, field in keys:
            default = f"`{_toml(field.default)}`" if _has_default(field) else ""
            lines.append(f"| `{key}` | {_type_name(field.annotation)} | {default} | {_meaning(field)} |")
        lines.append("")
    return "\n".join(lines)


def _sections() -> Iterator[tuple[str, list[tuple[str, FieldInfo]]]]:
    """Each section's keys, the top level first."""
    keys = [(*key.rpartition(".")[::2], field) for key, field in all_keys(Recipe)]
    order = ["", *(section for section, _, _ in keys)]
    for section, members in groupby(sorted(keys, key=lambda k: order.index(k[0])), key=lambda k: k[0]):
        yield section, [(key, field) for _, key, field in members]


def _instances(section: str, values: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any]]]:
    """The heading and the values of a section: several, for one such as `labels.NAME`."""
    stem = section.removesuffix(".NAME")
    for part in filter(None, stem.split(".")):
        values = values.get(part, {})
    if stem == section:
        return [(section, values)]
    return [(f"{stem}.{_toml_key(name)}", inner) for name, inner in values.items()] or [(f"{stem}.dseg", {})]


def _assignment(key: str, field: FieldInfo, given: Mapping[str, Any]) -> str:
    if key in given:
        line = f"{key} = {_toml(given[key])}"
    elif _has_default(field):
        line = f"# {key} = {_toml(field.default)}"
    else:
        return f"# {key} = <{_type_name(field.annotation).replace('`', '')}>"
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return f"{line}  # one of: {', '.join(choices)}" if choices else line


def _has_default(field: FieldInfo) -> bool:
    return not field.is_required() and field.default is not None


def _meaning(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in textwrap.wrap(printable, 100, break_on_hyphens=False)] or ["#"]


def _type_name(annotation: Any) -> str:
    names = []
    for option in alternatives(annotation):
        if get_origin(option) is Literal:
            names += [f'`"{choice}"`' for choice in get_args(option)]
        elif member := member_of(option, list):
            names.append("list" if names else f"list ({_type_name(member)})")
        else:
            names.append("table by column" if member_of(option, dict) else _TYPE_NAMES[option])
    return " or ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _toml(value: Any) -> str:
    """A value on one line, which tomli-w does not offer. JSON's strings and numbers are also TOML's."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml_key(key)} = {_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return json.dumps(int(value) if whole else value, ensure_ascii=False)


def _toml_key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else _toml(key)
