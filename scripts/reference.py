"""Write the manual's reference for commands, Python functions and recipe keys from the code.

Run `make docs`, or `python -m scripts.reference`. Each page keeps its own text down to `MARK`.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import Any

import typer

import atlas
from atlas.cli.main import COMMANDS, app
from atlas.recipe.docs import reference_tables

FOLDER = Path(__file__).parents[1] / "docs/reference"
MARK = "<!-- `make docs` writes the rest of this page from the code. Do not edit it here. -->"
WIDTH = 100  # of a signature that stays on one line


def commands() -> str:
    """A table of all commands, and then a section for each."""
    group: Any = typer.main.get_command(app)
    rows = [
        [f"[`atlas {name}`](#atlas-{name})", _first_sentence(group.commands[name].help)] for name in COMMANDS
    ]
    sections = [_command(name, group.commands[name]) for name in COMMANDS]
    return "\n".join([_table(["Command", "What it does"], rows), *sections])


def functions() -> str:
    """A section for each public name, with its signature and its docstring."""
    sections = []
    for name in sorted(atlas.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(atlas, name)
        docstring = inspect.getdoc(value)
        assert docstring, f"atlas.{name} has no docstring"
        sections.append(f"## `atlas.{name}`\n\n```python\n{_signature(name, value)}\n```\n\n{docstring}\n")
        members = vars(value).items() if inspect.isclass(value) else ()
        sections += [_member(f"{name}.{key}", member) for key, member in members if not key.startswith("_")]
    return "\n".join(sections)


PAGES: dict[str, Callable[[], str]] = {
    "commands.md": commands,
    "python.md": functions,
    "recipe.md": reference_tables,
}


def page(name: str) -> str:
    """The whole text that a page should have."""
    introduction, mark, _ = (FOLDER / name).read_text(encoding="utf-8").partition(MARK)
    assert mark, f"{name} lacks the line {MARK}"
    return f"{introduction}{MARK}\n\n{PAGES[name]()}"


def _command(name: str, command: Any) -> str:
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option" and not each.hidden]
    usage = ["atlas", name, *(_spelling(each) for each in arguments + options if each.required)]
    usage += ["[OPTIONS]"] * any(not each.required for each in options)
    rows = [[f"`{_spelling(each)}`", _default(each), each.help or ""] for each in arguments + options]
    return (
        f"## `atlas {name}`\n\n{inspect.cleandoc(command.help)}\n\n```text\n{' '.join(usage)}\n```\n\n"
        + _table(["Argument or option", "Default", "Meaning"], rows)
    )


def _spelling(parameter: Any) -> str:
    """An argument or an option as it is typed, with a word in capitals for its value."""
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return flags
    if isinstance(parameter.default, Enum):
        return f"{flags} {{{','.join(choice.value for choice in type(parameter.default))}}}"
    return f"{flags} {parameter.metavar or parameter.name.upper()}"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if getattr(parameter, "is_flag", False):
        return f"`{parameter.opts[0]}`" if parameter.default else ""
    return "" if parameter.default is None else f"`{parameter.default}`"


def _member(name: str, member: Any) -> str:
    call = name if isinstance(member, property) else _signature(name, member)
    return f"### `{name}`\n\n```python\n{call}\n```\n\n{inspect.getdoc(member)}\n"


def _signature(name: str, value: Any) -> str:
    """As the source spells it, since Python's own text for a type changes between versions."""
    node = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
    if isinstance(node, ast.ClassDef):
        return f"class {name}({', '.join(map(ast.unparse, node.bases))})".removesuffix("()")
    assert isinstance(node, ast.FunctionDef) and node.returns
    given = node.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    parts = [part for part in map(_parameter, given.args, defaults) if part != "self"]
    parts += ["*", *map(_parameter, given.kwonlyargs, given.kw_defaults)] if given.kwonlyargs else []
    ending = f") -> {ast.unparse(node.returns)}"
    line = f"{name}({', '.join(parts)}{ending}"
    return line if len(line) <= WIDTH else "\n".join([f"{name}(", *(f"    {p}," for p in parts), ending])


def _parameter(argument: ast.arg, default: ast.expr | None) -> str:
    return ast.unparse(argument) + (f" = {ast.unparse(default)}".replace("'", '"') if default else "")


def _first_sentence(text: str) -> str:
    return re.split(r"(?<=\.)\s", text)[0]


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


if __name__ == "__main__":
    for file in PAGES:
        (FOLDER / file).write_text(page(file), encoding="utf-8", newline="\n")
