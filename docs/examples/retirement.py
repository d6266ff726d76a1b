"""
When to retire, and how much to save for it
===========================================

In Iskhakov, Jorgensen, Rust and Schjerning (2017), a worker chooses each year how much to save and whether to
go on working. Work costs utility and is paid a year later, and retirement is final. Those who plan to retire
sooner save more, so consumption can fall as cash on hand rises. The problem is therefore not concave, and the
engine solves it by the endogenous grid method (EGM) with an upper envelope.

This example declares the model, draws its consumption function, and estimates it from a simulated panel. The
same model comes ready-made as ``hetinc.lifecycle.retirement``.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import hetinc
from hetinc import Parameter
from hetinc.lifecycle import CRRA, Household, LogitChoice, Save, Shock, solve
from hetinc.numerics import Grid

nodes, weights = np.polynomial.legendre.leggauss(5)


def wage(p, s):
    """Lognormal pay and its probabilities, by Gauss-Legendre quadrature over the normal's quantiles."""
    mean = 0.75 + 0.04 * s.age - 0.0002 * s.age**2
    return jnp.exp(mean + p["wage_sd"] * norm.ppf((nodes + 1) / 2)), weights / 2


work = LogitChoice(
    "work",
    [0, 1],
    payoff=lambda p, s: -p["work_cost"] * s.work,
    scale=lambda p, s: p["taste_scale"],
    available=lambda p, s: s.work <= s.last.work,
    initial=1,
)
save = Save("a", Grid(0, 100, 150, bend=10.0), cash=lambda p, s: 1.05 * s.a + s.last.work * s.wage)
household = Household(
    ages=range(20, 45),
    preferences=lambda p: CRRA(p["risk_aversion"]),
    discount=1 / 1.05,
    stages=[Shock("wage", wage), work, save],
    outputs={"pay": lambda p, s: s.last.work * s.wage, "paid": lambda p, s: s.last.work},
)
truth = {"work_cost": 0.35, "risk_aversion": 1.95, "taste_scale": 0.2, "wage_sd": 0.35}

# %%
# Without shocks to pay or tastes, consumption drops at each level of cash at which the worker plans to retire
# a year earlier. The shocks smooth those jumps.

cash = np.linspace(1, 60, 600)
for label, p in {"with shocks": truth, "with none": truth | {"taste_scale": 0.0, "wage_sd": 0.0}}.items():
    plt.plot(cash, solve(household, p).at(30, cash=cash, work=1)["consumption"], label=label)
plt.gca().set(xlabel="cash at 30", ylabel="consumption of one who goes on working")
plt.legend()

# %%
# Now estimate the four parameters by matching moments by age, from a simulated panel of overlapping cohorts
# in which a fifth of the rows are missing. Each ``Parameter`` has a name, a starting value and two bounds.
# The cost of work and the scale of the taste shocks are in units of utility, which change with risk aversion,
# so their confidence intervals are computed in logs.

model = hetinc.Model(
    [
        Parameter("work_cost", 0.5, 0.01, 5.0, log_interval=True),
        Parameter("risk_aversion", 1.5, 0.5, 5.0),
        Parameter("taste_scale", 0.3, 0.01, 2.0, log_interval=True),
        Parameter("wage_sd", 0.2, 0.01, 1.0),
    ],
    household=household,
    match=["mean(work)", "mean(a)", "cov(log_consumption, a)", "var(log_pay | paid)"],
    age_groups=5,
)
panel = model.simulate_panel(truth, households=3_000)
panel = panel.keep(lambda rows: np.random.default_rng(0).random(len(rows)) < 0.8, "Nonresponse")
result = model.fit(panel)
print(result)
plt.figure(result.plot("fit"))
