"""Bad files, flags, specifications and output paths end in a sentence and status 2."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc.cli.main import main
from hetinc.io.specification import Specification
from hetinc.models import MODELS


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hetinc, "enable_cache", lambda: None)  # it would outlast the test
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(40), range(1990, 1994)], names=["id", "year"])
    rows = index.to_frame(index=False).eval("age = 25 + id + year - 1990")
    rows = rows.assign(income=rng.lognormal(10, 1, len(rows)), region=rng.choice(["N", "S"], len(rows)))
    rows.to_csv("panel.csv", index=False)
    return rows


def run(command):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def refusal(command):
    outcome = run(command)
    assert outcome.exit_code == 2
    return outcome.output


@pytest.mark.parametrize("model", MODELS)
def test_every_model_refuses_a_mistyped_year(rows, model):
    rows.loc[5, "year"] = 19850
    rows.to_csv("panel.csv", index=False)
    assert "panel.csv: In column 'year', the value 19850 in data row 6" in refusal(f"fit {model} panel.csv")


@pytest.mark.parametrize("model", MODELS)
def test_every_model_refuses_to_simulate_too_many_households(model):
    assert "households" in refusal(f"simulate {model} --households 99999999999 --out x.csv")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("describe .", "Cannot read"),
        ("describe panel.csv --column yaer=year", "Did you mean 'year'"),
        ("describe panel.csv --column year=region", "not a number"),
        ("describe panel.csv --missing regoin=N", "Did you mean 'region'"),
        ("describe panel.csv --missing-if income=region", "true or false"),
        ("describe panel.csv --encoding rot13", "Unknown encoding"),
        ("describe panel.csv --separator ''", "one character"),
        ("describe panel.csv --header-row 99999999999999999999", "no row"),
        ("describe panel.csv --spec .", "Cannot read the specification"),
        ("simulate bpp --households 20 --out panel.csv/x.csv", "Cannot write"),
        ("simulate bpp --households 20 --out x.cvs", "Did you mean '.csv'"),
    ],
)
def test_a_bad_flag_is_refused_with_its_cause(command, message):
    assert message in refusal(command)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("decimals = ','", "Did you mean 'decimal'"),
        ("columns = { id = 1 }", "each text"),
        ("steps = [{ equivalise = 'oecd', adults = 'region' }]", "Cannot work out"),
        ("steps = [{ deflate = 'age', columns = ['year'] }]", "not an amount"),
        ("steps = [{ deflate = 'id' }]", "must be positive"),
        ("steps = [{ residualise = 'log_income ~ I([1, 2])' }]", "one value for each row"),
        ("steps = [{ residualise = 'log_income ~ C(C(age))' }]", "one value for each row"),
        ("steps = [{ residualise = 'log_income ~ I(``)' }]", "Cannot read the formula"),
        (f"steps = [{{ residualise = 'log_income ~ {'*'.join('abcdefghijklmnopqrst')}' }}]", "multiply out"),
    ],
)
def test_a_bad_specification_is_refused_with_its_cause(line, message):
    Path("spec.toml").write_text(f"[panel]\n{line}")
    assert message in refusal("describe panel.csv --spec spec.toml")


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "dta", "parquet", "xlsx"])
def test_a_damaged_file_is_read_or_refused(rows, ending):
    path, rng = Path(f"panel.{ending}"), np.random.default_rng(1)
    {"dta": rows.to_stata, "parquet": rows.to_parquet, "xlsx": rows.to_excel}.get(ending, rows.to_csv)(path)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    statuses = set()
    for _ in range(10):
        damaged = whole[: rng.choice([len(whole), rng.integers(len(whole))])].copy()
        damaged[rng.integers(len(damaged), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        statuses.add(run(f"describe {path}").exit_code)
    assert {2} <= statuses <= {0, 2}


def test_a_text_control_removes_the_mean_of_each_group(rows):
    logs = np.log(rows["income"])
    residuals = hetinc.read_panel("panel.csv").residualise("log_income ~ region")["log_income"]
    np.testing.assert_allclose(residuals, logs - logs.groupby(rows["region"]).transform("mean"), atol=1e-12)


def test_each_file_is_read_with_the_flags_for_its_own_columns():
    Path("a.csv").write_text("hh;year;y\n1;1990;1.234\n1;1991;-9\n")
    Path("b.csv").write_text("year,ndur,age\n1990,5,99\n1990,7,30\n")
    Path("spec.toml").write_text("[panel]\ndecimal = ','\ncolumns = { id = 'y' }", encoding="utf-16")
    columns = {"id": "hh", "income": "y", "consumption": "ndur"}  # the id overrules the specification's
    flags = {"columns": columns, "missing": {"income": ["-9"], "age": ["99"]}}
    panel, survey = Specification.read("spec.toml").samples("a.csv", "b.csv", flags)
    np.testing.assert_array_equal(panel["income"], [1234, np.nan])
    np.testing.assert_array_equal(survey.frame[["consumption", "age"]], [[5, np.nan], [7, 30]])


def test_reading_flags_end_in_the_clean_files_result():
    rows = hetinc.bpp.simulate_panel(households=150, seed=3, waves=6).frame
    rows.loc[::9, "log_income"] = rows.loc[::7, "log_consumption"] = np.nan
    rows.to_csv("clean.csv", index=False)
    coded = rows.assign(flag=rows["log_income"].isna()).fillna({"log_income": 0, "log_consumption": -99})
    coded.rename(columns={"id": "HH"}).to_csv("coded.csv", index=False, sep="~", decimal=",")
    flags = "--column id=hh --missing -99 --missing-if 'log_income=flag == 1' --separator '~' --header-row 1"
    outputs = [run(f"fit bpp {file}").output for file in ("clean.csv", f"coded.csv {flags}")]
    estimates = [
        [line for line in output.splitlines() if line.startswith(("phi", "psi", "v_"))] for output in outputs
    ]
    assert len(estimates[0]) > 5
    assert estimates[0] == estimates[1]
