"""The household engine, against closed forms, brute force and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import hetinc
from hetinc import InputError
from hetinc import lifecycle as lc
from hetinc.lifecycle.engine.envelope import best_segment
from hetinc.numerics import Grid, gauss_hermite, rouwenhorst
from hetinc.runtime.devices import schedule

GRID = Grid(0.0, 20.0, 80, bend=1.0)
NORMAL = gauss_hermite(3)
NODES = np.asarray(NORMAL.nodes)
WEIGHTS = np.asarray(NORMAL.weights)


def saver(*stages, cash=lambda p, s: 1.03 * s.a + 1, grid=GRID, save=None, **fields):
    """A five-year household with these stages before saving. `save` holds further arguments of `Save`."""
    fields = {"ages": range(5), "preferences": lc.CRRA(2.0), "discount": 0.96} | fields
    return lc.Household(stages=[*stages, lc.Save("a", grid, cash, **(save or {}))], **fields)


def codes(warnings):
    return [warning.code for warning in warnings]


def with_code(code, warnings):
    """The warning that has this code, which must be among them."""
    assert code in codes(warnings)
    return warnings[codes(warnings).index(code)]


def differences(function, x, step):
    """The Jacobian by central differences."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + dx) - function(x - dx)) / (2 * step) for dx in steps], axis=-1)


def means_tested(grid):
    """A household with health, medical costs and a floor under cash, which makes it non-concave."""
    return saver(
        lc.Markov("sick", lambda p, s: ([0, 1], [[1 - p["onset"], p["onset"]], [0.3, 0.7]], [0.8, 0.2])),
        lc.Shock("cost", lambda p, s: (jnp.exp(-1.5 + 1.2 * s.sick + 0.8 * NORMAL.nodes), NORMAL.weights)),
        cash=lambda p, s: jnp.maximum(1.03 * s.a + 1 - s.cost, p["floor"]),
        grid=grid,
        survival=lambda p, s: 0.98 - 0.1 * s.sick,
        initial_assets=(np.linspace(0, 4, 20), np.full(20, 0.05)),
    )


MEANS_TESTED = means_tested(Grid(0.0, 8.0, 200, bend=2.0))
POOR = {"floor": 0.6, "onset": 0.1}


def means_tested_by_brute_force(assets):
    """The value and consumption at the first age, by health, cost and assets."""
    savings = np.linspace(0, 8, 1601)
    costs = np.exp(-1.5 + 1.2 * np.arange(2)[:, None] + 0.8 * NODES)
    future = np.zeros((2, len(savings)))
    for held in [savings] * 4 + [assets]:
        cash = np.maximum(1.03 * held + 1 - costs[..., None], 0.6)
        consumption = np.maximum(cash[..., None] - savings, 1e-12)
        total = 1 - 1 / consumption + future[:, None, None]
        expected = np.array([[0.9, 0.1], [0.3, 0.7]]) @ (WEIGHTS @ total.max(-1))
        future = 0.96 * np.array([[0.98], [0.88]]) * expected
    return total.max(-1), cash - savings[total.argmax(-1)]


def test_importing_hetinc_reaches_the_engine():
    assert {"lifecycle", "numerics"} <= set(hetinc.__all__)
    assert hetinc.lifecycle.Household is lc.Household


