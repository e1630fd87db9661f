"""The manual must agree with the code, and must be readable without a network."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import atlas
from atlas.analysis.scan.verdict import CHECKS
from scripts import reference

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def texts(source: str) -> list[str]:
    """Every string in Python source, with … for each value in an f-string."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.JoinedStr):
            found.append("".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            found.append(node.value)
    return found


def explained_messages() -> list[str]:
    return re.findall(r"(?m)^\| `(.+?)` \|", read(DOCS / "how-to/troubleshooting.md"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", folder], cwd=ROOT, check=True)
    return folder


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_reference_is_current(name):
    assert read(reference.FOLDER / name) == reference.page(name), "run `make docs`"


def test_troubleshooting_quotes_real_messages():
    source = "\n".join(text for path in (ROOT / "atlas").rglob("*.py") for text in texts(read(path)))
    messages = explained_messages()
    assert messages and not [message for message in messages if message not in source]


def test_troubleshooting_explains_every_check():
    source, messages = read(ROOT / "atlas/analysis/scan/verdict.py"), explained_messages()
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    doubts = [" ".join(texts(ast.unparse(call))) for call in calls if ast.unparse(call.func) == "Check"]
    assert len(doubts) == len(CHECKS)
    assert not [doubt for doubt in doubts if not any(message in doubt for message in messages)]


def test_contributing_names_real_files():
    paths = re.findall(r"`([\w/]+\.py)`", read(DOCS / "contributing.md"))
    assert paths and not [p for p in paths if not ((ROOT / p).exists() or (ROOT / "atlas" / p).exists())]


def test_the_citation_and_the_changelog_have_this_version():
    assert yaml.safe_load(read(ROOT / "CITATION.cff"))["version"] == atlas.__version__
    assert re.findall(r"(?m)^## (.+)", read(DOCS / "changelog.md"))[0] == atlas.__version__


def test_the_links_of_the_readme_lead_somewhere(site):
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", read(ROOT / "README.md"))
    assert links and not [path for path, _ in links if not (ROOT / path).exists()]
    for path, anchor in links:
        if anchor:
            assert f'id="{anchor}"' in read(site / Path(path).relative_to("docs").with_suffix(".html"))


def test_the_site_loads_nothing_from_a_network(site):
    loaded = [
        address
        for pattern, files in [
            (r"""(?:\bsrc|<link[^>]*\bhref)=["']([^"']+)""", "*.html"),
            (r"""(?:url\(|@import )["']?([^"')]+)""", "*.css"),
        ]
        for path in site.rglob(files)
        for address in re.findall(pattern, read(path))
    ]
    assert "images/fetal-atlas.png" in loaded
    assert not [address for address in loaded if re.match(r"(https?:)?//", address)]
