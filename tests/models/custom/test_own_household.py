"""A `Model` of a `Household`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Parameter
from hetinc.lifecycle import CRRA, Bequest, Household, LogitChoice, PermanentIncome, Save, Shock
from hetinc.numerics import Grid, gauss_hermite

AGES = range(60, 65)
SURVIVAL = np.array([0.95, 0.9, 0.85, 0.8, 0.0])
NORMAL = gauss_hermite(5)

# With log utility and no income, consumption is cash over the expected discounted years that remain.
CAKE = hetinc.Model(
    [Parameter("beta", 0.8, 0.5, 1.2)],
    household=Household(
        ages=AGES,
        preferences=CRRA(1.0),
        discount=lambda p, s: p["beta"],
        survival=lambda p, s: s.by_age(p["survival"]),
        stages=[Save("a", Grid(0, 12, 30), cash=lambda p, s: p["interest"] * s.a, concave=True)],
        initial_assets=10.0,
    ),
    match=["mean(consumption)"],
    inputs={"survival": SURVIVAL, "interest": 1.0},
)


def present_weights(beta):
    """The weight of each age in lifetime utility: discounting times the probability of being alive."""
    return np.cumprod(np.r_[1, beta * SURVIVAL[:-1]])


def cake_table(beta=0.9):
    """The closed form's mean consumption at age 60 and over ages 61 to 63."""
    consumption = 10 * present_weights(beta) / present_weights(beta).sum()
    pooled = np.average(consumption[1:4], weights=present_weights(1)[1:4])
    return pd.DataFrame({"first_age": [60, 61], "last_age": [60, 63], "value": [consumption[0], pooled]})


@pytest.fixture(scope="module")
def cake_fit():
    return CAKE.fit(cake_table())


def test_a_household_recovers_its_discount_factor_from_a_table(cake_fit):
    assert cake_fit.estimates["beta"] == pytest.approx(0.9, abs=1e-4)


@pytest.mark.usefixtures("cake_fit")
def test_a_second_fit_compiles_nothing(caplog):
    with jax.log_compiles():
        assert CAKE.fit(cake_table(0.95)).estimates["beta"] == pytest.approx(0.95, abs=1e-4)
    assert "Compiling" not in caplog.text


def test_the_error_names_the_age_at_which_a_household_is_not_finite():
    broken = replace(CAKE, inputs={"survival": np.array([0.9, 0.9, 1.5, 0.9, 0.0]), "interest": 1.0})
    with pytest.raises(InputError, match=r"starting values.*not finite at age 62"):
        broken.fit(cake_table())


def test_the_result_carries_the_warnings_of_the_solution():
    rich = replace(CAKE, inputs={"survival": SURVIVAL, "interest": 3.0})
    assert any("top of the grid" in warning for warning in rich.fit(cake_table()).warnings)


def test_households_leave_a_panel_when_they_die():
    counts = CAKE.simulate_panel(households=20_000, waves=1).frame["age"].value_counts().sort_index()
    np.testing.assert_allclose(counts / 4_000, present_weights(1), rtol=0.05)


@pytest.fixture(scope="module")
def reformed():
    result = CAKE.fit(cake_table().assign(std_error=0.05))
    return hetinc.counterfactuals(result, {"interest": {"interest": 1.05}, "patience": {"beta": 1.0}})


@pytest.mark.slow
def test_the_welfare_gain_of_a_reform_matches_the_closed_form(reformed):
    def gain(beta):
        return 1.05 ** np.average(np.arange(1, 6), weights=present_weights(beta)) - 1

    error = (gain(0.901) - gain(0.899)) / 0.002 * reformed.std_errors["beta"]
    table = reformed.tables["welfare of reforms"]
    np.testing.assert_allclose(table.loc["interest"], [gain(0.9), error], rtol=0.02)


@pytest.mark.slow
def test_a_reform_of_preferences_gets_a_warning_in_place_of_a_welfare_gain(reformed):
    assert reformed.tables["welfare of reforms"].loc["patience"].isna().all()
    assert reformed.warnings[-1].code == "reform-changes-preferences"
    assert reformed.warnings[-1].data == {"reform": "patience", "parameter": "beta"}


@pytest.mark.slow
def test_the_change_in_consumption_under_a_reform_matches_the_closed_form(reformed):
    change = reformed.curves["changes under reforms"].query("series == 'interest' and at == 60").iloc[0]
    assert change["value"] == pytest.approx(0.05 * cake_table()["value"][0], rel=1e-3)


def pay(p, s):
    return s.work * s.offer


WORK = hetinc.Model(
    [Parameter("cost", 0.3, 0, 3), Parameter("sd", 0.2, 0.05, 1), Parameter("beta", 0.9, 0.5, 1.3)],
    household=Household(
        ages=range(60, 64),
        preferences=CRRA(2.0),
        discount=lambda p, s: p["beta"],
        survival=0.95,
        stages=[
            Shock("offer", lambda p, s: (jnp.exp(p["sd"] * NORMAL.nodes), NORMAL.weights)),
            LogitChoice("work", [0, 1], payoff=lambda p, s: -p["cost"] * s.work, scale=0.3),
            Save("a", Grid(0, 8, 40, bend=1.0), cash=lambda p, s: s.a + pay(p, s) + 0.4),
        ],
        initial_assets=1.0,
        outputs={"pay": pay},
    ),
    match=["mean(work)", "var(log_pay | work)", "mean(log_consumption)"],
)
TRUTH = {"cost": 0.7, "sd": 0.3, "beta": 1.0}


