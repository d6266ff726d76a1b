"""The manual's examples run, the public names exist, and the models have one shape."""

import inspect
import re
from pathlib import Path

import pytest

import hetinc
from hetinc.models import MODELS, model_named

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]
SURVEY = "cex_households.dta"
FILES = {"__init__.py", "data.py", "model.py", "presets.py", "problem.py", "synthetic.py"}
VERBS = {"Parameters", "PRESETS", "moments", "solve", "simulate", "problem", "fit", "simulate_panel"}
STRUCTURAL = ("hsv", "guvenen-smith", "kaplan")


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = blocks_of(page), {}
    assert blocks
    if SURVEY in "".join(blocks):
        (tmp_path / SURVEY).symlink_to(request.getfixturevalue("real_data").resolve() / SURVEY)
    for block in blocks:
        exec(block, namespace)
    if page.name == "own-model.md":
        assert blocks[0].count("\n") < 80
        result = namespace["result"]
        assert result.converged
        assert not result.warnings
        assert result.tests["overidentification"].p_value > 0.05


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
