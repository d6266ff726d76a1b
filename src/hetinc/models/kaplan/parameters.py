"""The parameters of Kaplan (2012), the model's calendar, and the grids on which it is solved.

The whole folder uses these conventions.

- Money is in units of the mean annualised wage, which is what the average worker would earn by working his
  whole time endowment. Hours are a share of that endowment.
- The life cycle is measured in years of potential experience: age, less years of education, less six.
- A *period* is a year of working life, counted from zero. Period 0 is experience 3, and 37 is experience 40.
- A *kind* of household is a combination of the disutility of work phi, the fixed effect in wages and the
  persistent wage.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PyTree

from hetinc.errors import InputError
from hetinc.lifecycle.mortality import survival_curve
from hetinc.lifecycle.taxes import ProgressiveTax
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size

Scalar = float | Array

# Potential experience in each period.
EXPERIENCE = np.arange(3, 41)
# Age less experience, for a typical worker (Appendix C.2).
AGE_AT_ENTRY = 19
RETIREMENT_AGE = AGE_AT_ENTRY + int(EXPERIENCE[-1]) + 1
# The paper's moments cover experience 3 to 38, and so stop two years short of retirement.
OBSERVED_YEARS = 36
# 0, 1, ..., 35, 35, 35. Indexing a profile of the data by this extends it, flat, to the whole working life.
NEAREST_OBSERVED_PERIOD = np.minimum(np.arange(len(EXPERIENCE)), OBSERVED_YEARS - 1)
# The hours in a year that count as the whole time endowment: the most that the paper's sample allows.
TIME_ENDOWMENT = 5200.0
WEEKS_IN_A_YEAR = 52

_RETIRED_YEARS = 35
_TIME_ENDOWMENTS = 3  # no unemployment, a short spell or a long one
_MAX_STATES = 500_000_000
# Asset points are evenly spaced in log(wealth - limit + offset). They crowd near the limit, where the
# policy functions are most curved.
_ASSET_GRID_OFFSET = 0.07


def _polynomial_default(*coefficients: float) -> Float[Array, " years"]:
    """A dataclass field whose default is a polynomial in decades since experience 3, flat after 38.

    The `coefficients` start with the constant.
    """
    decades = NEAREST_OBSERVED_PERIOD / 10
    return eqx.field(
        default_factory=lambda: jnp.asarray(np.polynomial.polynomial.polyval(decades, coefficients))
    )


class Parameters(eqx.Module):
    """The preferences, risks, taxes and measurement errors of the model in Kaplan (2012).

    In a working year t, a household chooses consumption c, annual hours H and next year's wealth a'::

        utility = c^(1 - gamma) / (1 - gamma) - phi * (hbar^(chi - 1) * H)^(1 + sigma) / (1 + sigma)
        (1 + tau_c) * c + a' = gross_return * a + tau_1 * (w * H)^(1 + tau_2) / (1 + tau_2) - tau_0
        log w = wage_profile[t] + alpha + z + eps,   z' = rho * z + eta
        H <= hbar,   a' >= borrowing_limit

    Here phi is its disutility of work, hbar the share of the year in which it is not unemployed, and w its
    wage. The wage has a fixed effect alpha, a persistent part z and a transitory part eps.

    Hours are a share of the time endowment. Money is in mean annualised wages, which is what the average
    worker would earn by working that whole endowment. A field "by year" has 38 values, for experience 3
    to 40. The defaults are column 1 of the paper's Table 2, and its Table 4. For what the paper shows only
    in figures (the profiles by year, and initial wealth), they are hetinc's estimates from the PSID.

    Attributes:
        gamma: the coefficient of relative risk aversion.
        sigma: the inverse of the Frisch elasticity of labour supply.
        mean_phi, cv_phi: the mean and the coefficient of variation of phi, the disutility of work. It is
            log-normal across households and fixed for life.
        chi: how unemployment changes the disutility of work. At 1 only annual hours matter, at 0 only hours
            per employed week do, and below 0 a spell makes work more painful in the rest of the year too.
        beta: the annual discount factor.
        borrowing_limit: the least wealth allowed, which is zero or negative.
        interest_rate: the annual return on wealth, before tax.
        a0_share_debt, a0_share_assets: the shares of households that start working life with debts and with
            assets. The rest start with nothing.
        a0_mean_log_debt, a0_sd_log_debt: the mean and the standard deviation of log initial debt, if any.
        a0_mean_log_assets, a0_sd_log_assets: the same for log initial assets.
        a0_correlation: the correlation of initial wealth with the fixed effect in wages, in a Gaussian
            copula.
        v_mu_y, v_mu_h, v_mu_c: the variances of measurement error in log earnings, hours and consumption.
        rho: the autocorrelation of z, the persistent part of log wages.
        v_eta: the variance of the shock to z.
        v_alpha: the variance of the fixed effect in log wages.
        v_eps, v_eps_profile: their product is the transitory variance of measured log wages, by year. It
            includes the measurement error in wages, `v_mu_y + v_mu_h`.
        wage_profile: mean log wages by year, up to a constant.
        unemployment, incidence: their product is the probability of a spell of unemployment, by year. The
            first is a scalar, so 0 removes unemployment and 2 doubles it.
        lazy: how that probability rises with the disutility of work. It is multiplied by
            `1 + lazy * (phi / mean(phi) - 1)`.
        spell_mean, spell_sd: the mean and the standard deviation of a spell's length, as a share of the year.
            A spell lasts `spell_mean - spell_sd` or `spell_mean + spell_sd`, with equal probability.
        tau_0, tau_1, tau_2: the earnings tax, the paper's equation (14). Everyone pays `tau_0`, and one minus
            the marginal rate is `tau_1 * earnings**tau_2`, so a negative `tau_2` is progressive.
        tau_a, tau_c: the proportional taxes on capital income and on consumption.
        replacement_rate, average_hours: a worker with the mean wage gets a pension of `replacement_rate`
            times what he earns at `average_hours` (the paper's Appendix F.1).
        survival: the probability of being alive in each year of retirement.

    Example:
        >>> p = hetinc.kaplan.Parameters(gamma=2.0, interest_rate=0.05)
        >>> round(p.gross_return, 3)
        1.03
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
    v_eps_profile: Float[Array, " years"] = _polynomial_default(1.0)
    wage_profile: Float[Array, " years"] = _polynomial_default(0.0, 0.9936, -0.6406, 0.2053, -0.02441)

    unemployment: Scalar = 1.0
    incidence: Float[Array, " years"] = _polynomial_default(0.2390, -0.1159, -0.0014, 0.0222, -0.00472)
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
        """The gross return on wealth after tax, `1 + interest_rate * (1 - tau_a)`."""
        return 1 + self.interest_rate * (1 - self.tau_a)

    @property
    def tax(self) -> ProgressiveTax:
        """The earnings tax, whose methods `after_tax` and `marginal_rate` take gross earnings."""
        return ProgressiveTax(self.tau_0, self.tau_1, self.tau_2)

    def initial_wealth(self, fixed_effect: Array, luck: Array) -> Array:
        """Compute wealth on entering the labour market from two independent standard normal draws.

        A household's rank in wealth is the normal distribution function of::

            score = a0_correlation * fixed_effect + sqrt(1 - a0_correlation^2) * luck

        The top `a0_share_assets` of ranks have log-normal assets, the bottom `a0_share_debt` have log-normal
        debts, and the rest have nothing.

        Args:
            fixed_effect: the fixed effect in the household's wage, in standard deviations.
            luck: the draw that moves its initial wealth and nothing else.

        Returns:
            Wealth in mean annualised wages, before any borrowing limit is applied. The arguments broadcast.
        """
        score = self.a0_correlation * fixed_effect + jnp.sqrt(1 - self.a0_correlation**2) * luck
        assets = _lognormal_tail(
            ndtr(-score), self.a0_share_assets, self.a0_mean_log_assets, self.a0_sd_log_assets
        )
        debt = _lognormal_tail(ndtr(score), self.a0_share_debt, self.a0_mean_log_debt, self.a0_sd_log_debt)
        return assets - debt


def _lognormal_tail(share_beyond: Array, tail_share: Scalar, mean_log: Scalar, sd_log: Scalar) -> Array:
    """A log-normal amount for the `tail_share` of households at one end of a ranking, and zero for the rest.

    `share_beyond` is the share of all households that are nearer that end, and so have a larger amount.
    """
    in_tail = share_beyond < tail_share
    # Outside the tail, harmless values keep NaN out of the derivatives.
    rank_in_tail = jnp.where(in_tail, share_beyond / jnp.where(in_tail, tail_share, 1), 0.5)
    return jnp.where(in_tail, jnp.exp(mean_log - sd_log * ndtri(rank_in_tail)), 0)


def as_float_arrays(tree: PyTree) -> PyTree:
    """Turn every leaf into a NumPy array of float64.

    A function is compiled anew when a Python float takes the place of an array, and this avoids that.
    """
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grids:
    """The number of points with which each state variable is discretised.

    The default sizes are the paper's (Appendix F.3). Smaller grids are faster and less accurate.

    Attributes:
        assets: the points for wealth, which crowd near the borrowing limit.
        phi: the Gauss-Hermite nodes for the disutility of work.
        fixed: the Gauss-Hermite nodes for the fixed effect in wages.
        persistent: the states of the Rouwenhorst chain for the persistent part of wages.
        transitory: the Gauss-Hermite nodes for the transitory part of wages.
        spells: whether there is unemployment. Without it the model is three times as fast.
        asset_range: how far above the borrowing limit the asset grid ends, in mean annualised wages.

    Raises:
        InputError: if a size is out of range, or there are over 500 million states over all ages.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> small.above_limit.size
        16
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
        sizes = (self.assets, self.phi, self.fixed, self.persistent, self.transitory, _TIME_ENDOWMENTS)
        require_size("The number of states at all ages", math.prod(sizes) * len(EXPERIENCE), 1, _MAX_STATES)
        if not 1 <= self.asset_range < math.inf:
            raise InputError(f"asset_range must be at least 1, not {self.asset_range}.")

    @property
    def above_limit(self) -> Grid:
        """The grid for wealth in excess of the borrowing limit, from 0 to `asset_range`."""
        return Grid(0.0, self.asset_range, self.assets, bend=_ASSET_GRID_OFFSET)

    def wealth(self, floor: Float[Array, " kinds"]) -> Float[Array, "assets 1 kinds"]:
        """Build the grid for wealth of each kind of household, by adding its own limit to `above_limit`.

        Args:
            floor: the least wealth allowed to each kind.

        Returns:
            An array of shape `(assets, 1, kinds)`. The middle axis broadcasts against a year's shocks.
        """
        return floor + self.above_limit.points.astype(floor.dtype)[:, None, None]

    def steps_above_limit(self, above: Array) -> Array:
        """Find the position on the asset grid, as a fractional index, of some wealth.

        Args:
            above: wealth less the borrowing limit.

        Returns:
            0 at or below the limit, `assets - 1` at `asset_range`, and more than that beyond the grid.
        """
        log_distance = jnp.log1p(jnp.maximum(above, 0) / _ASSET_GRID_OFFSET)
        log_range = math.log1p(self.asset_range / _ASSET_GRID_OFFSET)
        return (self.assets - 1) * log_distance / log_range


PAPER_GRIDS = Grids()


def shape_of_kinds(grids: Grids) -> tuple[int, int, int]:
    """The shape that unfolds an axis of household kinds into (phi, fixed effect, persistent wage)."""
    return grids.phi, grids.fixed, grids.persistent
