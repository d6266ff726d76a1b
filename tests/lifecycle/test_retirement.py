"""The retirement model, against its closed form without shocks and against brute force with them."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, ndtri

from hetinc.lifecycle import retirement

DEFAULT = retirement.Parameters()


def closed_form(cash, pay, discount, interest, work_cost):
    """With log utility and no shocks: the value and consumption of the best number of further years of work.

    `pay[k]` arrives k periods on. Each date of retirement leaves a concave problem, whose consumption is the
    least, over horizons, of resources up to the horizon divided by the sum of discount factors.
    """
    left, plans = len(pay), []
    for years in range(1, left):
        income = np.where((np.arange(left) > 0) & (np.arange(left) <= years), pay, 0)
        held, path = cash, []
        for t in range(left):
            ahead = np.arange(left - t)
            resources = held + np.cumsum((ahead > 0) * income[t:] / interest**ahead)
            path.append(np.min(resources / np.cumsum(discount**ahead)))
            held = interest * (held - path[-1]) + np.append(income, 0)[t + 1]
        utility = np.log(path) - work_cost * (np.arange(left) < years)
        plans.append((utility @ discount ** np.arange(left), path[0]))
    return max(plans)


def brute_force(p, cash, size=1500):
    """For each period, a worker's consumption and probability of working, by searching a grid of savings."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    levels, savings = np.geomspace(0.5, 150, size), np.r_[0, np.geomspace(0.05, 100, 2 * size)]
    power, scale = 1 - p.risk_aversion, p.taste_scale

    def utility(c):
        return (c**power - 1) / power

    def choose(cash, future, left):
        total = utility(np.maximum(cash[:, None] - savings, 1e-9)) + future - p.work_cost
        # A retiree's consumption is constant, since discount * interest is 1.
        annuity = np.sum(p.discount ** np.arange(left))
        options = np.array([total.max(1), annuity * utility(cash / annuity)]) / scale
        return cash - savings[total.argmax(1)], options

    future, found = np.zeros(len(savings)), {}
    for period in reversed(range(25)):
        consumption, options = choose(cash, future, 25 - period)
        found[period] = consumption, np.exp(options[0] - logsumexp(options, 0))
        value, age = scale * logsumexp(choose(levels, future, 25 - period)[1], 0), 20 + period
        pay = np.exp(0.75 + 0.04 * age - 0.0002 * age**2 + p.wage_sd * ndtri((nodes + 1) / 2))
        future = p.discount * weights / 2 @ np.interp(1.05 * savings + pay[:, None], levels, value)
    return found


@pytest.mark.slow
def test_the_default_model_gives_the_choices_of_a_fine_search():
    """Consumption is from a search over 12,000 levels of savings, and the probabilities are dcegm's too."""
    solution = retirement.solve(DEFAULT)
    for period, consumption, probabilities in [
        (0, [4.104, 4.381, 4.173, 3.861], [1.000, 0.976]),
        (10, [4.493, 4.572, 4.458, 4.775], [1.000, 0.793]),
        (20, [4.719, 4.922, 6.555, 10.825], [0.555, 0.263]),
    ]:
        cash = np.array([5.0, 10, 20, 40])
        np.testing.assert_allclose(solution.consumption(period, cash), consumption, atol=1e-3)
        np.testing.assert_allclose(solution.work_probability(period, cash)[2:], probabilities, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "cash"),
    [
        ({"discount": 0.98, "gross_interest": 1.0, "log_wage": (np.log(20), 0.0, 0.0)}, (5, 400)),
        ({}, (1, 80)),
    ],
)
def test_with_no_shocks_the_solution_is_the_closed_form(changes, cash):
    p = retirement.Parameters(work_cost=1.0, risk_aversion=1.0, taste_scale=0.0, wage_sd=0.0, **changes)
    solution, cash = retirement.solve(p), np.linspace(*cash, 60)
    for period in (5, 20, 23):
        pay = np.exp(np.polynomial.polynomial.polyval(np.arange(20 + period, 45), p.log_wage))
        value, consumption = np.transpose(
            [closed_form(m, pay, p.discount, p.gross_interest, 1) for m in cash]
        )
        np.testing.assert_allclose(solution.consumption(period, cash), consumption, rtol=1e-3)
        found = solution.solution.at(20 + period, cash=cash, wage=0, work=1)["value"] - p.work_cost
        np.testing.assert_allclose(found, value, atol=1e-3)


@pytest.mark.slow
def test_with_shocks_the_solution_is_within_half_a_percent_of_brute_force():
    p = retirement.Parameters(work_cost=0.25, risk_aversion=2.5, taste_scale=0.05, wage_sd=0.2)
    solution, cash = retirement.solve(p), np.linspace(2, 12, 21)
    for period, (consumption, probability) in brute_force(p, cash).items():
        np.testing.assert_allclose(solution.consumption(period, cash), consumption, rtol=5e-3)
        np.testing.assert_allclose(solution.work_probability(period, cash), probability, atol=5e-3)


@pytest.mark.slow
def test_the_derivatives_of_the_choices_equal_finite_differences():
    def choices(x):
        solution = retirement.solve(retirement.Parameters(*x))
        return jax.numpy.array([solution.work_probability(10, 40.0), solution.consumption(3, 25.0)])

    x = np.array([0.35, 1.95, 0.2, 0.35])
    differences = np.transpose([(choices(x + step) - choices(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(choices))(x), differences, rtol=1e-5)
    np.testing.assert_allclose(differences[0, :3], [-1.800, -0.915, 0.025], atol=1e-3)
