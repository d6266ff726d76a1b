"""What a newcomer sees first: a model's options, presets and parameters, and a summary's first screen."""

import inspect
from dataclasses import fields
from importlib import import_module

import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.models import MODELS, model_named
from hetinc.options import docstring_entries


def names_in(value, section):
    return {name for names in docstring_entries(value, section) for name in names.split(", ")}


@pytest.mark.parametrize("name", MODELS)
def test_every_option_preset_and_parameter_has_a_line(name):
    model = model_named(name)
    options, parameters = (
        set(inspect.signature(model.fit).parameters),
        {f.name for f in fields(model.Parameters)},
    )
    assert names_in(model.fit, "Args") | {"panel"} == options
    assert names_in(model.Parameters, "Attributes") == parameters
    assert set(import_module(f"{model.__name__}.presets").ABOUT) == set(model.PRESETS)
    printed = CliRunner().invoke(main, ["models", name], catch_exceptions=False).output
    assert all(
        word in printed
        for word in {*options, *parameters, *model.PRESETS} - {"panel", "survey", "checkpoint"}
    )
    assert name in CliRunner().invoke(main, ["models"]).output


def test_a_models_page_starts_with_only_the_summary_of_its_docstring(monkeypatch):
    docstring = "The `bpp`\nmodel.\n\nIts equation is::\n\n    c = phi * zeta\n\nExample:\n    >>> fit(panel)"
    monkeypatch.setattr(hetinc.bpp, "__doc__", docstring)
    printed = CliRunner().invoke(main, ["models", "bpp"], catch_exceptions=False).output
    assert printed.startswith("The bpp model.\n\nOptions")


def test_the_answer_is_on_the_first_screen():
    result = hetinc.hsv.fit(hetinc.hsv.simulate_panel(households=2_000, waves=4), bracket=15)
    screen, html = "\n".join(str(result).splitlines()[:25]), result._repr_html_()
    parts = [
        "2,000 households",
        *result.headline.values(),
        "Test, overidentification",
        f"({len(result.warnings)})",
    ]
    assert "gamma" in result.headline
    for text in (screen, html):
        positions = [text.index(part) for part in parts]
        assert positions == sorted(positions)
    assert "v_omega[1982]  " not in screen
