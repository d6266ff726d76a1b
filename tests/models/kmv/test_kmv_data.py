"""What `kmv` is fitted to: a panel's moments, a table, and an export from GRID. Nothing here is estimated."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from click.testing import CliRunner

import hetinc
from hetinc import InputError, kmv
from hetinc.cli.inputs import holds_moments
from hetinc.cli.main import main
from hetinc.models.kmv.data import panel_moments

RANKS = [1, 2.5, 5, 10, 12.5, 25, 37.5, 50, 62.5, 75, 87.5, 90, 95, 97.5, 99, 99.9]
CHANGES = scipy.stats.t(1.5, loc=0.05, scale=0.08)  # as peaked as earnings changes, and off centre


def export():
    """Made-up statistics in GRID's layout: two years of men, a blank last year, and one year of women."""
    row = {"country": "AAA", "year": 2000, "gender": "Male", "age": "25-55", "std_log_inc": 0.8}
    row |= {"std_res_1yr_log_chg": 0.4, "kurt_res_1yr_log_chg": 15.0, "p9010_res_1yr_log_chg": 0.35}
    row |= {f"p{rank:g}_res_1yr_log_chg".replace(".", "_"): CHANGES.ppf(rank / 100) for rank in RANKS}
    later = row | {"year": 2001, "std_log_inc": 0.9}
    row |= {"std_res_5yr_log_chg": 0.6, "kurt_res_5yr_log_chg": 10.0}
    last = {"country": "AAA", "year": 2002, "gender": "Male", "age": "25-55", "std_log_inc": 2.0}
    return pd.DataFrame([row, later, last, row | {"gender": "Female"}])


def heavy_tailed_panel(seed, households=400, waves=7, spacing=1):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(2, households, waves)) * rng.choice([0.05, 0.05, 0.5], (2, households, waves))
    y = shocks[0].cumsum(axis=1) + shocks[1]
    ids, wave = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"id": ids, "year": 2000 + spacing * wave, "log_earnings": 10 + y.ravel()})
    rows["weight"] = rng.uniform(0.5, 2, households)[ids]
    return hetinc.Panel(rows[rng.random(len(rows)) > 0.2])


def test_an_export_gives_means_over_years_and_shares_around_the_median():
    table = hetinc.read_moments(export(), select="sex == 'Male' and age == '25-55' and year >= 2000")
    shares = [2 * CHANGES.cdf(0.05 + width) - 1 for width in (0.1, 0.2, 0.5)]
    np.testing.assert_allclose(table.moments.values[:5], [(0.64 + 0.81) / 2, 0.16, 0.36, 15, 10])
    np.testing.assert_allclose(table.moments.values[5:], shares, atol=0.003)
    assert table.errors == "none"
    assert {note.code: note.data for note in table.notes}["grid-years-blank"] == {"years": "2002"}


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda rows, path: rows.to_csv(path, index=False, encoding="utf-8-sig")),
        ("a.csv", lambda rows, path: rows.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA")),
        (
            "a.csv.gz",
            lambda rows, path: rows.iloc[::-1, ::-1].rename(columns=str.upper).to_csv(path, index=False),
        ),
        ("a.xlsx", lambda rows, path: rows.to_excel(path, index=False)),
    ],
)
def test_an_export_is_recognised_and_read_in_any_dress(name, write, tmp_path):
    write(export(), tmp_path / name)
    assert holds_moments("kmv", str(tmp_path / name), {})
    found, expected = (hetinc.read_moments(x, select="gender == 'Male'") for x in (tmp_path / name, export()))
    np.testing.assert_allclose(found.moments.values, expected.moments.values)


@pytest.mark.parametrize(
    ("changes", "select", "message"),
    [
        ({}, None, "several groups: gender 'Male', 'Female'"),
        ({}, "year == 2002", "last years are blank"),
        ({}, "country == 'BBB'", "The export has: country 'AAA'"),
        ({"gender": "Male"}, None, "several rows for 2000"),
        ({"kurt_res_1yr_log_chg": 0.5}, "gender == 'Male'", "must be above 1"),
        ({"p25_res_1yr_log_chg": 9.0}, "gender == 'Male'", "do not rise"),
    ],
)
def test_a_bad_export_is_refused_with_its_cause(changes, select, message):
    with pytest.raises(InputError, match=message):
        hetinc.read_moments(export().assign(**changes), select=select)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bpp"], "only the model kmv"),
        (["kmv", "--bootstrap", "9", "--select", "sex == 'Male'"], "households"),
    ],
)
def test_the_command_refuses_what_an_export_cannot_serve(arguments, message, tmp_path):
    export().to_csv(tmp_path / "export.csv", index=False)
    outcome = CliRunner().invoke(main, ["fit", arguments[0], str(tmp_path / "export.csv"), *arguments[1:]])
    assert outcome.exit_code == 2
    assert message in outcome.output


@pytest.mark.parametrize(
    ("moment", "span", "value", "message"),
    [
        ("mean(y)", 1, 1.0, "no moment called"),
        ("share(|dy| < 0.1)", 1, 54.0, "cannot be 54"),
        ("var(dy)", 0, 0.2, "span"),
        ("Var (y)", np.nan, 0.7, "twice"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(moment, span, value, message):
    rows = pd.DataFrame({"moment": ["var(y)", moment], "span": [np.nan, span], "value": [0.7, value]})
    with pytest.raises(InputError, match=message):
        kmv.problem(hetinc.read_moments(rows))


def test_a_panels_moments_are_the_plain_weighted_ones():
    panel = heavy_tailed_panel(0)
    values = panel_moments(panel, "log_earnings", (1, 5)).values
    wide = panel.frame.pivot(index="id", columns="year", values="log_earnings")
    changes = wide.diff(5, axis=1).stack().dropna()
    weights = panel.frame.groupby("id")["weight"].first()[changes.index.get_level_values("id")].to_numpy()
    d = changes.to_numpy() - np.average(changes, weights=weights)
    variance, fourth = (np.average(d**power, weights=weights) for power in (2, 4))
    np.testing.assert_allclose(values[[2, 4]], [variance, fourth / variance**2])


def test_the_moments_errors_are_their_spread_over_unbalanced_heavy_tailed_panels():
    samples = [
        panel_moments(heavy_tailed_panel(seed, 1_000), "log_earnings", (1, 2, 5)) for seed in range(60)
    ]
    spread = np.std([sample.values for sample in samples], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([sample.std_errors for sample in samples], axis=0), spread, rtol=0.27)


def test_the_spans_follow_the_waves_and_a_saved_table_keeps_them(tmp_path):
    path = hetinc.measure_moments("kmv", heavy_tailed_panel(0, spacing=2), min_cell=20).save(
        tmp_path / "m.json"
    )
    assert hetinc.read_moments(path).options["spans"] == [2, 4, 6]
    with pytest.raises(InputError, match="measured with spans"):
        kmv.problem(hetinc.read_moments(path), spans=[2, 6])
    with pytest.raises(InputError, match="three waves"):
        kmv.problem(heavy_tailed_panel(0, waves=2))
