"""
Consumption over the life cycle
===============================

Why does consumption follow income up and then down? In Gourinchas and Parker (2002), young households keep a
buffer against income risk and otherwise consume what they earn, while older ones save for retirement.

Income is permanent income P times a transitory shock, which is zero in a few years in a thousand. Households
work from 26 to 65, and never borrow. At 66 they consume (0.0015 + 0.071 x wealth) x P. The inputs and the
preferences are those of Andrews, Gentzkow and Shapiro's (2017) replication, without its family sizes.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from hetinc.lifecycle import CRRA, Bequest, Household, PermanentIncome, Save, Shock, solve
from hetinc.numerics import Grid, gauss_hermite

AGES, INTEREST, NO_INCOME = range(26, 66), 1.0344, 0.00302
QUINTIC = [6.8013936, 0.3264338, -0.0148947, 3.63424e-4, -4.411685e-6, 2.056916e-8]
LOG_INCOME = np.polynomial.polynomial.polyval(np.array(AGES), QUINTIC)
nodes, weights = gauss_hermite(7)


def permanent(p, s):
    trend = s.by_age(np.diff(LOG_INCOME, prepend=LOG_INCOME[0]))
    sd = jnp.where(s.age == AGES[0], 0, 0.0212**0.5)
    return jnp.exp(trend + sd * nodes), weights


transitory = jnp.append(0, jnp.exp(0.044**0.5 * nodes)), jnp.append(NO_INCOME, (1 - NO_INCOME) * weights)


# The rule at 66 gives savings at 65 the marginal value of a bequest with this weight and shift.
SLOPE = 0.071 * INTEREST
retirement = Bequest(lambda p, s: INTEREST * SLOPE ** -p["risk_aversion"], shift=0.0015 / SLOPE)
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
# The two parameters move the profile in nearly the same way, which is why it tells them apart so poorly.

slopes = jax.jacfwd(log_consumption)(estimates)
print(f"Correlation of their effects: {np.corrcoef(slopes['discount'], slopes['risk_aversion'])[0, 1]:.2f}")

plt.plot(AGES, np.exp(LOG_INCOME), label="income")
plt.plot(AGES, consumption, label="consumption")
plt.gca().set(xlabel="age", ylabel="1987 dollars")
plt.legend()
