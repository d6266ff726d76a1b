"""
Risk aversion and patience, from wealth by age
==============================================

How patient and how risk averse must college graduates be, to hold the wealth that they do? This example
estimates the discount factor and relative risk aversion by matching median wealth at each age. As in
Carroll's lecture notes SolvingMicroDSOPs, households face permanent and transitory income shocks, cannot
borrow, and retire at 66.

The data moments are medians of the ratio of wealth to permanent income, for five-year age groups in the
Survey of Consumer Finances (SCF). They come from the repository econ-ark/EstimatingMicroDSOPs (MIT licence).
Income growth follows Cagetti (2003), and death rates are the Social Security Administration's for men born in
1960, both as the Python package HARK gives them.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

import hetinc
from hetinc import Parameter
from hetinc.lifecycle import CRRA, Household, PermanentIncome, Save, Shock
from hetinc.numerics import Grid

AGES = range(25, 121)
INTEREST = 1.03  # the gross return on savings
age = np.array(AGES)
# Permanent income grows by a cubic in age while at work, halves at retirement, and is then nearly flat.
LOG_GROWTH = np.polyval([0.000513, -0.001441, -0.014049, 0.021402], (age - 45) / 10)
GROWTH = np.select([age == 25, age <= 65, age == 66], [1.0, np.exp(LOG_GROWTH), 0.50188], 0.99939)
DEATHS = """17 17 17 18 20 20 21 22 24 25 26 24 22 22 24 26 28 31 33 34 38 40 42 46 49 52 56 61 66 72 78 85 92
    99 107 115 123 131 138 144 150 158 167 177 189 202 217 234 252 273 298 326 356 386 418 455 500 556 627 713
    809 913 1023 1139 1260 1389 1525 1671 1828 1997 2163 2322 2470 2604 2720 2841 2968 3100 3239 3383
    3534 3692 3858 4030 4210 4399 4596 4802 5017 5242 5477 5723 5980 6248 6529 10000"""  # per 10,000
SURVIVAL = 1 - np.array(DEATHS.split(), float) / 10_000


def lognormal(s, sd):
    """Seven equally likely values of a lognormal shock with a mean of 1. There is no risk at entry."""
    values = 7 * np.diff(norm.cdf(norm.ppf(np.linspace(0, 1, 8)) - sd))
    return jnp.where(s.age > 25, values, 1.0)


def permanent(p, s):
    """The gross growth of permanent income, and its probabilities."""
    return s.by_age(GROWTH) * lognormal(s, 0.12083), jnp.full(7, 1 / 7)


def transitory(p, s):
    """Income over permanent income, and its probabilities. It is 0.3 in a bad year, and has a mean of 1."""
    bad_year = jnp.where(s.age > 25, 0.05, 0.0)
    usual = lognormal(s, 0.19621) * (1 - 0.3 * bad_year) / (1 - bad_year)
    return jnp.append(0.3, usual), jnp.append(bad_year, jnp.full(7, (1 - bad_year) / 7))


household = Household(
    ages=AGES,
    preferences=lambda p: CRRA(p["risk_aversion"]),
    discount=lambda p, s: p["discount"],
    survival=lambda p, s: s.by_age(SURVIVAL),
    stages=[
        PermanentIncome("growth", permanent, until=65),
        Shock("income", transitory, until=65),
        Save("a", Grid(0, 60, 32, bend=0.5), cash=lambda p, s: INTEREST * s.a + s.income, concave=True),
    ],
    initial_assets=(np.array([0.17, 0.5, 0.83]) / INTEREST, np.full(3, 1 / 3)),
    outputs={"wealth": lambda p, s: INTEREST * s.a},
)
parameters = [Parameter("risk_aversion", 3.0, 0.3, 15.0), Parameter("discount", 0.97, 0.8, 1.1)]
model = hetinc.Model(parameters, household=household, match=["median(wealth)"])

# Each age group runs from its `first` age for five years. The weights make the fit one of relative errors.
first = np.arange(26, 57, 5)
medians = np.array([0.5575, 0.9676, 2.1681, 3.2350, 4.6885, 6.1428, 8.2099])
scf = pd.DataFrame({"first_age": first, "last_age": first + 4, "value": medians, "weight": 1 / medians**2})

result = model.fit(scf)
print(result)
plt.figure(result.plot("fit"))
