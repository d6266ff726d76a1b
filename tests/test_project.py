"""The public names exist, editors see them, and the models have one shape."""

import ast
import inspect
import runpy
from pathlib import Path

import pytest

import hetinc
from hetinc.models import MODELS, model_named

ROOT = Path(__file__).parents[1]
FILES = {"__init__.py", "data.py", "model.py", "presets.py", "problem.py", "synthetic.py"}
VERBS = {"Parameters", "PRESETS", "moments", "solve", "simulate", "problem", "fit", "simulate_panel"}
STRUCTURAL = ("hsv", "guvenen-smith", "kaplan")


@pytest.mark.parametrize("name", hetinc.__all__)
def test_public_names_load_and_are_documented(name):
    assert getattr(hetinc, name).__doc__
    assert f"`{name}" in (ROOT / "docs/api.md").read_text()


def options_of(function):
    """The names of the positional arguments, and of the keyword-only ones."""
    arguments = inspect.signature(function).parameters.values()
    keywords = {argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
    return [argument.name for argument in arguments if argument.name not in keywords], keywords


@pytest.mark.parametrize("name", MODELS)
def test_the_models_share_one_shape_of_folder_and_one_set_of_verbs(name):
    model = model_named(name)
    files = {path.name for path in Path(model.__file__).parent.iterdir()}
    assert files >= FILES
    assert set(model.__all__) >= VERBS
    fitting = {"preset", "fix", "free", "tie", "bounds", "start", "weights", "seed"}
    shapes = {
        "problem": (["panel"], fitting),
        "fit": (["panel"], fitting | {"optimiser", "max_steps", "checkpoint"}),
        "simulate_panel": (["parameters"], {"households", "seed", "preset", "values", "waves", "spacing"}),
    }
    if name in STRUCTURAL:
        assert "counterfactuals.py" in files
        shapes |= {
            "welfare": (["parameters"], set()),
            "consumption_equivalent": (["baseline", "reform"], set()),
            "mpc": (["parameters"], {"groups"}),
            "insurance": (["parameters"], set()),
        }
    for verb, (positional, keywords) in shapes.items():
        assert verb in model.__all__
        assert options_of(getattr(model, verb))[0] == positional, verb
        assert options_of(getattr(model, verb))[1] >= keywords, verb
    for verb in ("moments", "solve"):
        assert options_of(getattr(model, verb))[0][0] == "parameters", verb


@pytest.mark.parametrize("name", MODELS)
def test_each_models_stub_is_current(name):
    def content(source):
        """Apart from imports, whose order is the formatter's, and the indentation of docstrings."""
        nodes = [node for node in ast.parse(source).body if not isinstance(node, ast.Import | ast.ImportFrom)]
        imported = {alias.name for node in ast.parse(source).body for alias in getattr(node, "names", [])}
        return [ast.unparse(node).split() for node in nodes], imported

    model, stub_of = model_named(name), runpy.run_path(ROOT / "tools/stubs.py")["stub_of"]
    stored = Path(model.__file__).with_suffix(".pyi").read_text()
    assert content(stored) == content(stub_of(model)), "Run python tools/stubs.py"
    assert inspect.signature(model.fit).return_annotation is hetinc.Result
