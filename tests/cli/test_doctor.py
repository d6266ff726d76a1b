"""`hetinc doctor` passes a sound machine, and names wrong answers and an unused GPU."""

import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.models import MODELS
from hetinc.runtime import gpus
from hetinc.studies import reference


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(hetinc, "enable_cache", lambda: tmp_path / "cache")


@pytest.mark.slow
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


@pytest.mark.parametrize(("platforms", "cause"), [("", "hetinc[cuda13]"), ("cpu", "leaves it out")])
def test_a_gpu_that_jax_does_not_use_is_named(monkeypatch, tmp_path, platforms, cause):
    monkeypatch.setattr(reference, "stored", lambda: {"made with": "nothing", "answers": {}})
    monkeypatch.setattr(gpus, "_fault", lambda: "no such backend")
    monkeypatch.setattr(gpus, "_PLUGINS", ("no_such_plugin",))
    monkeypatch.setattr(gpus, "_DEVICE_FILES", [tmp_path / "nvidia0"])
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    assert "NOT USED" not in CliRunner().invoke(main, ["doctor"]).output
    (tmp_path / "nvidia0").touch()
    [line] = [line for line in CliRunner().invoke(main, ["doctor"]).output.splitlines() if "NOT USED" in line]
    assert cause in line
