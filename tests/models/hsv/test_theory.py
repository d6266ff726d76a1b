"""HSV's closed forms against simulation and numerical integration."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.optimize

from hetinc import hsv
from hetinc.models.hsv import closed_form
from hetinc.models.hsv.counterfactuals import _with_baseline_tastes
from hetinc.models.hsv.model import PAIRS, PARTS, moment_parts

_simulate = jax.jit(hsv.simulate, static_argnums=3)
YEARS = 7
RNG = np.random.default_rng(0)
TIME_VARYING = hsv.Parameters(
    gamma=2.0, sigma=2.5, tau=0.2, tax_level=0.9, v_phi_alpha=-0.02, v_omega=RNG.uniform(0.005, 0.03, YEARS),
    v_eta=RNG.uniform(0.005, 0.03, YEARS), v_theta=RNG.uniform(0.01, 0.06, YEARS),
)  # fmt: skip
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(14)
WEIGHTS /= WEIGHTS.sum()


def approx(expected, **tolerance):
    return pytest.approx(float(expected), **tolerance)


def cell_moments(p, age, year, span, pairs=PAIRS):
    """The model's moments, as pairs by cells, where each cell has a single age."""
    age, year, span = np.broadcast_arrays(age, year, span)
    layout = hsv.Layout.of_cells(np.eye(40)[age], year, span, YEARS, pairs)
    return np.asarray(hsv.moments(p, layout)).reshape(len(pairs), -1)


def normal(variance, axis, mean=None):
    """Quadrature nodes along one of three axes; the default mean makes the exponential average one."""
    return ((-variance / 2 if mean is None else mean) + np.sqrt(variance) * NODES).reshape([-1] + [1] * axis)


def mean(values):
    """The expectation over the three axes of quadrature nodes."""
    return np.einsum("ijk,i,j,k", np.broadcast_to(values, (14, 14, 14)), WEIGHTS, WEIGHTS, WEIGHTS)


@pytest.mark.slow
def test_moments_match_a_million_lives():
    p = replace(TIME_VARYING, v_alpha0=np.linspace(0.07, 0.12, YEARS), v_phi=np.linspace(0.03, 0.06, YEARS))
    entry = np.repeat([-12, 2], 500_000)
    lives = dict(zip("whc", map(np.asarray, _simulate(p, jax.random.key(0), entry, YEARS)), strict=True))
    for born, year, span in [(-12, 0, 0), (-12, 5, 0), (2, 2, 0), (2, 6, 0), (-12, 1, 1), (2, 6, 2)]:
        x = {k: (v[:, year] - (v[:, year - span] if span else 0))[entry == born] for k, v in lives.items()}
        for (a, b), model in zip(PAIRS, cell_moments(p, [year - born], year, span)[:, 0], strict=True):
            product = (x[a] - x[a].mean()) * (x[b] - x[b].mean())
            assert abs(product.mean() - model) < 4 * product.std() / np.sqrt(len(product))


def test_with_no_tax_the_moments_are_equations_19_to_24():
    p = hsv.Parameters()
    a, k = (1 - p.gamma) / (p.sigma + p.gamma), (1 + p.sigma) / (p.sigma + p.gamma)
    alpha, eps = p.v_alpha0 + 10 * p.v_omega, p.v_kappa0 + 10 * p.v_eta + p.v_theta
    equations_19_to_24 = [
        alpha + eps + p.v_mu_y + p.v_mu_h,
        p.v_phi + p.v_zeta - 2 * a * p.v_phi_alpha + a**2 * alpha + eps / p.sigma**2 + p.v_mu_h,
        a * alpha + eps / p.sigma - p.v_mu_h - p.v_phi_alpha,
        p.v_phi - 2 * k * p.v_phi_alpha + k**2 * alpha + p.v_mu_c,
        k * alpha - p.v_phi_alpha,
        p.v_phi - (k + a) * p.v_phi_alpha + a * k * alpha,
    ]
    np.testing.assert_allclose(cell_moments(p, [10], 0, 0)[:, 0], equations_19_to_24, rtol=1e-12)


