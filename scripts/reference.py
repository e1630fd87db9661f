"""Write the manual's reference for commands, Python functions and recipe keys from the code.

Run `make docs`, or `python -m scripts.reference`. Each page keeps its own text down to `MARK`.
"""

import ast
import inspect
import re
import textwrap
from collections import Counter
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
RENAMED = {"import": "import_atlas", "release": "package", "series": "time_series", "check-gpu": "check_gpu"}
INTRODUCED = {"progress", "settings"}  # arguments that the top of python.md explains

Row = tuple[str, str]


def commands() -> str:
    """The options that several commands share, and then a section for each command."""
    found = _commands()
    counts = Counter(
        _row(each) for command in found.values() for each in _shown(command) if not each.required
    )
    shared = [row for row, count in counts.items() if count > 1]
    return "\n".join(
        [
            ", ".join(f"[`{name}`](#atlas-{name})" for name in found) + "\n",
            "## Shared options\n\n" + _table(["Option", "Meaning"], shared),
            *(_command(name, command, shared) for name, command in found.items()),
        ]
    )


def functions() -> str:
    """A section for each public name, with its signature and what its command's section does not say."""
    twins = {RENAMED.get(name, name): command for name, command in _commands().items()}
    sections = []
    for name in sorted(atlas.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(atlas, name)
        text = inspect.getdoc(value)
        assert text, f"atlas.{name} has no docstring"
        if name in twins:
            text = _beyond(twins[name], text)
        sections.append(f"## `atlas.{name}`\n\n```python\n{_signature(name, value)}\n```\n\n{text}\n")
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


def _commands() -> dict[str, Any]:
    group: Any = typer.main.get_command(app)
    return {name: group.commands[name] for name in COMMANDS}


def _shown(command: Any) -> list[Any]:
    """A command's arguments, and then its options."""
    shown = (each for each in command.params if not each.hidden)
    return sorted(shown, key=lambda each: each.param_type_name != "argument")


def _command(name: str, command: Any, shared: list[Row]) -> str:
    parameters = _shown(command)
    own = [each for each in parameters if _row(each) not in shared]
    usage = ["atlas", name, *(_spelling(each) for each in parameters if each.required)]
    usage += ["[OPTIONS]"] * any(not each.required for each in parameters)
    others = ", ".join(f"`{each.opts[0]}`" for each in parameters if each not in own)
    return (
        f"## `atlas {name}`\n\n{inspect.cleandoc(command.help)}\n\n```text\n{' '.join(usage)}\n```\n\n"
        + _table(["Argument", "Meaning"], list(map(_row, own)))
        + (f"\n[Shared options](#shared-options): {others}.\n" if others else "")
    )


def _beyond(command: Any, docstring: str) -> str:
    """A function's docstring, with a link to its command in place of what both of them say."""
    common = {each.name for each in command.params} | INTRODUCED

    def unless_common(item: re.Match[str]) -> str:
        return "" if set(re.findall(r"\w+", item[1])) <= common else item[0]

    described, returns, result = docstring.partition("\n\nReturns ")
    described = re.sub(r"(?m)^- (`.+?`): .*(\n  .*)*\n?", unless_common, described.partition("\n\n")[2])
    link = f"See [`atlas {command.name}`](commands.md#atlas-{command.name})."
    return re.sub(r"\n{3,}", "\n\n", f"{link}\n\n{described}{returns}{result}").strip()


def _row(parameter: Any) -> Row:
    default = parameter.default
    if getattr(parameter, "is_flag", False):
        default = parameter.opts[0] if default else None
    stated = "" if parameter.required or default is None else f" Default: `{default}`."
    return f"`{_spelling(parameter)}`", (parameter.help or "") + stated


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


def _member(name: str, member: Any) -> str:
    call = "" if isinstance(member, property) else f"```python\n{_signature(name, member)}\n```\n\n"
    return f"### `{name}`\n\n{call}{inspect.getdoc(member)}\n"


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


def _table(header: list[str], rows: list[Row]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


if __name__ == "__main__":
    for file in PAGES:
        (FOLDER / file).write_text(page(file), encoding="utf-8", newline="\n")
