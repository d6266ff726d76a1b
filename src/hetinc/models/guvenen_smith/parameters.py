"""The model's parameters, the sizes of its grids, and the values that each may take."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hetinc.errors import InputError, require_known
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size

FIRST_AGE, WORKING_YEARS, RETIRED_YEARS = 25, 41, 15
LAST_AGE = FIRST_AGE + WORKING_YEARS - 1
EXPERIENCE = np.arange(1.0, WORKING_YEARS + 1)
AGES = FIRST_AGE - 1 + EXPERIENCE
SPAN = 3.0  # the grids of alpha and of the beliefs reach this many standard deviations each side
MAX_TRANSITIONS = 20_000_000


def _hump() -> np.ndarray:
    """The paper does not print its profile. This one rises by 0.35 to age 50; a fit takes the data's."""
    return 0.35 * (1 - ((EXPERIENCE - 26) / 25) ** 2)


class Parameters(eqx.Module):
    """The defaults are Table I, column 1.

    In year t = 1, ..., 41 of work, income is `floor + exp(profile[t] + alpha + beta t + z + eps)`, with
    z = rho z[-1] + eta. Households know alpha, and learn beta and z from their income.

    Attributes:
        sigma_alpha, sigma_beta, corr_alpha_beta: the spread of income's level and growth rate.
        rho, sigma_eta: the persistence and the size of the persistent shock.
        sigma_eps: the size of the transitory shock.
        lam: the deviation of the part of beta unknown at 25, over sigma_beta.
        delta: the discount factor.
        psi: lenders discount future earnings by this, on top of interest; 1 is the natural limit.
        sigma_y, sigma_c: measurement error in log income and log consumption, drawn each year.
        sigma_c0, mu_c: the deviation and the mean of an error in log consumption that is drawn once.
        risk_aversion: relative risk aversion.
        bond_price: 1 / (1 + r).
        income_floor: the least income, as a share of mean income.
        pension_scale: multiplies the pension formula.
        borrowing_scale: multiplies the borrowing limit; 0 forbids debt.
        profile: the part of log income that all share, at ages 25 to 65.
        transitory: "seen" if households can tell eps from z, and otherwise "unseen".
    """

    sigma_alpha: Any = 0.284
    sigma_beta: Any = 0.01852
    corr_alpha_beta: Any = -0.162
    rho: Any = 0.754
    sigma_eta: Any = 0.196
    sigma_eps: Any = 0.004
    lam: Any = 0.345
    delta: Any = 0.950
    psi: Any = 0.874
    sigma_y: Any = 0.147
    sigma_c: Any = 0.356
    sigma_c0: Any = 0.428
    mu_c: Any = 0.0
    risk_aversion: Any = 2.0
    bond_price: Any = 0.95
    income_floor: Any = 0.05
    pension_scale: Any = 1.0
    borrowing_scale: Any = 1.0
    profile: Float[Array | np.ndarray, " 41"] = eqx.field(default_factory=_hump)
    transitory: str = eqx.field(default="unseen", static=True)

    def __check_init__(self) -> None:
        require_known("kind of transitory shock", self.transitory, ["unseen", "seen"])
        if np.shape(self.profile)[-1:] != (WORKING_YEARS,):
            raise InputError(f"The profile needs one value for each age from {FIRST_AGE} to {LAST_AGE}.")
        known = {
            name: float(value)
            for name in ADMISSIBLE
            if np.ndim(value := getattr(self, name)) == 0 and not isinstance(value, jax.core.Tracer)
        }
        require_admissible(known)


def as_arrays(parameters: Parameters) -> Parameters:
    """Python floats and arrays would each compile a program of their own."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x, float), parameters)


ADMISSIBLE = {
    "sigma_alpha": (0.0, 1.5),
    "sigma_beta": (0.0, 0.06),
    "corr_alpha_beta": (-1.0, 1.0),
    "rho": (0.0, 1.0),
    "sigma_eta": (0.001, 0.6),
    "sigma_eps": (0.0, 0.6),
    "lam": (0.0, 1.0),
    "delta": (0.5, 1.2),
    "psi": (0.0, 1.0),
    "sigma_y": (0.0, 2.0),
    "sigma_c": (0.0, 2.0),
    "sigma_c0": (0.0, 2.0),
    "mu_c": (-50.0, 50.0),
    "risk_aversion": (0.2, 10.0),
    "bond_price": (0.8, 1.05),
    "income_floor": (0.0, 0.5),
    "pension_scale": (0.0, 5.0),
    "borrowing_scale": (0.0, 1.0),
}


def require_admissible(values: dict[str, float]) -> None:
    for name, value in values.items():
        lower, upper = ADMISSIBLE[name]
        if not lower <= value <= upper:
            hint = " It is a fraction: the paper's 1.852 is 0.01852." if name == "sigma_beta" else ""
            raise InputError(f"{name} must lie between {lower:g} and {upper:g}, not {value:g}.{hint}")
    limit = math.sqrt(1 - values.get("corr_alpha_beta", 0.0) ** 2)
    if values.get("lam", 0.0) > limit + 1e-9:
        raise InputError(
            f"lam is {values['lam']:g}, above its limit of sqrt(1 - corr_alpha_beta^2) = {limit:.4f}: "
            "households know alpha, and so know the part of beta that it predicts."
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grids:
    """Points for alpha, the two beliefs and cash; nodes for the surprise and for a seen transitory shock."""

    alpha: int = 3
    slope: int = 11
    persistent: int = 7
    cash: int = 32
    nodes: int = 5
    transitory_nodes: int = 3

    def __post_init__(self) -> None:
        sizes = dataclasses.asdict(self)
        for name, size in sizes.items():
            require_size(f"The grid size {name!r}", size, 2, 200 if name.endswith("nodes") else 2000)
        if math.prod(sizes.values()) > MAX_TRANSITIONS:
            raise InputError(f"The product of the grid sizes may not exceed {MAX_TRANSITIONS:,}.")

    @property
    def axes(self) -> tuple[Grid, Grid, Grid, Grid]:
        slope, persistent, alpha = (Grid(-SPAN, SPAN, n) for n in (self.slope, self.persistent, self.alpha))
        return slope, persistent, alpha, Grid(0.0, 40.0, self.cash, bend=0.3)
