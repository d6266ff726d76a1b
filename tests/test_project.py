"""The manual's examples run, the public names exist, and imports run one way."""

import ast
import re
from pathlib import Path

import pytest

import hetinc

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]
BASE = {"errors", "options", "files", "numerics"}
MAY_IMPORT = {
    "numerics": {"errors"},
    "lifecycle": BASE,
    "data": BASE,
    "estimation": BASE,
    "report": BASE,
    "models": BASE | {"lifecycle", "data", "estimation"},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, namespace)


@pytest.mark.parametrize("name", hetinc.__all__)
def test_public_names_load_and_are_documented(name):
    assert getattr(hetinc, name).__doc__
    assert f"`{name}" in (ROOT / "docs/api.md").read_text()


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    for path in (ROOT / "src/hetinc" / layer).rglob("*.py"):
        statements = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
        imported = {node.module.split(".")[1] for node in statements if node.module.startswith("hetinc.")}
        assert imported <= MAY_IMPORT[layer] | {layer}, path
