"""The closed form against the conditions for an optimum, which suffice in a concave problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc.lifecycle.riskless import riskless_consumption

GROSS_RETURN = 1.04
GAMMA = 2.0
PENSION = 1.0
DEBT_LIMITS = np.array([0.5, 0.1, 0.6, 0.0, 0.9, 0.3, 0.2, 0.0])
YEARS = np.arange(len(DEBT_LIMITS))


@jax.jit
def consumption(cash, beta, year):
    ahead = YEARS - year
    return riskless_consumption(
        cash,
        jnp.array(PENSION),
        prices=jnp.where(ahead >= 0, GROSS_RETURN**-ahead, 0),
        growth=(beta * GROSS_RETURN) ** (ahead / GAMMA),
        debt_limits=DEBT_LIMITS,
        may_bind=ahead >= 0,
    )


@pytest.mark.parametrize("beta", [0.6, 0.9, 1.1])
def test_a_life_meets_the_kuhn_tucker_conditions(beta):
    cash = np.linspace(-1.2, 6, 50)
    spent, slack = np.zeros((2, len(YEARS), len(cash)))
    for year in YEARS:
        spent[year] = consumption(cash, beta, year)
        saving = cash + PENSION - spent[year]
        slack[year] = saving + DEBT_LIMITS[year]
        cash = GROSS_RETURN * saving
    multiplier = 1 - beta * GROSS_RETURN * (spent[1:] / spent[:-1]) ** -GAMMA
    binds = slack[:-1] < 1e-12
    assert 0 < binds.mean() < 1
    assert spent.min() > 0
    assert slack.min() > -1e-12
    assert multiplier.min() > -1e-12
    np.testing.assert_allclose(multiplier[~binds], 0, atol=1e-12)
    np.testing.assert_allclose(slack[-1], 0, atol=1e-12)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_past_years_leave_the_derivatives_exact(differentiate):
    cash, step = np.array([-0.5, 1.0, 5.0]), 1e-6
    difference = (consumption(cash, 0.9 + step, 3) - consumption(cash, 0.9 - step, 3)) / (2 * step)
    np.testing.assert_allclose(differentiate(consumption, 1)(cash, 0.9, 3), difference, atol=1e-7)


def test_with_no_limit_that_may_bind_consumption_is_infinite():
    assert consumption(np.ones(1), 0.9, len(YEARS)) == np.inf
