"""From a fit to a chain, its file and its price."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import hetinc
from hetinc.lifecycle import self_insurance
from hetinc.lifecycle.chains import normal_nodes, persistent_chain
from hetinc.models import abb, gkos, income_process
from hetinc.numerics import Quadrature
from hetinc.results.uncertainty import ChiSquared
from hetinc.studies import pricing

FIXTURE = Path(__file__).parents[1] / "fixtures/chain-1.json"


@pytest.fixture(scope="module")
def panel():
    rows = income_process.simulate_panel(households=3_000, waves=8).frame
    return hetinc.Panel(rows.query("30 <= age < 42"))


@pytest.fixture(scope="module")
def linear(panel):
    return income_process.fit(panel)


@pytest.fixture(scope="module")
def discretised(linear):
    return hetinc.discretise(linear)


def test_a_linear_chain_has_the_autocovariances_of_its_process(linear, discretised):
    exact = np.asarray(income_process.moments(linear.parameters))
    of_chain = discretised.report["chain"]
    assert not discretised.warnings
    assert of_chain["variance of log income at 41"] == pytest.approx(exact[-1, -1], rel=0.005)
    growth_variance = np.mean(np.diag(exact)[5:] + np.diag(exact)[:-5] - 2 * np.diag(exact, 5))
    assert of_chain["deviation of 5-year growth"] == pytest.approx(growth_variance**0.5, rel=0.005)


def test_a_loaded_result_gives_the_same_chain(linear, discretised, tmp_path):
    assert eqx.tree_equal(hetinc.discretise(hetinc.load(linear.save(tmp_path))).chain, discretised.chain)


def test_a_saved_chain_loads_unchanged(discretised, tmp_path):
    loaded = hetinc.load_chain(discretised.save(tmp_path / "chain.json"))
    assert eqx.tree_equal(loaded.chain, discretised.chain)
    assert loaded.report.equals(discretised.report)


def test_a_result_and_its_parameters_give_chains_of_the_same_ages(linear, discretised):
    assert discretised.chain.ages.tolist() == list(range(30, 42))
    assert hetinc.discretise(linear.parameters).chain.ages.tolist() == list(range(30, 42))


@pytest.mark.slow
def test_a_chain_keeps_the_kurtosis_of_a_one_sided_heavy_tail():
    """One shock in 400 is a fall of fifteen times the others' standard deviation."""
    normal = normal_nodes()
    shock = Quadrature(np.append(normal.nodes, -15.0), np.append(0.9975 * normal.weights, 0.0025))
    chain = persistent_chain(shock, lambda age, z: Quadrature(0 * z + shock.nodes, shock.weights), 2)

    def kurtosis(values, probabilities):
        centred = values - probabilities @ values
        return probabilities @ centred**4 / (probabilities @ centred**2) ** 2

    later = chain.initial @ chain.transitions[0]
    assert kurtosis(chain.states[1], later) == pytest.approx(kurtosis(*shock), rel=0.03)
    assert chain.states[1, -1] < 10


def test_a_chain_warns_of_the_moments_that_it_misses(linear):
    moving_average = hetinc.discretise(replace(linear.parameters, theta=0.6))
    warning = moving_average.warnings[0]
    assert warning.code == "chain-misses-moments"
    assert "deviation of 1-year growth" in warning.data["moments"]
    assert repr(moving_average).endswith("[chain-misses-moments]")


@pytest.mark.slow
@pytest.mark.parametrize(
    "process", [replace(gkos.published(), lam=0.5, ages=16), abb.Parameters(last_age=45, sd_fixed=0.3)]
)
def test_chains_keep_the_skewness_and_kurtosis_of_nonlinear_processes(process):
    found = hetinc.discretise(process)
    assert not found.warnings
    assert found.report.filter(like="kurtosis", axis=0)["chain"].iloc[0] > 5


@pytest.mark.slow
def test_a_process_is_priced_beside_the_gaussian_fit_to_its_data(linear, panel, tmp_path):
    """The truth is Gaussian, so both must cost about the same."""
    result = gkos.fit(panel, preset="model1", lags=[1, 3, 6], points=64, fix={"sd_z0": 0.005})
    loaded = hetinc.load(result.save(tmp_path))
    household = self_insurance.Parameters(retired_years=4)
    with pytest.raises(hetinc.InputError, match=r"price\(result, panel\)"):
        hetinc.price(loaded)
    priced = hetinc.price(loaded, panel, household=household, period=2, states=21)
    table = priced.tables["price of risk"]
    assert table["gkos"].to_numpy() == pytest.approx(table["Gaussian"], rel=0.2)
    assert hetinc.load(priced.save(tmp_path)).tables["price of risk"].equals(table)
    assert priced.plot("wealth").axes


