"""The parameters of Kaplan (2012), and the sizes of the grids on which the model is solved.

Money is in units of the mean annualised wage: what the average worker would earn by working his whole
time endowment. Hours are a share of that endowment.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from hetinc.errors import InputError
from hetinc.lifecycle.mortality import survival_curve
from hetinc.lifecycle.taxes import ProgressiveTax
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size

Scalar = float | Array

# Potential experience in each working year, and age less experience for a typical worker (Appendix C.2).
EXPERIENCE = np.arange(3, 41)
AGE_AT_ENTRY = 19
RETIREMENT_AGE = AGE_AT_ENTRY + int(EXPERIENCE[-1]) + 1
# The paper's moments, and so its wage and unemployment profiles, stop two years short of retirement.
OBSERVED_YEARS = 36
FLAT_AT_THE_END = np.minimum(np.arange(len(EXPERIENCE)), OBSERVED_YEARS - 1)
# The hours in a year that count as the whole time endowment: the most that the paper's sample allows.
TIME_ENDOWMENT = 5200.0
WEEKS = 52
_RETIRED_YEARS = 35
_MAX_STATES = 500_000_000
_BEND = 0.07


def _curve(coefficients: tuple[float, ...]) -> Float[Array, " years"]:
    """A polynomial in decades since experience 3, lowest power first, and flat after experience 38."""
    return jnp.asarray(np.polynomial.polynomial.polyval(FLAT_AT_THE_END / 10, coefficients))


def _profile(*coefficients: float) -> Array:
    return eqx.field(default_factory=lambda: _curve(coefficients))


class Parameters(eqx.Module):
    """The defaults are Table 2 (1) and Table 4. Profiles that the paper only draws are our PSID estimates.

    Attributes:
        gamma, sigma: relative risk aversion, and the inverse of the Frisch elasticity.
        mean_phi, cv_phi: the mean and the coefficient of variation of the log-normal distaste for work.
        chi: how a spell of unemployment changes that distaste, in equation (6).
        beta: the discount factor.
        borrowing_limit, interest_rate: the least wealth allowed, and its return before tax.
        a0_share_debt, a0_share_assets: the shares who start with debts and with assets. The rest have none.
        a0_mean_log_debt, a0_sd_log_debt, a0_mean_log_assets, a0_sd_log_assets: their log-normal sizes.
        a0_correlation: of initial wealth with the fixed effect in wages, in a Gaussian copula.
        v_mu_y, v_mu_h, v_mu_c: the variances of measurement error in log earnings, hours and consumption.
        rho, v_eta, v_alpha: the persistence of log wages, the variance of its shocks, and the fixed effect's.
        v_eps, v_eps_profile: their product is the transitory variance by year, with `v_mu_y + v_mu_h` in it.
        wage_profile: mean log wages by year, up to a constant.
        unemployment, incidence: their product is the chance of a spell, by year.
        lazy: how that chance rises with the distaste for work.
        spell_mean, spell_sd: a spell takes the first, give or take the second, as a share of the year.
        tau_0, tau_1, tau_2: the earnings tax (14).
        tau_a, tau_c: the taxes on capital income and on consumption.
        replacement_rate, average_hours: the pension is that share of earnings at those hours (Appendix F.1).
        survival: the chance of being alive in each year of retirement.
    """

    gamma: Scalar = 2.33
    sigma: Scalar = 2.10
    cv_phi: Scalar = 0.21
    chi: Scalar = -0.36
    beta: Scalar = 0.989
    mean_phi: Scalar = 66.4

    borrowing_limit: Scalar = -0.22
    interest_rate: Scalar = 0.03

    a0_share_debt: Scalar = 0.125
    a0_share_assets: Scalar = 0.82
    a0_mean_log_debt: Scalar = -3.25
    a0_sd_log_debt: Scalar = 1.18
    a0_mean_log_assets: Scalar = -2.6
    a0_sd_log_assets: Scalar = 1.62
    a0_correlation: Scalar = 0.6

    v_mu_y: Scalar = 0.02
    v_mu_h: Scalar = 0.02
    v_mu_c: Scalar = 0.08

    rho: Scalar = 0.958
    v_alpha: Scalar = 0.065
    v_eta: Scalar = 0.017
    v_eps: Scalar = 0.081
    v_eps_profile: Float[Array, " years"] = _profile(1.0)
    wage_profile: Float[Array, " years"] = _profile(0.0, 0.9936, -0.6406, 0.2053, -0.02441)

    unemployment: Scalar = 1.0
    incidence: Float[Array, " years"] = _profile(0.2390, -0.1159, -0.0014, 0.0222, -0.00472)
    lazy: Scalar = 0.0
    spell_mean: Scalar = 0.20
    spell_sd: Scalar = 0.17

    tau_0: Scalar = 0.0
    tau_1: Scalar = 0.63768
    tau_2: Scalar = -0.13615
    tau_a: Scalar = 0.40
    tau_c: Scalar = 0.08
    replacement_rate: Scalar = 0.34
    average_hours: Scalar = 0.44
    survival: Float[Array, " retired"] = eqx.field(
        default_factory=lambda: jnp.asarray(survival_curve(RETIREMENT_AGE, _RETIRED_YEARS))
    )

    @property
    def gross_return(self) -> Scalar:
        return 1 + self.interest_rate * (1 - self.tau_a)

    @property
    def tax(self) -> ProgressiveTax:
        return ProgressiveTax(self.tau_0, self.tau_1, self.tau_2)

    def initial_wealth(self, fixed_effect: Array, luck: Array) -> Array:
        """Wealth on entering the labour market, given two independent standard normal draws."""
        score = self.a0_correlation * fixed_effect + jnp.sqrt(1 - self.a0_correlation**2) * luck

        def tail(beyond: Array, share: Scalar, mean: Scalar, deviation: Scalar) -> Array:
            inside = beyond < share
            rank = jnp.where(inside, beyond / jnp.where(inside, share, 1), 0.5)
            return jnp.where(inside, jnp.exp(mean - deviation * ndtri(rank)), 0)

        assets = tail(ndtr(-score), self.a0_share_assets, self.a0_mean_log_assets, self.a0_sd_log_assets)
        return assets - tail(ndtr(score), self.a0_share_debt, self.a0_mean_log_debt, self.a0_sd_log_debt)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grids:
    """How many points each state has. The defaults are the paper's (Appendix F.3).

    Assets run from the borrowing limit to `asset_range` above it. `spells=False` drops unemployment from
    the model, which makes it three times as fast.
    """

    assets: int = 30
    phi: int = 3
    fixed: int = 5
    persistent: int = 11
    transitory: int = 5
    spells: bool = True
    asset_range: float = 40.0

    def __post_init__(self) -> None:
        require_size("The number of asset points", self.assets, 8, 5_000)
        require_size("The number of persistent states", self.persistent, 2, 101)
        for name in ("phi", "fixed", "transitory"):
            require_size(f"The number of {name} states", getattr(self, name), 1, 51)
        each_year = math.prod((self.assets, self.phi, self.fixed, self.persistent, self.transitory, 3))
        require_size("The number of states at all ages", each_year * len(EXPERIENCE), 1, _MAX_STATES)
        if not 1 <= self.asset_range < math.inf:
            raise InputError(f"asset_range must be at least 1, not {self.asset_range}.")

    @property
    def above_limit(self) -> Grid:
        return Grid(0.0, self.asset_range, self.assets, bend=_BEND)

    def wealth(self, floor: Float[Array, " kinds"]) -> Float[Array, "assets 1 kinds"]:
        """That grid, above each kind's own limit."""
        return floor + self.above_limit.points.astype(floor.dtype)[:, None, None]

    def steps_above_limit(self, above: Array) -> Array:
        """How many steps up that grid a level of wealth lies."""
        return (
            (self.assets - 1)
            * jnp.log1p(jnp.maximum(above, 0) / _BEND)
            / math.log1p(self.asset_range / _BEND)
        )


PAPER_GRIDS = Grids()
