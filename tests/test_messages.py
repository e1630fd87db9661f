"""Messages are for people, and may be reworded. No code may decide anything by their text."""

import ast
from pathlib import Path

import pytest

import atlas

PACKAGE = Path(atlas.__file__).parent
# torch raises a plain RuntimeError when the host's memory runs out.
WITHOUT_A_TYPE = {"execution/device.py: 'DefaultCPUAllocator' in str(error)"}


def is_message(node):
    return ast.unparse(node).endswith((".message", "str(error)", "repr(error)", ".strerror"))


def branches(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            read = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            tests = ("search", "match", "fullmatch", "startswith", "endswith", "find")
            read = [node.func.value, *node.args] if node.func.attr in tests else []
        else:
            continue
        if any(map(is_message, read)):
            yield ast.unparse(node)


@pytest.mark.parametrize(
    "line", ["'a' not in f.message", "re.search('a', str(error))", "f.message.find('a')"]
)
def test_the_search_finds_a_branch(line):
    assert list(branches(line)) == [line]


def test_no_code_branches_on_the_text_of_a_message():
    found = {
        f"{path.relative_to(PACKAGE).as_posix()}: {branch}"
        for path in PACKAGE.rglob("*.py")
        for branch in branches(path.read_text("utf-8"))
    }
    assert found == WITHOUT_A_TYPE
