"""Nothing in a specification file runs as code: each place that takes an expression refuses Python."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main

PYTHON = [
    "open('ran', 'w')",
    "__import__('os').mkdir('ran')",
    "I(open('ran', 'w'))",
    "{open('ran', 'w')}",
    "C(year, open('ran', 'w'))",
    "year.tofile('ran')",
    "[open('ran', 'w') for x in (1,)]",
    "`open('ran', 'w')`",
]
PLACES = [
    "panel.steps = [{ keep = HERE }]",
    "panel.steps = [{ assign = { x = HERE } }]",
    "panel.steps = [{ residualise = FORMULA }]",
    "panel.steps = [{ residualise = OUTCOME }]",
    "panel.steps = [{ deflate = HERE }]",
    "panel.steps = [{ deflate = HERE, file = 'panel.csv' }]",
    "panel.steps = [{ prices = 'panel.csv', x = HERE }]",
    "panel.steps = [{ equivalise = 'oecd', adults = HERE, children = '0' }]",
    "panel.steps = [{ rule = HERE }]",
    "panel.columns = { income = HERE }",
    "model.first_stage = HERE",
    "model.weights = HERE",
    "model.fix = { phi = HERE }",
]


@pytest.mark.parametrize("place", PLACES)
def test_python_is_refused(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test
    rows = [(i, 1980 + t, 9 + i * t % 7, 9 + (i + t) % 5) for i in range(30) for t in range(6)]
    pd.DataFrame(rows, columns=["id", "year", "income", "consumption"]).to_csv("panel.csv", index=False)
    for code in PYTHON:
        text = place
        for mark, value in (("HERE", code), ("FORMULA", f"log_income ~ {code}"), ("OUTCOME", f"{code} ~ 1")):
            text = text.replace(mark, json.dumps(value))
        (tmp_path / "spec.toml").write_text(text)
        outcome = CliRunner().invoke(main, "fit bpp panel.csv --spec spec.toml", catch_exceptions=False)
        assert outcome.exit_code == 2, text
        assert "Cannot read the specification" not in outcome.output
        assert not (tmp_path / "ran").exists(), text
