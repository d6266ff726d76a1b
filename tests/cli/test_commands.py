"""The commands take a simulated file to a saved result, and end with the documented exit status."""

import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def run_in(folder, command):
    """Run a command for a fixture that several tests share, and which therefore cannot use `scratch`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(hetinc, "enable_cache", lambda: None)
        return run(command)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with a simulated panel.csv."""
    folder = tmp_path_factory.mktemp("commands")
    outcome = run_in(folder, "simulate bpp --households 2000 --seed 1 --set phi=0.4 --out panel.csv")
    assert outcome.exit_code == 0
    return folder


@pytest.fixture
def panel(folder, tmp_path):
    shutil.copy(folder / "panel.csv", tmp_path)


@pytest.fixture(scope="module")
def out(folder):
    """The folder of results from a fit to that panel."""
    assert run_in(folder, "fit bpp panel.csv --fix psi=0.05 --bootstrap 3 --seed 7 --out out").exit_code == 0
    return folder / "out"


@pytest.fixture(scope="module")
def stored(out):
    return json.loads((out / "result.json").read_text())


def test_simulate_then_fit_returns_the_parameters(stored):
    assert abs(stored["estimates"]["phi"] - 0.4) < 3 * stored["std_errors"]["phi"]


def test_the_saved_result_describes_the_fit(stored):
    assert (stored["format"], stored["model"], stored["converged"], stored["seed"]) == (1, "bpp", True, 7)


def test_a_fixed_parameter_is_saved_with_no_standard_error(stored):
    assert (stored["estimates"]["psi"], stored["std_errors"]["psi"]) == (0.05, None)


def test_the_bootstraps_replications_are_saved(out):
    assert len(hetinc.load(out).tables["replications"]) == 3


def test_the_figure_of_the_fit_is_saved(out):
    assert (out / "fit.png").stat().st_size > 10_000


@pytest.fixture(scope="module")
def cut_short(folder):
    """The outcome of a fit whose specification prepares the sample and allows two steps of search."""
    (folder / "prices.csv").write_text("year,cpi\n" + "".join(f"{y},{y - 1900}\n" for y in range(1978, 1993)))
    (folder / "spec.toml").write_text(
        """format = 1
        panel.steps = [
            { keep = "id <= 1000", name = "Second half" },
            { deflate = "cpi", file = "prices.csv", base = 1990 },
            { residualise = "log_income + log_consumption ~ C(year)" },
        ]
        model = { max_steps = 2 }"""
    )
    return run_in(folder, "fit bpp panel.csv --spec spec.toml --out cut")


def test_a_specifications_steps_are_reported(cut_short):
    assert "Second half" in cut_short.output
    assert "prices of 1990" in cut_short.output


def test_a_search_that_did_not_converge_exits_3_with_its_result_saved(cut_short, folder):
    assert cut_short.exit_code == 3
    assert not hetinc.load(folder / "cut").converged


def test_simulate_prints_a_warning_with_its_code(monkeypatch):
    warning = hetinc.Message("some-code", "Something is odd.")
    drawn = hetinc.bpp.simulate_panel(households=20).changed(warnings=[warning])
    monkeypatch.setattr(hetinc.bpp, "simulate_panel", lambda **_: drawn)
    assert "Warning: Something is odd. [some-code]" in run("simulate bpp --households 20 --out x.csv").output


@pytest.mark.usefixtures("panel")
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit bbp panel.csv", "Did you mean 'bpp'"),
        ("fit bpp absent.csv", "absent.csv"),
        ("fit hsv panel.csv", "needs 'wage'"),
        ("fit bpp panel.csv --survey panel.csv", "survey"),
        ("fit bpp panel.csv --column id=person", "person"),
        ("fit bpp panel.csv --fix phi", "NAME=VALUE"),
        ("fit bpp panel.csv --fix pih=1", "Did you mean"),
        ("fit bpp panel.csv --spec panel.csv", "Cannot read the specification"),
        ("simulate bpp --households 0 --out x.csv", "households"),
        ("simulate hsv --households 10 --set v_eta=-1 --out x.csv", "v_eta"),
    ],
)
def test_bad_input_exits_2_with_its_cause(command, message):
    outcome = run(command)
    assert outcome.exit_code == 2
    assert message in outcome.output


def test_help_loads_no_heavy_library():
    code = "import sys, hetinc.cli.main; assert not {'jax', 'pandas', 'numpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
