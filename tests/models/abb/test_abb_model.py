"""The distributions, the filter and its scores, against brute force and closed forms."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import hetinc
from hetinc.models import abb
from hetinc.models.abb.data import prepare
from hetinc.models.abb.filtering import log_likelihoods, posterior_powers
from hetinc.models.abb.model import RANKS
from hetinc.models.abb.quantiles import Law
from hetinc.models.abb.regression import _quantile_regression, _solve_dual
from hetinc.runtime.devices import schedule

FIELDS = ("rho", "median", "spread", "initial_median", "initial_spread", "transitory_spread")


def perturbed(parameters, seed, size):
    random = np.random.default_rng(seed)
    fields = {name: getattr(parameters, name) for name in FIELDS}
    return replace(parameters, **{k: v + size * random.normal(size=np.shape(v)) for k, v in fields.items()})


PROCESS = perturbed(abb.Parameters(last_age=35, mean_age=30.0, sd_age=4.0), 0, 0.05)


@pytest.fixture(scope="module")
def sample():
    """Both parities of age, with skipped waves, late entry and early exit."""
    frame = abb.simulate_panel(PROCESS, households=450, waves=4).frame
    frame = frame.assign(age=frame.age + frame.id % 2)[np.random.default_rng(0).random(len(frame)) > 0.2]
    return prepare(hetinc.Panel(frame), None, "0")


def test_quantiles_cdf_and_density_describe_one_valid_distribution():
    random, z = np.random.default_rng(0), np.linspace(-8, 8, 161)[None]
    law = Law(random.normal(size=(50, 1)), np.exp(1.5 * random.normal(size=(5, 50, 1))))
    values, derivative = jax.jit(lambda z: jax.jvp(law.quantile, (z,), (jnp.ones_like(z),)))(z + 1e-7)
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(jax.jit(law.logit)(values) - z, 1e-7, atol=1e-9)
    np.testing.assert_allclose(
        jax.jit(law.density)(z + 1e-7) * derivative / scipy.stats.logistic.pdf(z), 1, atol=1e-6
    )


def test_equal_spreads_give_a_logistic_distribution():
    z = np.linspace(-25, 25, 5001)
    np.testing.assert_allclose(Law(1.0, np.full(5, 0.3)).quantile(z), 1 + 0.3 * z, atol=1e-12)


def test_the_transitory_component_has_mean_zero():
    z = np.linspace(-25, 25, 5001)
    mean = jax.jit(lambda: jnp.trapezoid(PROCESS.transitory(27).quantile(z) * scipy.stats.logistic.pdf(z), z))
    assert abs(mean()) < 1e-8


def test_the_filter_equals_integration_by_simulation(sample):
    """The density of a household's incomes is the mean over simulated etas of the density of the gaps."""
    layout, cells = sample.layout(160), sample.slots
    found, powers = eqx.filter_jit(lambda *both: (log_likelihoods(*both), posterior_powers(*both)))(
        PROCESS, layout
    )

    @jax.jit
    def simulated(first_age, income):
        ages, entering = (
            first_age + 2 * jnp.arange(4),
            np.broadcast_to(np.eye(4, 1, dtype=bool), (4, 100_000)),
        )
        eta = abb.model.draw(PROCESS, jax.random.key(1), ages, entering)[0]
        law = jax.vmap(PROCESS.transitory)(ages)
        densities = jax.vmap(lambda law, gap: law.density(law.logit(gap)))(
            law, jnp.nan_to_num(income)[:, None] - eta
        )
        joint = jnp.where(jnp.isnan(income)[:, None], 1.0, densities).prod(axis=0)
        mean = eta[0] @ joint / joint.sum()
        noise = jnp.linalg.norm((eta[0] - mean) * joint) / joint.sum()
        return joint.mean(), joint.std() / 100_000**0.5, mean, noise

    for household in range(12):
        rows, income = np.flatnonzero(sample.household == household), np.full(4, np.nan)
        income[(sample.age[rows] - sample.age[rows[0]]) // 2] = sample.income[rows]
        density, error, eta, noise = simulated(sample.age[rows[0]], income)
        assert abs(np.exp(found[household]) - density) < 4 * error + 0.01 * density
        assert abs(powers[cells][rows[0], 1] - eta) < 4 * noise + 0.002


def test_each_households_score_equals_finite_differences(sample):
    layout, far = sample.layout(40), perturbed(PROCESS, 1, 1.0)

    def along(steps):
        ends = {name: (getattr(PROCESS, name), getattr(far, name)) for name in FIELDS}
        fields = {name: a + step * (b - a) for step, (name, (a, b)) in zip(steps, ends.items(), strict=True)}
        return log_likelihoods(replace(PROCESS, **fields), layout)

    value, scores = jax.jit(along), jax.jit(jax.jacfwd(along))(np.zeros(6))
    differences = np.transpose([(value(step) - value(-step)) / 2e-6 for step in 1e-6 * np.eye(6)])
    np.testing.assert_allclose(scores, differences, atol=1e-3, rtol=1e-4)


@pytest.mark.slow
def test_blocks_of_lanes_and_the_gradient_alone_agree_with_the_scores_of_all_lanes_at_once():
    random = np.random.default_rng(0)
    frame = abb.simulate_panel(households=2_400, waves=4).frame
    frame = frame.assign(weight=random.lognormal(size=len(frame)))[random.random(len(frame)) > 0.2]
    problem = abb.problem(hetinc.Panel(frame), points=20)
    household = problem.inputs.lanes.household
    assert (household[:, 384:] == problem.households).all(axis=1).any()  # so some age is skipped
    assert household.shape[1] > 384
    point = problem.space.start + 0.05 * random.normal(size=len(problem.space.start))

    local = eqx.filter_jit(lambda objective: objective.local(point))
    in_blocks = local(problem.objective)
    with schedule("accelerator"):
        at_once = local(problem.objective)
    for name in ("value", "gradient", "curvature"):
        np.testing.assert_allclose(getattr(in_blocks, name), getattr(at_once, name), rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(problem.objective.gradient(point), at_once.gradient, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("rank", [1 / 12, 0.5, 11 / 12])
def test_quantile_regression_on_the_rows_near_the_line_equals_that_on_all(rank):
    random = np.random.default_rng(0)
    past, shock = random.standard_t(3, (2, 10_001))
    data = np.vander(past, 4), 0.8 * past + shock * (1 + np.abs(past)), random.lognormal(size=10_001), rank
    np.testing.assert_allclose(_quantile_regression(*data), _solve_dual(*data, np.zeros(4)), atol=1e-7)


@pytest.fixture(scope="module")
def lives():
    return jax.jit(abb.simulate, static_argnums=2)(PROCESS, jax.random.key(0), 100_000)


@pytest.fixture(scope="module")
def surfaces():
    return jax.jit(abb.moments)(PROCESS)


def test_the_chain_has_the_second_moment_of_simulated_lives(lives):
    chain = jax.jit(abb.solve)(PROCESS)
    mass = np.linalg.multi_dot([chain.initial, *chain.transitions])
    assert float(mass @ chain.states[-1] ** 2) == pytest.approx(
        float(np.mean(lives.persistent[:, -1] ** 2)), rel=0.03
    )


def test_the_quantiles_of_eta_are_those_of_simulated_lives(lives, surfaces):
    np.testing.assert_allclose(surfaces.eta, np.quantile(lives.persistent, RANKS), atol=0.01)


def test_persistence_is_the_derivative_of_the_conditional_quantile(surfaces):
    z = scipy.special.logit(RANKS)[None]
    quantiles = jax.jit(lambda eta: PROCESS.persistent(eta[:, None], 30.0).quantile(z))
    differences = (quantiles(surfaces.eta + 1e-6) - quantiles(surfaces.eta - 1e-6)) / 2e-6
    np.testing.assert_allclose(surfaces.persistence, differences, atol=1e-7)


def test_skewness_turns_from_positive_to_negative_as_eta_rises(surfaces):
    assert surfaces.skewness[0] > 0 > surfaces.skewness[-1]


@pytest.mark.slow
def test_solve_simulate_and_moments_work_under_grad_and_vmap():
    def figures(rho):
        process = replace(abb.presets.restricted(PROCESS, "linear"), rho=rho)
        chain, lives = abb.solve(process, 20), abb.simulate(process, jax.random.key(0), 50)
        return jnp.array(
            [abb.moments(process).persistence.mean(), chain.transitions[0, 5, 5], lives.persistent.var()]
        )

    both = jax.jit(jax.vmap(jax.value_and_grad(lambda rho, pick: figures(rho) @ pick)))
    values, derivatives = both(np.tile([0.9, 0.9 + 1e-7], 3), np.eye(3).repeat(2, axis=0))
    assert values[0] == pytest.approx(0.9)
    np.testing.assert_allclose(derivatives[::2], np.diff(values)[::2] / 1e-7, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"spread": 1.0}}, "must have the shape"),
        ({"values": {"scale": -1}}, "must be positive"),
        ({"parameters": PROCESS, "spacing": 3}, "moves every 2 years"),
        ({"preset": "liner"}, "Did you mean 'linear'"),
    ],
)
def test_a_panel_is_not_drawn_from_unusable_values(options, message):
    with pytest.raises(hetinc.InputError, match=message):
        abb.simulate_panel(households=10, **options)
