"""Survival probabilities in old age, from a US life table, and the prices of life annuities."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hetinc.numerics.sizes import require_size

# The probability of dying within the year, for US men in 1990, from age 50. Social Security Administration,
# period life tables of the 2020 Trustees Report (PerLifeTables_M_Hist_TR2020.csv), column q(x).
_FIRST_AGE = 50
_DEATH_RATES = (
    0.006230, 0.006806, 0.007455, 0.008185, 0.008997, 0.009895, 0.010877, 0.011943, 0.013094, 0.014339,
    0.015701, 0.017181, 0.018762, 0.020443, 0.022242, 0.024230, 0.026395, 0.028668, 0.031037, 0.033559,
    0.036322, 0.039402, 0.042823, 0.046627, 0.050824, 0.055426, 0.060419, 0.065793, 0.071548, 0.077731,
    0.084480, 0.091787, 0.099538, 0.107716, 0.116421, 0.125788, 0.135929, 0.146916, 0.158779, 0.171510,
    0.185086, 0.199473, 0.214631, 0.230521, 0.247100, 0.263788, 0.280446, 0.296927, 0.313075, 0.328729,
    0.345165, 0.362423, 0.380544, 0.399572, 0.419550, 0.440528, 0.462554, 0.485682, 0.509966, 0.535464,
)  # fmt: skip


def survival_curve(age: int, years: int) -> Float[np.ndarray, " years"]:
    """Give the probability that a man alive at `age` is still alive 0, 1, ..., `years` - 1 years later.

    With q(x) the probability of dying at age x, from the life table for US men in 1990, entry t is the
    product of 1 - q(x) over the ages x from `age` to `age + t - 1`. The first entry is 1.

    Raises:
        InputError: if `age` is below 50, or the curve would go past age 110.
    """
    last_age = _FIRST_AGE + len(_DEATH_RATES)
    require_size("The age at which survival starts", age, _FIRST_AGE, last_age)
    require_size("The number of years of survival", years, 1, last_age - age + 1)
    first_row = age - _FIRST_AGE
    death_rates = np.array(_DEATH_RATES[first_row : first_row + years - 1])
    return np.append(1, np.cumprod(1 - death_rates))


def annuity_prices(survival: Float[Array, " years"], gross_return: ScalarLike) -> Float[Array, " years"]:
    """Give the actuarially fair price today of 1 that is paid in year t if the buyer is then alive.

    The price is (survival[t] / survival[0]) / gross_return^t, and the sum over t is the price of a life
    annuity.

    Args:
        survival: the probability of being alive in each year, starting with this one.
        gross_return: one plus the yearly interest rate.
    """
    return survival / survival[0] / gross_return ** jnp.arange(len(survival))
