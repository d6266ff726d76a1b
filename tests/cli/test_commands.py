import json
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


@pytest.fixture
def panel(scratch):
    assert run("simulate bpp --households 2000 --seed 1 --set phi=0.4 --out panel.csv").exit_code == 0


@pytest.mark.usefixtures("panel")
def test_simulate_then_fit_returns_the_parameters(tmp_path):
    assert run("fit bpp panel.csv --fix psi=0.05 --bootstrap 3 --seed 7 --out out").exit_code == 0
    stored = json.loads((tmp_path / "out/result.json").read_text())
    assert (stored["format"], stored["model"], stored["converged"], stored["seed"]) == (1, "bpp", True, 7)
    assert abs(stored["estimates"]["phi"] - 0.4) < 3 * stored["std_errors"]["phi"]
    assert (stored["estimates"]["psi"], stored["std_errors"]["psi"]) == (0.05, None)
    assert len(hetinc.load("out").tables["replications"]) == 3
    assert (tmp_path / "out/fit.png").stat().st_size > 10_000


@pytest.mark.usefixtures("panel")
def test_a_specification_selects_and_a_cut_search_exits_3(tmp_path):
    (tmp_path / "prices.csv").write_text(
        "year,cpi\n" + "".join(f"{y},{y - 1900}\n" for y in range(1978, 1993))
    )
    (tmp_path / "spec.toml").write_text(
        """format = 1
        panel.steps = [
            { keep = "id <= 1000", name = "Second half" },
            { deflate = "cpi", file = "prices.csv", base = 1990 },
            { residualise = "log_income + log_consumption ~ C(year)" },
        ]
        model = { max_steps = 2 }"""
    )
    outcome = run("fit bpp panel.csv --spec spec.toml --out out")
    assert outcome.exit_code == 3
    assert "Second half" in outcome.output
    assert "prices of 1990" in outcome.output
    assert not hetinc.load("out").converged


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