def test_a_chain_in_the_released_format_opens():
    stored = hetinc.load_chain(FIXTURE)
    document = json.loads(FIXTURE.read_text())
    assert stored.chain.ages.tolist() == [25, 26, 27]
    assert stored.chain.transitions.tolist() == document["transitions"]
    moment = "share with no income"
    assert stored.report["chain"][moment] == document["report"][moment]["chain"]


@pytest.mark.parametrize(
    ("key", "damage", "message"),
    [
        ("format", lambda _: 2, "Upgrade hetinc"),
        ("initial", lambda _: [1.0] * 5, "initial does not hold probabilities"),
        ("transitions", lambda matrices: matrices[:1], "transitions is not a full table"),
        ("period", lambda _: 0, "period"),
    ],
)
def test_a_damaged_chain_is_refused_with_its_cause(key, damage, message, tmp_path):
    document = json.loads(FIXTURE.read_text())
    (tmp_path / "chain.json").write_text(json.dumps(document | {key: damage(document[key])}))
    with pytest.raises(hetinc.InputError, match=message):
        hetinc.load_chain(tmp_path / "chain.json")


def test_bad_input_is_refused_with_its_cause(linear, panel):
    calls = {
        "income_process, abb or gkos": lambda: hetinc.discretise(hetinc.bpp.Parameters()),
        "did not converge": lambda: hetinc.price(replace(linear, converged=False)),
        "number of states": lambda: hetinc.discretise(linear, states=2),
        "risk_aversion must be": lambda: hetinc.price(linear, household=self_insurance.Parameters(-1.0)),
        "must be a hetinc.Panel": lambda: hetinc.price(linear, panel.frame),
        "period must be": lambda: hetinc.price(linear, period=0),
    }
    for message, call in calls.items():
        with pytest.raises(hetinc.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_short_working_life_draws_a_warning(linear, panel):
    [warning] = hetinc.price(linear, panel, states=7).warnings[len(linear.warnings) :]
    assert warning.code == "price-unusual-working-life"
    assert warning.data["years"] == 12


@pytest.mark.slow
def test_a_panel_other_than_the_fits_draws_a_warning(linear, panel):
    other = hetinc.Panel(panel.frame.assign(log_income=panel.frame["log_income"] + panel.frame["age"] / 10))
    assert hetinc.price(linear, other, states=7).warnings[-1].code == "price-from-other-panel"


@pytest.mark.slow
def test_a_price_repeats_that_its_process_is_rejected(linear):
    rejected = linear.adding(tests={"overidentification": ChiSquared(60.0, 20)})
    assert hetinc.price(rejected, states=7).warnings[len(linear.warnings)].code == "price-of-rejected-process"


@pytest.mark.slow
def test_a_price_repeats_a_gap_in_long_run_risk(linear):
    table = linear.tables["long-run risk"]
    assert not table["clear_gap"].any()
    missed = linear.adding(tables={"long-run risk": table.assign(clear_gap=True)})
    assert any(
        "cannot be trusted. The process misses long-run" in text
        for text in hetinc.price(missed, states=7).warnings
    )


def test_a_price_solves_no_problem_twice(linear, monkeypatch):
    problems = []
    solve = pricing._solve_household

    def recorded(household, chain, log_mean, steps, savings):
        problems.append((chain, log_mean))
        return solve(household, chain, log_mean, steps, savings)

    monkeypatch.setattr(pricing, "_solve_household", recorded)
    hetinc.price(linear, states=7)
    assert len(problems) > 2
    assert not any(eqx.tree_equal(first, second) for first, second in combinations(problems, 2))


@pytest.mark.slow
def test_the_errors_of_a_price_are_the_spread_of_prices_over_samples():
    def figures(seed):
        rows = income_process.simulate_panel(
            households=6_000, waves=8, seed=seed, values={"v_eta": 0.03}
        ).frame
        rows = rows.query("age < 40").sample(frac=0.8, random_state=seed)
        tables = hetinc.price(income_process.fit(hetinc.Panel(rows)), states=11).tables
        return [
            tables[title]["income-process"] for title in ("price of risk", "standard errors of the price")
        ]

    prices, errors = np.swapaxes([figures(seed) for seed in range(30)], 0, 1)
    ratios = errors.mean(axis=0) / prices.std(axis=0, ddof=1)
    np.testing.assert_allclose(ratios[:4], 1, rtol=0.35)
    assert 1 < ratios[4] < 2  # the manual says that this error, of transitory pass-through, is too large


def test_a_process_that_cannot_exist_has_no_chain(linear):
    with pytest.raises(hetinc.InputError, match="correlation beyond 1"):
        hetinc.discretise(replace(linear.parameters, cov_alpha_beta=-0.01))
