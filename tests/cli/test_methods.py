"""A model's options and methods on the command line: `--option`, moments alone, smoothing and `compare`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.inputs import model_options
from hetinc.cli.main import main
from hetinc.io.specification import Specification


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test
    monkeypatch.setattr(hetinc.Result, "report", lambda *_: None)  # slow, and tested elsewhere
    hetinc.bpp.simulate_panel(households=2000, waves=5).frame.to_csv("panel.csv", index=False)


def run(command, status=0):
    outcome = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return " ".join(outcome.output.split())


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        (
            {"stationary": "true", "lagged": "False", "ma": "0"},
            {"stationary": True, "lagged": False, "ma": 0},
        ),
        ({"first-stage": "0", "weights": "identity"}, {"first_stage": "0", "weights": "identity"}),
        ({"first_stage": "C(year) + poly(age, 2)"}, {"first_stage": "C(year) + poly(age, 2)"}),
        (
            {"breaks": "1985", "spans": "3,4", "free": "[a, b]"},
            {"breaks": [1985], "spans": [3, 4], "free": ["a", "b"]},
        ),
        (
            {"fix.phi": ".5", "bounds": "{psi = [0, 1]}"},
            {"fix": {"psi": 0, "phi": 0.5}, "bounds": {"psi": [0, 1]}},
        ),
    ],
)
def test_option_values_are_read_as_their_option_needs(texts, options):
    specification = Specification(model={"fix": {"psi": 0}})
    assert model_options(hetinc.bpp.fit, specification, texts) == {"fix": {"psi": 0}} | options


@pytest.fixture(scope="module")
def direct():
    """The fit to the panel itself."""
    return hetinc.bpp.fit(hetinc.bpp.simulate_panel(households=2000, waves=5), stationary=True)


def test_exported_moments_are_fitted_like_the_panel():
    printed = run("moments bpp panel.csv --option stationary=true --out m.json")
    assert "give them to fit: stationary" in printed
    run("fit bpp panel.csv --option stationary=true --out direct")
    run("fit bpp m.json --option stationary=true --out exported")
    assert hetinc.load("exported").std_errors == pytest.approx(hetinc.load("direct").std_errors, rel=1e-9)


def test_a_table_with_no_covariance_is_said_to_be_taken_as_uncorrelated(direct):
    direct.moments.to_csv("table.csv", index=False)
    assert "uncorrelated" in run("fit bpp table.csv --moments --option stationary=true")


def test_a_table_of_two_groups_is_refused_until_one_is_selected(direct):
    pd.concat([direct.moments.assign(g=g) for g in (1, 2)]).to_csv("two.csv", sep=";", decimal=",")
    assert "several groups" in run("fit bpp two.csv --moments", 2)
    assert "36 of 72" in run("fit bpp two.csv --moments --select g==2 --option stationary=true")


def test_moments_refuse_whatever_needs_the_panel(direct):
    run("moments bpp panel.csv --option stationary=true --out m.json")
    direct.moments.to_csv("table.csv", index=False)
    Path("spec.toml").write_text('[[panel.steps]]\nkeep = "id > 5"')
    assert "holds moments: --years" in run("fit bpp table.csv --moments --years 1=2001", 2)
    assert "not measured with this specification" in run("fit bpp m.json --spec spec.toml", 2)
    assert "needs households" in run("fit bpp m.json --bootstrap 5", 2)
    assert "are for a panel" in run("fit bpp m.json --column id=person", 2)


@pytest.mark.slow
def test_smoothed_parts_are_written_only_where_asked():
    assert "Log-likelihood" in run("fit bpp panel.csv --method likelihood --smoothed parts.csv --out out")
    parts, income = pd.read_csv("parts.csv"), hetinc.read_panel("panel.csv").residual_logs(["income"])
    np.testing.assert_allclose(parts["permanent"] + parts["transitory"], income["log_income"], atol=1e-10)
    assert "permanent_variance" not in Path("out/result.json").read_text()


@pytest.mark.slow
def test_compare_accounts_for_every_method():
    printed = run("compare panel.csv --model bpp --model hsv --out out")
    assert "Commault: transitory income is a moving average" in printed
    assert "hsv, minimum distance, likelihood: HSV needs" in printed
    for method in ("minimum-distance", "likelihood"):
        assert f"{hetinc.load(f'out/bpp-{method}').estimates['phi']:.4f}" in printed


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit bpp panel.csv --option stationery=true", "Did you mean 'stationary'"),
        ("fit bpp panel.csv --option ma=one", "ma must be a whole number"),
        ("fit bpp panel.csv --method likelyhood", "'likelihood'"),
        ("fit abb panel.csv --diagnose", "a likelihood matches none"),
        ("fit bpp panel.csv --method likelihood --diagnose", "a likelihood matches none"),
        ("fit hsv panel.csv --option survey=x.csv", "Files are named on the command line"),
        ("fit bpp panel.csv --smoothed parts.csv", "needs --method likelihood"),
        ("fit bpp panel.csv --method likelihood --smoothed panel.csv", "would overwrite"),
        ("moments kaplan panel.csv --out m.json", "needs the panel itself"),
        ("moments bpp panel.csv --out m.csv", "must end in .json"),
        ("moments bpp panel.csv --min-cell 5000 --out m.json", "No moment rests on 5,000"),
        ("compare panel.csv --model hsv", "No method suits"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(command, message):
    assert message in run(command, 2)
