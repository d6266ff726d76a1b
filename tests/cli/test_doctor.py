import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.models import MODELS
from hetinc.studies import reference


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(hetinc, "enable_cache", lambda: tmp_path / "cache")


def test_this_machine_gives_the_stored_answers():
    outcome = CliRunner().invoke(main, ["doctor"], catch_exceptions=False)
    assert outcome.exit_code == 0, f"{outcome.output}After a change: python -m hetinc.studies.reference"
    assert "float64" in outcome.output
    assert all(f"{name}: simulation" in outcome.output for name in MODELS)


@pytest.mark.parametrize("factor", [1 + 1e-5, float("nan")])
def test_a_device_that_rounds_or_fails_is_caught(monkeypatch, factor):
    right = reference.stored()["answers"]
    monkeypatch.setattr(reference, "answers", lambda check: {k: factor * v for k, v in right[check].items()})
    outcome = CliRunner().invoke(main, ["doctor"])
    assert outcome.exit_code == 1
    assert outcome.output.count("DIFFERS") == len(right)
