"""What a result and a checkpoint record, so that a later version can be told from this one."""

import json
from pathlib import Path

import filelock
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.runtime.checkpoints import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def panel():
    return hetinc.read_panel(FIXTURES / "simulated-panel.csv")


@pytest.fixture(scope="module")
def result(panel):
    return hetinc.bpp.fit(panel, stationary=True)


def test_default_answers_are_those_of_this_version(result):
    """If they change on purpose: raise the version, store them under it, and add to docs/upgrading.md."""
    stored = json.loads((FIXTURES / "default-answers.json").read_text())[hetinc.__version__]
    found = {"phi": result.estimates["phi"], "its error": result.std_errors["phi"]}
    found["p"] = result.tests["overidentification"].p_value
    assert found == pytest.approx(stored, rel=1e-4)


@pytest.mark.parametrize("model", ["bpp", "income_process"])
def test_a_stored_specification_is_complete_enough_to_repeat_the_fit(model, panel, result, tmp_path):
    fit = result if model == "bpp" else hetinc.income_process.fit(panel, growth=True)
    specification = hetinc.load(fit.save(tmp_path)).run["specification"]
    own = {"ma": 1, "lagged": False} if model == "bpp" else {"transitory": "iid", "weights": "count"}
    assert specification.items() >= ({"errors": "robust", "method": "minimum-distance"} | own).items()
    again = getattr(hetinc, model).fit(panel, **specification)
    assert again.to_frame().equals(fit.to_frame())


def test_a_checkpoint_of_this_version_is_recognised_as_such(tmp_path, caplog):
    Checkpoint(tmp_path, {"model": "bpp"}).write("000000", {})
    assert Checkpoint(tmp_path, {"model": "bpp"}).versions == {hetinc.__version__}
    assert not caplog.text


def test_a_checkpoint_says_when_another_version_wrote_it(caplog):
    assert Checkpoint(FIXTURES / "checkpoint-1", {"model": "bpp"}).records
    assert "holds work of hetinc 0.1.0" in caplog.text


def test_a_tilde_is_the_home_folder(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert result.save("~/x") == tmp_path / "home/x/result.json"
    hetinc.table(result).save("~/table.csv")
    Checkpoint("~/steps", {}).write("search", {})
    assert hetinc.load("~/x").estimates == result.estimates
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


@pytest.fixture
def run_dynamics(tmp_path, monkeypatch):
    """A function that runs `hetinc dynamics` into the test's folder, without its slow figures."""
    monkeypatch.setattr("hetinc.report.figures.png", lambda figure: b"")
    monkeypatch.setattr("hetinc.studies.dynamics.findings.Dynamics.plot", lambda *_: None)
    file = str(FIXTURES / "simulated-panel.csv")
    return lambda: CliRunner().invoke(main, ["dynamics", file, "--replications", "0", "--out", str(tmp_path)])


def test_dynamics_sets_a_users_file_aside_once(run_dynamics, tmp_path):
    (tmp_path / "growth.csv").write_text("mine")
    for _ in range(2):
        assert run_dynamics().exit_code == 0
    assert [path.read_text() for path in tmp_path.glob("*.yours*")] == ["mine"]


def test_dynamics_refuses_a_folder_that_another_run_has_locked(run_dynamics, tmp_path):
    with filelock.FileLock(tmp_path / ".hetinc-lock"):
        assert "Another run of hetinc" in run_dynamics().output


def test_running_out_of_memory_is_not_called_damage(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("hetinc.io.formats.read_delimited", exhausted)
    with pytest.raises(hetinc.InputError, match="not enough memory"):
        hetinc.read_panel(FIXTURES / "simulated-panel.csv")