@pytest.mark.parametrize("method", ["egm", pytest.param("vfi", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_means_test_is_solved_as_brute_force_solves_it(method):
    assets = np.linspace(0, 5, 101)
    value, consumption = means_tested_by_brute_force(assets)
    solution = lc.solve(MEANS_TESTED, POOR, method=method)
    found = solution.at(0, a=assets, sick=np.arange(2)[:, None, None], cost=np.arange(3)[:, None])
    np.testing.assert_allclose(found["value"], value, atol=2e-3)
    assert np.mean(np.abs(found["consumption"] / consumption - 1) < 0.01) > 0.95  # the rest are at a jump


@pytest.mark.slow
def test_a_folded_endogenous_grid_draws_a_warning():
    assert codes(lc.solve(MEANS_TESTED, POOR).warnings()) == ["endogenous-grid-folds"]


@pytest.mark.slow
def test_value_function_iteration_has_the_right_derivative_in_a_means_tested_floor():
    """Its derivative, integrated from a floor of 0.5 to one of 0.7, must give the change in mean wealth."""

    def wealth(floor, method):
        return lc.solve(MEANS_TESTED, POOR | {"floor": floor}, method=method).distribution().mean("a")[1:4]

    floors = 0.5 + (np.arange(40) + 0.5) / 200
    derivatives = jax.vmap(jax.jacfwd(wealth), (0, None))(floors, "vfi")
    np.testing.assert_allclose(0.2 * derivatives.mean(0), wealth(0.7, "egm") - wealth(0.5, "egm"), rtol=0.03)


@pytest.fixture(scope="module")
def falsely_declared_concave():
    stages = [*MEANS_TESTED.before_saving, dataclasses.replace(MEANS_TESTED.save, concave=True)]
    return lc.solve(dataclasses.replace(MEANS_TESTED, stages=stages), POOR)


def test_a_false_promise_of_concavity_gives_nan(falsely_declared_concave):
    assert np.isnan(falsely_declared_concave.value())


def test_a_false_promise_of_concavity_draws_a_warning_that_says_where(falsely_declared_concave):
    warning = falsely_declared_concave.warnings()[0]
    assert warning.code == "problem-not-concave"
    assert warning.data == {"age": 3, "state": ["sick at position 0"]}


@pytest.mark.parametrize("name", ["cpu", "accelerator"])
def test_the_envelope_takes_the_best_rising_segment_of_any_folded_line(name):
    generator = np.random.default_rng(0)
    steps = generator.normal(0.3, 1.0, (30, 40))
    points = np.c_[np.full(30, -50.0), steps.cumsum(1)]
    values = generator.random(points.size)
    row, cash = np.arange(30, dtype=np.int32)[:, None], generator.uniform(-5, 30, (30, 200))
    with schedule(name):
        found = jax.jit(lambda *x: best_segment(*x, lambda i: jnp.asarray(values)[i]))(points, row, cash)
    for r, line in enumerate(points):
        rising = np.flatnonzero(np.diff(line) > 0)
        tops = np.r_[line[rising[:-1] + 1], np.inf]
        covers = (line[rising] <= cash[r, :, None]) & (cash[r, :, None] < tops)
        best = rising[np.where(covers, values[41 * r + rising], -1).argmax(1)]
        np.testing.assert_array_equal(found[r], 41 * r + best)


def test_a_riskless_life_with_types_mortality_debt_and_a_bequest_has_its_closed_form():
    ages, survival, betas = 5, np.array([0.99, 0.9, 0.8, 0.7, 0.0]), np.array([0.9, 0.99])
    household = saver(
        types={"beta": (betas, [0.25, 0.75])},
        discount=lambda p, s: s.beta,
        survival=lambda p, s: s.by_age(survival),
        bequest=lc.Bequest(lambda p, s: jnp.where(s.age == ages - 1, 4.0, 0.0), 0.5),
        initial_assets=-0.2,
        save={"limit": -0.8},
    )
    solution = lc.solve(household)
    alive = np.r_[1, survival[:-1].cumprod()]
    # Consumption at each age and then the bequest plus its shift, in proportion to the first.
    weights = betas[:, None] ** np.arange(ages + 1) * np.r_[alive, 4 * alive[-1]]
    prices = 1.03 ** -np.r_[np.arange(ages), ages - 1.0]
    path = np.sqrt(weights / prices)
    path *= (-0.2 * 1.03 + prices @ np.r_[np.ones(ages), 0.5]) / (path @ prices)[:, None]
    population = solution.distribution()
    np.testing.assert_allclose(population.mean("consumption"), [0.25, 0.75] @ path[:, :-1], rtol=1e-8)
    np.testing.assert_allclose(population.alive, alive)
    assert population.mean("savings")[0] < 0
    welfare = solution.welfare()
    np.testing.assert_allclose(welfare.value, [0.25, 0.75] @ np.sum(weights * (1 - 1 / path), 1), rtol=1e-8)
    np.testing.assert_allclose(welfare.years, [0.25, 0.75] @ weights[:, :-1].sum(1))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("egm", 1e-4), ("vfi", 1e-3)])
def test_hours_meet_their_first_order_conditions(method, tolerance):
    wages = np.array([1.0, 4.5, 1.5, 0.0])
    hours = lc.Hours(lambda p, s: s.by_age(wages), 3.0, 0.5, most=0.75, progressivity=0.15)
    household = saver(
        ages=range(4),
        cash=lambda p, s: 1.03 * s.a,
        grid=Grid(0.0, 6.0, 300, bend=2.0),
        initial_assets=0.8,
        save={"hours": hours},
    )

    def path(first):
        consumption = first * (0.96 * 1.03) ** (np.arange(4) / 2)
        return consumption, np.minimum((0.85 * wages**0.85 / consumption**2 / 3) ** (1 / 2.15), 0.75)

    def surplus(first):
        consumption, worked = path(first)
        return 0.8 * 1.03 + ((wages * worked) ** 0.85 - consumption) @ 1.03 ** -np.arange(4.0)

    consumption, worked = path(brentq(surplus, 0.1, 5))
    assert worked.max() == 0.75
    population = lc.solve(household, method=method).distribution()
    np.testing.assert_allclose(population.mean("consumption"), consumption, rtol=tolerance)
    np.testing.assert_allclose(population.mean("hours"), worked, rtol=tolerance)


@pytest.mark.slow
def test_permanent_income_as_a_unit_gives_what_it_gives_as_a_state():
    growth, weights = np.array([0.8, 1.25]), np.array([0.4, 0.6])
    transitory = lc.Shock("theta", ([0.5, 1.2], [0.3, 0.7]))
    fields = {"grid": Grid(0.0, 10.0, 400, bend=1.0), "bequest": lc.Bequest(2.0), "initial_assets": 0.5}
    in_units = saver(
        lc.PermanentIncome("growth", (growth, weights), level="P"),
        transitory,
        cash=lambda p, s: 1.03 * s.a + s.theta,
        outputs={"c": lambda p, s: s.P * s.consumption},
        **fields,
    )
    up = np.eye(11, k=1) * 0.6 + np.eye(11, k=-1) * 0.4
    up += np.diag(1 - up.sum(1))
    in_levels = saver(
        lc.Markov("P", (1.25 ** np.arange(-5.0, 6), up, up[5])),
        transitory,
        cash=lambda p, s: 1.03 * s.a + s.P * s.theta,
        outputs={"c": lambda p, s: s.consumption},
        **fields,
    )
    solution, expected = lc.solve(in_units), lc.solve(in_levels)
    np.testing.assert_allclose(solution.value(), expected.value(), atol=1e-4)
    expected = expected.distribution()
    for found, tolerance in (
        (solution.distribution(), 5e-4),
        (solution.simulate(jax.random.key(0), 10**5), 0.01),
    ):
        np.testing.assert_allclose(found.mean("c"), expected.mean("c"), rtol=tolerance)
        variances = (x.covariance(jnp.log(x["c"]), jnp.log(x["c"])) for x in (found, expected))
        np.testing.assert_allclose(*variances, rtol=2 * tolerance)


@pytest.mark.slow
def test_a_shock_that_ends_is_one_that_takes_its_mean_afterwards():
    def wealth(sd, **ending):
        def distribution(p, s):
            values = jnp.exp(p * NORMAL.nodes)
            return values if ending else jnp.where(s.age > 2, WEIGHTS @ values, values), WEIGHTS

        stages = lc.PermanentIncome("g", distribution, **ending), lc.Shock("y", distribution, **ending)
        solution = lc.solve(saver(*stages, cash=lambda p, s: s.a + s.y, bequest=lc.Bequest(2.0)), sd)
        return jnp.append(solution.distribution().mean("savings"), solution.value())

    found = jax.jvp(lambda sd: wealth(sd, until=2), (0.2,), (1.0,))
    np.testing.assert_allclose(found, jax.jvp(wealth, (0.2,), (1.0,)), rtol=1e-9)


class Crash(lc.Stage):
    name = "crash"

    def branches(self, p, s):
        return {"a": s.a * jnp.array([1.2, 0.7])}

    def probabilities(self, p, s):
        return [0.75, 0.25]


def test_a_stage_of_ones_own_that_changes_assets_gets_the_right_marginal_value():
    """With no income and CRRA utility, consumption is a share of wealth that has a closed form."""
    solution = lc.solve(saver(Crash(), cash=lambda p, s: s.a))
    ratio = np.sqrt(0.96 * (0.75 / 1.2 + 0.25 / 0.7))
    found = solution.at(0, cash=[1.0, 7.0])["consumption"]
    np.testing.assert_allclose(found, np.array([1, 7]) / np.sum(ratio ** np.arange(5)), rtol=1e-7)


WORKER = saver(
    lc.Markov("z", lambda p, s: rouwenhorst(3, p[0], jnp.full(4, 0.2), initial_sigma=0.3)),
    lc.LogitChoice(
        "work", [0, 1], payoff=lambda p, s: -p[1] * s.work * (2 - s.last.work), scale=0.3, initial=1
    ),
    cash=lambda p, s: 1.03 * s.a + jnp.where(s.work, jnp.exp(s.z), 0.5),
    survival=lambda p, s: 1 - p[2] * s.work,
    initial_assets=([0.0, 1.0], [0.5, 0.5]),
)
WORKING = np.array([0.8, 0.4, 0.1])


@jax.jit
def work_and_wealth(population):
    return jnp.concatenate([population.mean("work"), population.mean("savings", given="work")[:-1]])


def exact_moments(parameters):
    return work_and_wealth(lc.solve(WORKER, parameters).distribution())


@pytest.fixture(scope="module")
def jacobian_by_differences():
    jacobian = differences(exact_moments, WORKING, 1e-6)
    assert np.abs(jacobian).max() > 0.5  # far above the tolerances of the tests that use it
    return jacobian


@pytest.fixture(scope="module")
def workers():
    return lc.solve(WORKER, WORKING).simulate(jax.random.key(2), 100_000)


@pytest.mark.slow
def test_the_distributions_derivatives_equal_finite_differences(jacobian_by_differences):
    jacobian = jax.jit(jax.jacrev(exact_moments))(WORKING)
    np.testing.assert_allclose(jacobian, jacobian_by_differences, atol=1e-6)


@pytest.mark.slow
def test_simulated_moments_have_the_distributions_derivatives(jacobian_by_differences):
    def simulated_moments(parameters):
        return work_and_wealth(lc.solve(WORKER, parameters).simulate(jax.random.key(1), 100_000))

    jacobian = jax.jit(jax.jacfwd(simulated_moments))(WORKING)
    np.testing.assert_allclose(jacobian, jacobian_by_differences, atol=0.04)


@pytest.mark.slow
def test_simulated_moments_are_those_of_the_distribution(workers):
    np.testing.assert_allclose(work_and_wealth(workers), exact_moments(WORKING), atol=6e-3)


@pytest.mark.slow
def test_replayed_agents_have_the_moments_of_the_new_parameters(workers):
    moved = WORKING + 0.05
    replayed = lc.solve(WORKER, moved).replay(workers)
    np.testing.assert_allclose(work_and_wealth(replayed), exact_moments(moved), atol=6e-3)
    assert np.abs(exact_moments(moved) - exact_moments(WORKING)).max() > 0.02


BATCH = np.array([[0.6, 0.1], [0.3, 0.2]])


def means_tested_wealth(floor_and_onset):
    floor, onset = floor_and_onset
    solution = lc.solve(MEANS_TESTED, {"floor": floor, "onset": onset})
    agents = solution.simulate(jax.random.key(0), 50)
    return jnp.concatenate([solution.distribution().mean("a"), agents.mean("a")])


@pytest.fixture(scope="module")
def wealth_one_at_a_time():
    return [means_tested_wealth(parameters) for parameters in BATCH]


@pytest.fixture(scope="module")
def traced_for_an_accelerator():
    with schedule("accelerator"):
        return jax.jit(jax.vmap(means_tested_wealth)).trace(BATCH)


@pytest.mark.slow
def test_a_batch_of_parameters_gives_what_each_gives_alone(wealth_one_at_a_time):
    np.testing.assert_allclose(jax.vmap(means_tested_wealth)(BATCH), wealth_one_at_a_time, rtol=1e-10)


@pytest.mark.slow
def test_an_accelerators_schedule_gives_the_same_moments(traced_for_an_accelerator, wealth_one_at_a_time):
    with schedule("accelerator"):
        wealth = traced_for_an_accelerator.lower().compile()(BATCH)
    np.testing.assert_allclose(wealth, wealth_one_at_a_time, rtol=1e-10)


@pytest.mark.slow
def test_an_accelerators_schedule_never_waits_for_the_host(traced_for_an_accelerator):
    program = str(traced_for_an_accelerator.jaxpr)
    assert not any(word in program for word in ("while[", "cond[", "callback"))


def test_moments_of_a_population_are_those_of_its_points():
    generator = np.random.default_rng(0)
    first, second = generator.random((2, 1, 9)), generator.random((2, 4, 1))
    x, y, kept = generator.normal(size=(2, 4, 9)), generator.normal(size=(2, 1, 9)), np.arange(4) > 0
    condition = np.broadcast_to(kept[:, None], (2, 4, 1))
    population = lc.Population(
        {"x": np.where(condition, x, np.nan), "y": y, "kept": condition}, (first, second)
    )
    for age in range(2):
        weights = (first * second)[age, kept].ravel()
        points = x[age, kept].ravel(), np.tile(y[age, 0], 3)
        assert population.mean("x", "kept")[age] == pytest.approx(np.average(points[0], weights=weights))
        expected = np.cov(*points, aweights=weights, ddof=0)[0, 1]
        assert population.covariance("x", "y", "kept")[age] == pytest.approx(expected)


def test_a_condition_is_never_taken_for_a_weight():
    population = lc.Population({"type": np.array([[1.0, 2.0]] * 2)}, (np.ones((2, 2)),))
    with pytest.raises(InputError, match="must be 0 or 1"):
        population.mean("type", given="type")
    assert np.isnan(jax.jit(lambda x: x.quantile("type", 0.5, given="type"))(population)).all()
    np.testing.assert_array_equal(population.mean("type", given=population["type"] == 2), 2)


@pytest.fixture(scope="module")
def lognormal_population():
    normal = np.random.default_rng(0).permutation(norm.ppf((np.arange(4000) + 0.5) / 4000)).reshape(2, -1)
    columns = {"x": np.exp(normal), "mostly_zero": np.maximum(normal - 2, 0)}
    return lc.Population(columns, (np.ones_like(normal),))


@pytest.mark.parametrize("probability", [0.1, 0.5, 0.9])
def test_a_quantile_is_unbiased_for_a_lognormal(lognormal_population, probability):
    pooled = lognormal_population.quantile("x", probability, ages=np.ones((1, 2)))
    np.testing.assert_allclose(pooled, np.exp(norm.ppf(probability)), rtol=1e-3)


@pytest.mark.parametrize("probability", [0.1, 0.5, 0.9])
def test_a_quantile_is_exact_inside_a_mass_point(lognormal_population, probability):
    np.testing.assert_array_equal(lognormal_population.quantile("mostly_zero", probability), 0)


def cash_with_faults(p, s):
    gross_return = jnp.array([1.0, 1.03])[p["return_index"]]
    income = s.y * jnp.where(s.age < 2, p["early_income"], 1.0)
    asset_tested_benefit = p["benefit"] * (s.a < 1)
    return gross_return * s.a + income + asset_tested_benefit


# A household in which each parameter can cause one fault. At `FAULTLESS` it has none.
FAULT_PRONE = saver(
    lc.Shock("y", lambda p, s: ([0.5, 1.5], [0.5, jnp.where(s.age == 3, p["probability"], 0.5)])),
    cash=cash_with_faults,
    discount=lambda p, s: p["discount"],
    survival=lambda p, s: p["survival"],
    initial_assets=lambda p, s: ([0.0, p["rich_assets"]], [0.5, p["rich_share"]]),
)
FAULTLESS = {
    "early_income": 1.0,
    "benefit": 0.0,
    "rich_assets": 0.0,
    "rich_share": 0.5,
    "probability": 0.5,
    "discount": 0.96,
    "survival": 1.0,
    "return_index": np.array(1),
}


def test_a_sound_solution_has_no_warnings():
    assert lc.solve(FAULT_PRONE, FAULTLESS).warnings() == []


@pytest.mark.parametrize(
    ("changes", "code", "data"),
    [
        ({"early_income": 40.0}, "savings-beyond-grid", {"age": 1, "top": 20}),
        ({"early_income": -0.1}, "no-cash-above-limit", {"age": 0, "share": 1.0}),
        ({"rich_assets": 25.0}, "initial-assets-beyond-grid", {"age": 0}),
        ({"rich_share": 0.6}, "invalid-entry-probabilities", {"age": 0}),
        ({"rich_share": 0.6}, "distribution-not-finite", {"age": 0}),
        ({"benefit": 0.5}, "continuation-value-jumps", {}),
        ({"probability": 0.6}, "solution-not-finite", {"age": 2}),
        ({"probability": 0.6}, "invalid-shock-probabilities", {"age": 3, "stage": "y"}),
        ({"survival": 1.1}, "invalid-survival", {"age": 0}),
        ({"discount": np.nan}, "ingredient-not-finite", {"age": 0, "ingredient": "discount"}),
    ],
)
def test_each_fault_draws_its_own_warning(changes, code, data):
    warning = with_code(code, lc.solve(FAULT_PRONE, FAULTLESS | changes).warnings())
    assert {name: warning.data[name] for name in data} == data


def test_an_index_out_of_range_is_named_in_a_warning():
    solution = lc.solve(FAULT_PRONE, FAULTLESS | {"return_index": np.array(2)})
    assert "index 2 " in with_code("index-out-of-range", solution.warnings()).data["detail"]


@pytest.mark.slow
def test_a_choice_with_no_available_option_draws_a_warning():
    choice = lc.LogitChoice("work", [0, 1], scale=0.2, available=lambda p, s: s.age != 2)
    warning = with_code("invalid-discrete-choice", lc.solve(saver(choice)).warnings())
    assert warning.data == {"age": 2, "stage": "work"}


def solved_on_even_grid(points):
    shock = lc.Shock("y", ([0.05, 1.2], [0.2, 0.8]))
    return lc.solve(saver(shock, cash=lambda p, s: 1.03 * s.a + s.y, grid=Grid(0.0, 5.0, points)))


@pytest.fixture(scope="module")
def coarse():
    return solved_on_even_grid(6)


@pytest.mark.slow
def test_the_consumption_error_is_the_size_of_the_true_error(coarse):
    fine = solved_on_even_grid(2000)
    cash = np.linspace(0.05, 3, 200)
    error = np.abs(coarse.at(3, cash=cash)["consumption"] / fine.at(3, cash=cash)["consumption"] - 1).max()
    assert np.abs(coarse.diagnostics()["consumption_error"][3]).max() == pytest.approx(error, rel=0.5)


@pytest.mark.slow
def test_a_coarse_grid_draws_a_warning_of_euler_errors(coarse):
    assert coarse.warnings()[0].code == "large-euler-errors"


@pytest.mark.slow
def test_money_in_dollars_draws_a_warning_of_rounding():
    dollars = saver(cash=lambda p, s: s.a + 4e4, grid=Grid(0.0, 1e6, 50), preferences=lc.CRRA(5.0))
    assert lc.solve(dollars).warnings()[-1].code == "utility-lost-to-rounding"


COIN = ([0.0, 1.0], [0.5, 0.5])


@pytest.mark.parametrize(
    ("household", "message"),
    [
        (lambda: saver(ages=[1, 2]), "range of two or more"),
        (lambda: dataclasses.replace(saver(), stages=[Crash()]), "last stage must be a Save"),
        (lambda: saver(grid=Grid(-1.0, 5.0, 10)), "negative limit"),
        (lambda: saver(lc.Shock("a", COIN)), "given to 2"),
        (lambda: saver(lc.Shock("age", COIN)), "another name"),
        (lambda: saver(lc.PermanentIncome("g", COIN), WORKER.stages[1]), "cannot be divided"),
        (lambda: saver(lc.LogitChoice("w", [0, 1], scale=1, initial=2)), "one of its options"),
        (lambda: saver(cash=lambda p, s: s.wealth), "s.wealth is not known .* s.age, s.a"),
        (lambda: saver(lc.Shock("y", COIN), cash=lambda p, s: s.last.y), "s.last.y is not known"),
        (lambda: saver(survival=np.ones(5)), "survival must be one number"),
        (lambda: saver(survival=lambda p, s: s.by_age(np.ones(4))), "each of the 5 ages"),
        (lambda: saver(survival=lambda p, s: jnp.tanh(s.a)), "may depend on the assets"),
        (lambda: saver(lc.Shock("y", COIN), save={"limit": lambda p, s: -s.y}), "limit depends on y"),
        (lambda: saver(lc.Shock("y", ([1, 2], [1.0]))), "2 values, but probabilities"),
        (lambda: saver(lc.Markov("z", ([1, 2], np.eye(3), [0.5, 0.5]))), "transitions of shape"),
        (lambda: saver(discount=lambda p: 0.9), r"the others take \(p, s\)"),
        (lambda: saver(preferences=lambda p: 2.0), "must be a CRRA"),
    ],
)
def test_a_bad_declaration_is_refused_with_its_cause(household, message):
    with pytest.raises(InputError, match=message):
        lc.solve(household())


def test_indexing_an_array_by_age_is_refused_with_advice():
    with pytest.raises(TypeError, match=r"s\.by_age"):
        lc.solve(saver(ages=range(25, 30), cash=lambda p, s: s.a + jnp.ones(5)[s.age]))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"age": 5, "a": 1.0, "sick": 0}, "one age from 0 to 4"),
        ({"age": 0, "sick": 0}, "either the assets"),
        ({"age": 0, "a": 1.0}, "position of sick"),
        ({"age": 0, "a": 1.0, "sick": 2}, "sick must be the position"),
        ({"age": 0, "a": 1.0, "sick": 0.0}, "not the value itself"),
        ({"age": 0, "a": 1.0, "ill": 0}, "Unknown variable"),
    ],
)
def test_a_state_that_does_not_exist_is_refused(state, message):
    with pytest.raises(InputError, match=message):
        lc.solve(MEANS_TESTED, POOR).at(**state)
