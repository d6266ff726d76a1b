"""What was released keeps working: its names and signatures, and what users stored with it.

To record another release, run this file with that release first on the path.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetinc
import hetinc.lifecycle
import hetinc.numerics
from hetinc.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
PANEL = "keep assign deflate equivalise with_logs residualise growth lag wide resample frame years household"
PANEL += " households weight selection notes warnings"
# The manual names only some of a Panel's attributes, and none of the devices' copies of a problem.
ATTRIBUTES = {
    "hetinc.Panel": lambda name: name in PANEL.split(),
    "hetinc.Problem": lambda name: name != "on_device",
}


def arguments_of(function):
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [f"{a.name} {a.kind.name} {'required' if a.default is a.empty else 'optional'}" for a in arguments]


def walk(name, value):
    """Each public name, with its arguments as `name kind need`."""
    yield name, arguments_of(value) if callable(value) else []
    if inspect.ismodule(value):
        for member in getattr(value, "__all__", ()):
            yield from walk(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and not issubclass(value, Exception):
        members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
        for member in sorted(filter(ATTRIBUTES.get(name, bool), members - {*dir(tuple)})):
            if not member.startswith("_"):
                found = inspect.getattr_static(value, member, None)
                is_method = inspect.isfunction(found) or isinstance(found, classmethod)
                yield f"{name}.{member}", arguments_of(getattr(value, member)) if is_method else []


def interface():
    modules = (hetinc, hetinc.numerics, hetinc.lifecycle)
    names = {name: arguments for module in modules for name, arguments in walk(module.__name__, module)}
    for name, command in main.commands.items():
        names |= {f"hetinc {name} {flag}": [] for option in command.params for flag in option.opts}
    return names


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("interface-*.json")), ids=lambda file: file.stem)
def test_no_released_name_or_argument_is_lost(file):
    released, now = json.loads(file.read_text()), interface()
    assert not released.keys() - now.keys()
    for name, arguments in released.items():
        before, after = ([text.split() for text in texts] for texts in (arguments, now[name]))
        given = {argument: (kind, need) for argument, kind, need in after}
        for position, (argument, kind, need) in enumerate(before):
            if argument.startswith("_"):
                continue
            assert argument in given, f"{name} lost {argument}"
            assert kind not in POSITIONAL or after[position][:2] == [argument, kind], (
                f"{name} moved {argument}"
            )
            assert need == "required" or given[argument][1] == need, f"{name} now needs {argument}"
        old = {argument for argument, _, _ in before}
        added = {a for a, kind, need in after if need == "required" and "VAR" not in kind} - old
        assert not added, f"{name} now needs {added}"


@pytest.mark.parametrize("model", ["bpp", "hsv", "income_process", "guvenen_smith", "kaplan"])
def test_a_released_result_of_each_model_opens_whole(model, tmp_path):
    path = FIXTURES / f"result-1-{model}.json"
    stored, result = json.loads(path.read_text()), hetinc.load(path)
    assert isinstance(result.parameters, getattr(hetinc, model).Parameters)
    for field in ("estimates", "std_errors"):
        np.testing.assert_equal(getattr(result, field), pd.Series(stored[field], dtype=float).to_dict())
    known = result.covariance.index
    np.testing.assert_allclose(
        np.diag(result.covariance) ** 0.5, result.to_frame()["std_error"][known], rtol=0.5
    )
    assert result.tests["overidentification"].p_value == pytest.approx(
        stored["tests"]["overidentification"]["p_value"]
    )
    again = json.loads(result.save(tmp_path).read_text())
    for field, value in stored.items():
        assert again[field] == value or (field == "parameters" and value.keys() <= again[field].keys()), field
    assert all(warning[:40] in " ".join(str(result).split()) for warning in stored["warnings"])
    assert result._repr_html_()


def test_a_released_file_of_moments_made_under_min_cell_still_gives_its_fit():
    result = hetinc.bpp.fit(hetinc.read_moments(FIXTURES / "moments-1-min-cell.json"), stationary=True)
    assert result.to_frame()["std_error"]["phi"] == pytest.approx(released_fit().std_errors["phi"], rel=1e-6)


def test_a_released_likelihood_fit_opens_whole_with_its_first_age(tmp_path):
    path = FIXTURES / "result-1-likelihood.json"
    stored, result = json.loads(path.read_text()), hetinc.load(path)
    again = json.loads(result.save(tmp_path).read_text())
    assert again["parameters"].pop("first_age") == {"value": 35}
    assert again == stored
    assert "by likelihood" in str(result)


def released_fit():
    return hetinc.bpp.fit(hetinc.read_panel(FIXTURES / "simulated-panel.csv"), stationary=True)


def test_a_released_bootstrap_resumes_and_its_seed_gives_the_same_draws(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "checkpoint-1-bootstrap", tmp_path / "checkpoint"))
    stored = [json.loads(file.read_text())["record"]["estimates"] for file in sorted(folder.iterdir())]
    result = released_fit()
    resumed = hetinc.bootstrap(result, 4, seed=1, checkpoint=folder).tables["replications"]
    assert resumed.iloc[:2].to_dict("records") == stored
    fresh = hetinc.bootstrap(result, 4, seed=1).tables["replications"]
    np.testing.assert_allclose(fresh, resumed, atol=1e-4)


if __name__ == "__main__":
    print("{", ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()), "}", sep="\n")