def test_with_no_tax_the_bond_price_is_equation_12():
    p = hsv.Parameters()
    k = (1 + p.sigma) / (p.sigma + p.gamma)
    price_12 = p.beta * np.exp(-p.gamma * k * (p.v_eta / (2 * p.sigma) - (p.gamma * k + 1) * p.v_omega / 2))
    assert hsv.bond_price(p) == approx(price_12)


def test_the_default_parameters_give_the_published_pass_through():
    assert [round(float(x), 2) for x in hsv.pass_through(hsv.Parameters()).values()] == [0.28, 0.19]


THREE_CELLS = hsv.Layout.of_cells(np.eye(3), np.arange(3), np.array([0, 0, 1]), YEARS)


def test_the_parts_of_each_moment_add_up_to_it():
    parts = moment_parts(TIME_VARYING, THREE_CELLS)
    np.testing.assert_allclose(parts.sum(axis=1), hsv.moments(TIME_VARYING, THREE_CELLS), atol=1e-14)


def test_insurable_risk_never_reaches_consumption():
    consumption_moments = moment_parts(TIME_VARYING, THREE_CELLS)[9:]  # after three pairs in three cells
    assert not consumption_moments[:, list(PARTS).index("insurable risk")].any()


def test_the_allocation_solves_the_planners_problem():
    p, v_kappa = TIME_VARYING, TIME_VARYING.v_kappa0 + TIME_VARYING.v_eta[2:4].sum()
    state = hsv.State(2, 3, 0.3, normal(p.v_zeta, 0, 0), -0.2, normal(v_kappa, 1), normal(p.v_theta[3], 2))
    w, h, c = np.exp(hsv.allocate(p, state))
    net = p.tax_level * (w * h) ** (1 - p.tau)
    taste = np.exp((1 - p.tau) * (p.sigma_hat + p.gamma) * state.phi + (p.sigma + p.tau) * state.zeta)
    assert mean(net) == approx(mean(c), rel=1e-10)
    np.testing.assert_allclose(taste * h**p.sigma, c**-p.gamma * (1 - p.tau) * net / h, rtol=1e-10)


@pytest.mark.parametrize("year", [2, YEARS + 1])
def test_prices_and_wealth_satisfy_the_households_intertemporal_conditions(year):
    p, now, at = TIME_VARYING, hsv.State(4, year, phi=0.1, alpha=0.2, kappa=-0.3), min(year + 1, YEARS - 1)
    omega, eta, theta = (normal(v[at], axis) for axis, v in enumerate((p.v_omega, p.v_eta, p.v_theta)))
    later = now._replace(age=5, year=year + 1, alpha=now.alpha + omega, kappa=now.kappa + eta, theta=theta)
    growth = hsv.allocate(p, later).log_consumption - hsv.allocate(p, now).log_consumption
    assert mean(p.beta * np.exp(-p.gamma * growth)) == approx(hsv.bond_price(p, year), rel=1e-10)
    zetas = np.sqrt(p.v_zeta) * NODES
    transfer = sum(w * hsv.transfer(p, later._replace(zeta=z)) for z, w in zip(zetas, WEIGHTS, strict=True))
    cost = mean(hsv.arrow_price(p, omega, year) * p.delta * (hsv.wealth(p, later) + transfer))
    assert cost == approx(hsv.wealth(p, now), rel=1e-9)  # (A6)


@pytest.mark.parametrize("family", ["insurable", "uninsurable"])
def test_household_shifts_satisfy_the_planners_first_order_conditions(family):
    p, adults, scale = TIME_VARYING, 2, 2.2
    c, h = hsv.household_shifts(p, adults, scale, family)
    multiplier = np.log(adults) - (1 - p.gamma) * np.log(scale) - p.gamma * c
    assert (p.sigma + p.tau) * h == approx(multiplier, abs=1e-12)
    gap = multiplier if family == "insurable" else c - np.log(adults) - (1 - p.tau) * h
    assert gap == approx(0, abs=1e-12)


