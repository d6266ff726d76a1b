"""Fits to panels as users have them."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models import gkos
from hetinc.models.gkos.data import histories
from hetinc.models.gkos.presets import printed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rows():
    return gkos.simulate_panel(households=4_000, waves=12, seed=2).frame


def test_a_start_far_off_returns_the_truth_and_a_small_panel_says_what_it_leaves_open(rows, tmp_path):
    truth, options = pd.Series(printed("model6")), {"lags": [1, 3, 10], "points": 96}
    start = truth * np.resize([0.7, 1.3], len(truth))
    lives = gkos.simulate_panel(households=4_000, seed=2).frame
    kept = lives[np.random.default_rng(0).random(len(lives)) < 0.8]
    result = gkos.fit(hetinc.Panel(kept), start=start.to_dict(), **options)
    table = result.to_frame().query("status == 'estimated'")
    assert result.converged
    assert len(table) >= 17
    assert ((table["estimate"] - truth[table.index]).abs() < 3 * table["std_error"]).all()
    assert not [text for text in result.warnings if "misses" in text or "over the years" in text]
    growth = result.tables["variance of log growth"]
    assert growth["model"].to_numpy() == pytest.approx(growth["data"], rel=0.05)
    assert (result.tables["long-run risk"]["z"].abs() < 3).all()
    for title in ("growth by recent earnings", "impulse responses"):
        data, model = (points for _, points in result.curves[title].groupby("series"))
        assert data["panel"].nunique() == 6
        assert np.mean(((model["value"].to_numpy() - data["value"]) / data["std_error"]) ** 2) < 2
    loaded = hetinc.load(result.save(tmp_path))
    assert loaded.estimates == result.estimates

    small = rows.query("id <= 1500").eval("earnings = earnings * 1.1 ** (year - 1978)")
    warnings = " ".join(gkos.fit(hetinc.Panel(small), max_steps=8, **options).warnings)
    assert "This panel does not settle" in warnings
    assert 'first_stage="C(year)"' in warnings


def test_a_first_stage_removes_inflation_and_keeps_zeros_and_the_age_profile(rows):
    real = histories(hetinc.Panel(rows), "earnings", "C(year)", 60)
    inflated = hetinc.Panel(rows.eval("earnings = earnings * 1.1 ** (year - 1978)"))
    nominal = histories(inflated, "earnings", "C(year)", 60)
    assert np.nanstd(nominal.logs - real.logs) < 1e-9
    assert nominal.zero.sum() == (rows["earnings"] == 0).sum()
    assert np.nanstd(real.logs - histories(hetinc.Panel(rows), "earnings", None, 60).logs) < 0.03


def test_ages_that_wobble_or_lie_outside_are_set_by_the_year_of_birth(rows):
    wobbling = rows.assign(age=rows["age"] + np.random.default_rng(0).integers(-1, 2, len(rows)))
    data = histories(hetinc.Panel(wobbling), "earnings", None, 55)
    assert data.ages == 31
    assert data.seen.sum() == len(data.panel) < len(rows)


def test_zeros_that_the_process_cannot_have_are_told(rows):
    assert "left out because model3 has none" in gkos.problem(hetinc.Panel(rows), preset="model3").warnings[0]
    problem = gkos.problem(hetinc.Panel(rows.query("earnings > 0 and year % 2 == 0")))
    assert "no nonemployment" in problem.notes[-1]
    assert "nu_a" not in problem.space.names
    assert problem.inputs.lags == (2, 4, 6, 10)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows.drop(columns="age"), {}, "needs 'age'"),
        (lambda rows: rows.query("year < 1980"), {}, "three waves or more"),
        (lambda rows: rows.query("id < 100"), {}, "The sample is too small"),
        (lambda rows: rows.assign(earnings=0.0), {}, "No row has a positive value"),
        (lambda rows: rows.assign(earnings=500.0), {}, "does not vary"),
        (lambda rows: rows.assign(age=rows["age"] + 50), {}, "drops all"),
        (lambda rows: rows, {"preset": "model4"}, "simulated but not fitted"),
        (lambda rows: rows, {"lags": [1, 40]}, "A lag must be"),
        (lambda rows: rows, {"lags": [20, 30]}, "No household has two years"),
        (lambda rows: rows, {"typical": 0.0}, "positive number"),
    ],
)
def test_bad_input_is_named(rows, change, options, message):
    with pytest.raises(hetinc.InputError, match=message):
        gkos.fit(hetinc.Panel(change(rows)), **options)
