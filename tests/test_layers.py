"""Imports run one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
import graphlib
from pathlib import Path

import pytest

import hetinc
from hetinc.models import MODELS

SOURCE = Path(hetinc.__file__).parent
ROWS = [
    {"messages"},
    {"errors"},
    {"options"},
    {"runtime"},
    {"numerics"},
    {"results", "data", "lifecycle"},
    {"report"},
    {"estimation", "io"},
    {"models"},
    {"studies"},
    {"cli"},
    {"__main__"},
]
ROW = {package: number for number, row in enumerate(ROWS) for package in row}
FILES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
    if path != SOURCE / "__init__.py"
}


def imports_in(path):
    """The modules of hetinc that a file imports anywhere, or reaches as `hetinc.name`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                if node.module == "hetinc" and alias.name in hetinc.__all__:
                    yield home_of(alias.name)
                else:
                    yield name if name.removeprefix("hetinc.") in FILES else node.module
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "hetinc":
            yield home_of(node.attr) if node.attr in hetinc.__all__ else ""


def home_of(name):
    value = getattr(hetinc, name)
    return getattr(value, "__module__", None) or value.__name__


GRAPH = {
    module: {name.removeprefix("hetinc.") for name in imports_in(path) if name.startswith("hetinc.")}
    for module, path in FILES.items()
}


def test_a_package_imports_only_from_the_rows_below_it():
    for module, imported in GRAPH.items():
        own = module.split(".")[0]
        others = {name.split(".")[0] for name in imported} - {own}
        assert not {other for other in others if ROW[other] >= ROW[own]}, module


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(FILES)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_imports_no_other_but_the_income_process(model):
    others = {name.replace("-", "_") for name in MODELS if name not in (model, "income-process")}
    for module, imported in GRAPH.items():
        if module.split(".")[:2] == ["models", model.replace("-", "_")]:
            assert not others & {name.split(".")[1] for name in imported if name.startswith("models.")}