@pytest.mark.parametrize("span", [1, 2])
@pytest.mark.parametrize("consumption", [True, False])
def test_closed_form_estimators_are_exact(span, consumption):
    p = TIME_VARYING if consumption else replace(TIME_VARYING, v_zeta=0.0, v_phi_alpha=0.0)
    start = np.arange(0, YEARS - span, span)

    def matrices(age, year, over):
        return cell_moments(p, age, year, over, [a + b for a in "whc" for b in "whc"]).T.reshape(-1, 3, 3)

    data = (
        matrices(5 + span, start + span, 0) - matrices(5, start, 0),
        matrices(9, start + span, span),
        matrices(0, start, 0),
    )
    if consumption:
        found = closed_form.estimate_with_consumption(*data, v_mu_h=p.v_mu_h, tau=p.tau)
    else:
        found = closed_form.estimate_without_consumption(*data, v_mu_y=p.v_mu_y, tau=p.tau)
    sums = {name: getattr(p, name)[1:].reshape(-1, span).sum(axis=1) for name in ("v_omega", "v_eta")}
    series = {"v_omega": sums["v_omega"], "v_eta": sums["v_eta"][:-1], "v_theta": p.v_theta[start]}
    for name, value in found.items():
        np.testing.assert_allclose(value, series.get(name, getattr(p, name)), atol=1e-8, err_msg=name)


_revenue = jax.jit(hsv.revenue)
NO_TASTES_OR_ERRORS = hsv.Parameters(
    gamma=1.5, tau=0.1, delta=0.8, v_mu_y=0.0, v_mu_h=0.0, v_mu_c=0.0, v_phi=0.0, v_phi_alpha=0.0, v_zeta=0.0
)


@pytest.mark.slow
def test_welfare_and_revenue_match_simulation():
    lives = _simulate(NO_TASTES_OR_ERRORS, jax.random.key(1), np.zeros(40_000, int), 60)
    w, h, c = np.exp(lives)
    utility = (
        (c**-0.5 - 1) / -0.5 - h ** (1 + NO_TASTES_OR_ERRORS.sigma) / (1 + NO_TASTES_OR_ERRORS.sigma)
    ) @ (NO_TASTES_OR_ERRORS.beta * 0.8) ** np.arange(60)
    tax = 0.2 * (w * h - (w * h) ** 0.9) @ 0.8 ** np.arange(60)
    assert abs(utility.mean() - jax.jit(hsv.welfare)(NO_TASTES_OR_ERRORS)) < 4 * utility.std() / 200
    assert abs(tax.mean() - _revenue(NO_TASTES_OR_ERRORS)) < 4 * tax.std() / 200


BASELINE = hsv.Parameters(gamma=1.5, tau=0.1)
NO_REFORM = {"v_omega": BASELINE.v_omega, "tau": BASELINE.tau, "tax_level": BASELINE.tax_level}


@jax.jit
@jax.value_and_grad
def gain_and_gradient(changes):
    return hsv.consumption_equivalent(BASELINE, replace(BASELINE, **changes))


def gain(**changes):
    return float(gain_and_gradient(NO_REFORM | changes)[0])


@pytest.mark.slow
def test_derivatives_of_the_welfare_gain_match_finite_differences():
    for name, derivative in gain_and_gradient(NO_REFORM)[1].items():
        difference = (gain(**{name: NO_REFORM[name] + 1e-5}) - gain(**{name: NO_REFORM[name] - 1e-5})) / 2e-5
        assert derivative == approx(difference, rel=1e-4), name


@pytest.mark.slow
def test_optimal_progressivity_matches_a_grid_search():
    p = BASELINE
    raised = jax.jit(
        lambda tau, level: hsv.revenue(_with_baseline_tastes(p, replace(p, tau=tau, tax_level=level)))
    )

    def neutral(tau):
        level = scipy.optimize.brentq(lambda level: raised(tau, level) - _revenue(p), 0.6, 1.5)
        return gain(tau=tau, tax_level=level)

    taus = np.arange(0.0, 0.7, 0.002).tolist()
    best = jax.device_get(jax.jit(hsv.optimal_progressivity)(p))
    assert best.tau == approx(max(taus, key=neutral), abs=0.002)
    assert best.gain == approx(neutral(float(best.tau)), rel=1e-6)