def assert_recovers(result):
    assert result.converged
    for name, value in TRUTH.items():
        assert abs(result.estimates[name] - value) < 3.5 * result.std_errors[name] < 0.25 * value, name


def test_an_age_at_which_no_one_works_is_left_out():
    ages = np.repeat(np.arange(60, 64), 20)
    work = (np.arange(80) % 2) * (ages < 63)
    panel = hetinc.Panel(pd.DataFrame({"year": 2000, "age": ages, "work": work}))
    problem = replace(WORK, match=["mean(work)"]).problem(panel)
    assert problem.moments.used.tolist() == [True, True, True, False]
    assert problem.warnings[0].code == "age-cells-without-variation"
    assert problem.warnings[0].data["first"] == "mean(work) at age 63"


@pytest.mark.slow
def test_a_choice_of_work_is_recovered_with_a_calibrated_discount_factor(tmp_path):
    panel = WORK.simulate_panel(households=5_000, values=TRUTH, waves=3)
    result = replace(WORK, calibrate={"beta": "mean(savings)"}).fit(panel)
    assert_recovers(result)
    assert result.tests["overidentification"].p_value > 0.01
    assert hetinc.load(result.save(tmp_path)).std_errors == result.std_errors


@pytest.mark.slow
def test_a_model_with_lags_is_fitted_with_agents_drawn_near_the_estimate():
    model = replace(WORK, match=[*WORK.match, "mean(work | work[-1])"])
    result = model.fit(WORK.simulate_panel(households=5_000, values=TRUTH, waves=3))
    assert_recovers(result)
    assert result.problem.inputs.drawn_at["cost"] == pytest.approx(result.estimates["cost"], abs=0.05)
    assert "errors-include-simulation-noise" in [note.code for note in result.notes]


@pytest.mark.slow
def test_a_household_with_a_first_stage_fits_the_cex(real_data):
    """A separate solver with 5,000 simulated agents found a discount factor of 0.957 here, and a good fit."""
    ages, normal = range(30, 66), gauss_hermite(5)

    def mean_one(sd):
        return jnp.exp(sd * normal.nodes - sd**2 / 2)

    def income_growth(panel):
        profile = np.polynomial.Polynomial.fit(panel["age"], panel["log_income"], 4)(np.array(ages))
        return {"growth": np.exp(np.diff(profile, prepend=profile[0]) + 0.14**2 / 2)}

    household = Household(
        ages=ages,
        preferences=CRRA(0.5),
        discount=lambda p, s: p["discount"],
        stages=[
            PermanentIncome(
                "g", lambda p, s: (s.by_age(p["growth"]) * mean_one(0.14), normal.weights), level="P"
            ),
            Shock("y", (mean_one(0.2), normal.weights)),
            Save("a", Grid(0, 30, 40, bend=0.2), lambda p, s: 1.03 * s.a + s.y, concave=True),
        ],
        bequest=Bequest(0.65 / 0.957, 0.01),
        initial_assets=0.3,
        outputs={"log_consumption": lambda p, s: jnp.log(p["unit"] * s.P * s.consumption)},
    )
    parameters = [Parameter("discount", 0.96, 0.8, 1.1), Parameter("unit", 10_000.0, 1.0)]
    model = hetinc.Model(
        parameters, household=household, match=["mean(log_consumption)"], first_stage=income_growth
    )
    cex = hetinc.read_panel(real_data / "cex_households.dta", {"consumption": "ndur", "income": "income_at"})
    result = model.fit(cex.keep("complete == 1 and income > 0").deflate("cpi"))
    assert result.converged
    assert result.estimates["discount"] == pytest.approx(0.957, abs=0.002)
    assert result.tests["overidentification"].p_value > 0.05


@pytest.mark.slow
def test_derivatives_that_miss_the_jumps_of_a_means_test_earn_a_warning():
    household = Household(
        ages=range(5),
        preferences=CRRA(2.0),
        discount=lambda p, s: p["beta"],
        stages=[
            Shock("cost", ([0.1, 0.5, 1.5], [0.5, 0.3, 0.2])),
            Save("a", Grid(0, 8, 200), lambda p, s: jnp.maximum(s.a + 1 - s.cost, p["floor"])),
        ],
        initial_assets=(np.linspace(0, 4, 400), np.full(400, 1 / 400)),
    )
    parameters = [Parameter("beta", 0.95, 0.5, 1.5), Parameter("floor", 0.6, 0.1, 1)]
    model = hetinc.Model(parameters, household=household, match=["mean(consumption)", "mean(savings)"])
    result = model.fit(model.simulate_panel(households=2_000))
    (warning,) = [w for w in result.warnings if w.code == "derivatives-disagree-with-differences"]
    assert "floor" in warning.data["parameters"]
    assert "'vfi'" in warning.data["advice"]
