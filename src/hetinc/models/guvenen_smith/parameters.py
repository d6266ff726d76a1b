"""The model's parameters, the values that each may take, its calendar, and the sizes of its grids."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hetinc.errors import InputError, require_known
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size

FIRST_AGE = 25
WORKING_YEARS = 41
RETIRED_YEARS = 15
LAST_AGE = FIRST_AGE + WORKING_YEARS - 1  # the last working age, 65
EXPERIENCE = np.arange(1.0, WORKING_YEARS + 1)  # the paper's t, which is 1 at age 25
AGES = FIRST_AGE - 1 + EXPERIENCE

_GRID_SPAN = 3.0  # the grids of alpha and of the beliefs reach this many standard deviations each side
_MOST_CASH = 40.0  # the top of the grid of cash on hand, in years of the household's own trend income
_CASH_BEND = 0.3  # crowds that grid near the borrowing limit, where the policy is most curved
_MOST_GRID_PRODUCT = 20_000_000
_MOST_POINTS = 2000
_MOST_NODES = 200


def _default_profile() -> np.ndarray:
    """Give a quadratic that rises by 0.35 from age 25 to its peak at 50. The paper does not print its own."""
    return 0.35 * (1 - ((EXPERIENCE - 26) / 25) ** 2)


class Parameters(eqx.Module):
    """The parameters of the Guvenen-Smith model. The defaults are the paper's Table I, column 1.

    In year t = 1, ..., 41 of work (ages 25 to 65), a household's income is::

        Y[t] = floor + exp(profile[t] + alpha + beta * t + z[t] + eps[t]),
        z[t] = rho * z[t-1] + eta[t],    z[0] = 0.

    Its level alpha and its growth rate beta are drawn once, and the shocks eta and eps each year. All are
    normal with a mean of zero. The household knows alpha, and learns beta and z from its income.

    Attributes:
        sigma_alpha: the standard deviation across households of alpha, the level of log income.
        sigma_beta: the standard deviation of beta, the yearly growth rate. It is a fraction, so the paper's
            1.852 percent is 0.01852.
        corr_alpha_beta: the correlation of alpha and beta.
        rho: the autocorrelation of the persistent part of income, z.
        sigma_eta: the standard deviation of the persistent shock.
        sigma_eps: the standard deviation of the transitory shock.
        lam: the standard deviation of the part of beta that is unknown at 25, over sigma_beta. At 0,
            households know their growth rate. It is at most sqrt(1 - corr_alpha_beta^2).
        delta: the yearly discount factor.
        psi: the looseness of the borrowing limit. Lenders discount future earnings by this factor each year,
            on top of interest, so 1 gives the natural limit.
        sigma_y, sigma_c: the standard deviations of the measurement errors in log income and in log
            consumption, which are drawn anew each year.
        sigma_c0, mu_c: the standard deviation and the mean of a further error in log consumption, which is
            drawn once for each household.
        risk_aversion: the coefficient of relative risk aversion.
        bond_price: 1 / (1 + r), where r is the interest rate.
        income_floor: the lowest possible income, as a share of mean income.
        pension_scale: a factor that multiplies the pension formula.
        borrowing_scale: a factor that multiplies the borrowing limit; 0 forbids debt.
        profile: the part of log income that all households share, at ages 25 to 65. The default rises by
            0.35 to age 50. A fit estimates it from the data.
        transitory: "seen" if households can tell eps from the rest of income, and otherwise "unseen".

    Raises:
        InputError: if a value is outside the range in which the model can be solved.

    Example:
        >>> parameters = hetinc.guvenen_smith.Parameters(rho=0.9, lam=0.0)
        >>> parameters.rho, parameters.sigma_beta
        (0.9, 0.01852)
    """

    sigma_alpha: float | Array = 0.284
    sigma_beta: float | Array = 0.01852
    corr_alpha_beta: float | Array = -0.162
    rho: float | Array = 0.754
    sigma_eta: float | Array = 0.196
    sigma_eps: float | Array = 0.004
    lam: float | Array = 0.345
    delta: float | Array = 0.950
    psi: float | Array = 0.874
    sigma_y: float | Array = 0.147
    sigma_c: float | Array = 0.356
    sigma_c0: float | Array = 0.428
    mu_c: float | Array = 0.0
    risk_aversion: float | Array = 2.0
    bond_price: float | Array = 0.95
    income_floor: float | Array = 0.05
    pension_scale: float | Array = 1.0
    borrowing_scale: float | Array = 1.0
    profile: Float[Array | np.ndarray, " 41"] = eqx.field(default_factory=_default_profile)
    transitory: str = eqx.field(default="unseen", static=True)

    def __check_init__(self) -> None:
        require_known("kind of transitory shock", self.transitory, ["unseen", "seen"])
        if np.shape(self.profile)[-1:] != (WORKING_YEARS,):
            raise InputError(f"The profile needs one value for each age from {FIRST_AGE} to {LAST_AGE}.")
        checkable = {}
        for name in ADMISSIBLE:
            value = getattr(self, name)
            # Under jit or grad a value is not known yet, and a batch of values is left unchecked.
            if np.ndim(value) == 0 and not isinstance(value, jax.core.Tracer):
                checkable[name] = float(value)
        require_admissible(checkable)


def as_arrays(parameters: Parameters) -> Parameters:
    """Turn every Python float into an array, so that one compiled program serves all values."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x, float), parameters)


