"""
Consumption over the life cycle
===============================

Why does consumption rise and then fall with age, as income does? In Gourinchas and Parker (2002), young
households keep a buffer of savings against income risk and otherwise consume what they earn, while older ones
save for retirement. This example solves their model and draws its profile of consumption.

Income is permanent income P times a transitory shock, which is zero with a probability of 0.3% a year. Log P
is a random walk around a polynomial in age. Households work from 26 to 65, and never borrow. Retirement is
summarised by a consumption rule at 66: with cash on hand m in units of P, they consume (0.0015 + 0.071 m) P.
The inputs and the preferences are those of the replication by Andrews, Gentzkow and Shapiro (2017), without
its adjustment for family size.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from hetinc.lifecycle import CRRA, Bequest, Household, PermanentIncome, Save, Shock, solve
from hetinc.numerics import Grid, gauss_hermite

AGES = range(26, 66)
INTEREST = 1.0344  # the gross return on savings
NO_INCOME = 0.00302  # the probability of a year without income
# The trend of log permanent income is a polynomial in age, with the constant first.
QUINTIC = [6.8013936, 0.3264338, -0.0148947, 3.63424e-4, -4.411685e-6, 2.056916e-8]
LOG_INCOME = np.polynomial.polynomial.polyval(np.array(AGES), QUINTIC)
nodes, weights = gauss_hermite(7)


def permanent(p, s):
    """The gross growth of P and its probabilities. The log shock has a variance of 0.0212, after entry."""
    trend = s.by_age(np.diff(LOG_INCOME, prepend=LOG_INCOME[0]))
    sd = jnp.where(s.age == AGES[0], 0, 0.0212**0.5)
    return jnp.exp(trend + sd * nodes), weights


# The transitory shock is either zero, or lognormal with a log variance of 0.044.
transitory = jnp.append(0, jnp.exp(0.044**0.5 * nodes)), jnp.append(NO_INCOME, (1 - NO_INCOME) * weights)


# Under the rule at 66, savings a' at 65 have the marginal value INTEREST * u'(0.0015 + SLOPE * a'). That is
# the marginal value of a bequest with this weight and shift, so a bequest stands in for retirement.
SLOPE = 0.071 * INTEREST
retirement = Bequest(lambda p, s: INTEREST * SLOPE ** -p["risk_aversion"], shift=0.0015 / SLOPE)
# Wealth at entry, in units of P, is lognormal. These are 200 equally likely quantiles of it.
first_wealth = np.exp(norm.ppf((np.arange(200) + 0.5) / 200, -2.794, 1.784))

household = Household(
    ages=AGES,
    preferences=lambda p: CRRA(p["risk_aversion"]),
    discount=lambda p, s: p["discount"],
    stages=[
        PermanentIncome("growth", permanent, level="P"),
        Shock("theta", transitory),
        Save("a", Grid(0.0, 40.0, 80, bend=1e-3), cash=lambda p, s: INTEREST * s.a + s.theta, concave=True),
    ],
    bequest=retirement,
    initial_assets=(first_wealth / INTEREST, np.full(200, 1 / 200)),
    outputs={"log_c": lambda p, s: jnp.log(s.P * s.consumption), "has_income": lambda p, s: s.theta > 0},
)


def log_consumption(p):
    """Mean log consumption at each age, in dollars, among households that have an income."""
    return LOG_INCOME[0] + solve(household, p).distribution().mean("log_c", given="has_income")


estimates = {"discount": 0.9574, "risk_aversion": 0.6526}
print("Warnings:", solve(household, estimates).warnings())
consumption = np.exp(log_consumption(estimates))

# %%
# The Jacobian of the profile shows that the discount factor and risk aversion move it in nearly the same way.
# That is why the profile identifies them so weakly.

slopes = jax.jacfwd(log_consumption)(estimates)
print(f"Correlation of their effects: {np.corrcoef(slopes['discount'], slopes['risk_aversion'])[0, 1]:.2f}")

plt.plot(AGES, np.exp(LOG_INCOME), label="income")
plt.plot(AGES, consumption, label="consumption")
plt.gca().set(xlabel="age", ylabel="1987 dollars")
plt.legend()