class Range(NamedTuple):
    """The lowest and highest values of a parameter, both included."""

    lower: float
    upper: float


# The values that a user may give. The search keeps to narrower bounds, which are in space.py.
ADMISSIBLE = {
    "sigma_alpha": Range(0.0, 1.5),
    "sigma_beta": Range(0.0, 0.06),
    "corr_alpha_beta": Range(-1.0, 1.0),
    "rho": Range(0.0, 1.0),
    "sigma_eta": Range(0.001, 0.6),
    "sigma_eps": Range(0.0, 0.6),
    "lam": Range(0.0, 1.0),
    "delta": Range(0.5, 1.2),
    "psi": Range(0.0, 1.0),
    "sigma_y": Range(0.0, 2.0),
    "sigma_c": Range(0.0, 2.0),
    "sigma_c0": Range(0.0, 2.0),
    "mu_c": Range(-50.0, 50.0),
    "risk_aversion": Range(0.2, 10.0),
    "bond_price": Range(0.8, 1.05),
    "income_floor": Range(0.0, 0.5),
    "pension_scale": Range(0.0, 5.0),
    "borrowing_scale": Range(0.0, 1.0),
}


def require_admissible(values: Mapping[str, float]) -> None:
    """Raise `InputError` if a named value is outside its range, or lam exceeds sqrt(1 - corr^2)."""
    for name, value in values.items():
        lower, upper = ADMISSIBLE[name]
        if not lower <= value <= upper:
            hint = " It is a fraction: the paper's 1.852 is 0.01852." if name == "sigma_beta" else ""
            raise InputError(f"{name} must lie between {lower:g} and {upper:g}, not {value:g}.{hint}")
    lam_limit = math.sqrt(1 - values.get("corr_alpha_beta", 0.0) ** 2)
    if values.get("lam", 0.0) > lam_limit + 1e-9:
        raise InputError(
            f"lam is {values['lam']:g}, above its limit of sqrt(1 - corr_alpha_beta^2) = {lam_limit:.4f}: "
            "households know alpha, and so know the part of beta that it predicts."
        )


class GridAxes(NamedTuple):
    """The grid of each state variable, in the order of the policy's axes."""

    slope: Grid
    persistent: Grid
    alpha: Grid
    cash: Grid


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grids:
    """The sizes of the grids on which the household's problem is solved, and of its quadrature rules.

    The grids of alpha and of the two beliefs are evenly spaced, and reach three standard deviations each side
    of the mean. That of cash on hand runs from the borrowing limit to 40 years of the household's trend
    income (its income at its believed beta, with z and eps at zero), with more points near the limit.

    Attributes:
        alpha: the number of points for the level of log income.
        slope: the number of points for the household's belief about its growth rate, beta.
        persistent: the number of points for its belief about the persistent part of income, z.
        cash: the number of points for cash on hand, which is wealth plus this year's income.
        nodes: the number of Gauss-Hermite nodes for next year's surprise (forecast error) in log income.
        transitory_nodes: the number of nodes for the transitory shock, if households see it separately.

    Raises:
        InputError: if a size is below 2 or too large, or the product of all six exceeds 20 million.
    """

    alpha: int = 3
    slope: int = 11
    persistent: int = 7
    cash: int = 32
    nodes: int = 5
    transitory_nodes: int = 3

    def __post_init__(self) -> None:
        sizes = dataclasses.asdict(self)
        for name, size in sizes.items():
            most = _MOST_NODES if name in ("nodes", "transitory_nodes") else _MOST_POINTS
            require_size(f"The grid size {name!r}", size, 2, most)
        if math.prod(sizes.values()) > _MOST_GRID_PRODUCT:
            raise InputError(f"The product of the grid sizes may not exceed {_MOST_GRID_PRODUCT:,}.")

    @property
    def axes(self) -> GridAxes:
        """The four grids themselves, as the named tuple `(slope, persistent, alpha, cash)`."""
        return GridAxes(
            slope=Grid(-_GRID_SPAN, _GRID_SPAN, self.slope),
            persistent=Grid(-_GRID_SPAN, _GRID_SPAN, self.persistent),
            alpha=Grid(-_GRID_SPAN, _GRID_SPAN, self.alpha),
            cash=Grid(0.0, _MOST_CASH, self.cash, bend=_CASH_BEND),
        )
