"""The law of motion of the household's state: where each grid point goes in a year. Both solvers use it.

Income is a floor plus exp(profile[t] + alpha + beta t + z + eps). The household knows its level alpha, but
must learn its growth rate beta and the AR(1) shock z. The *surprise* is next year's log income above the
floor, less the household's forecast of it. It is normal, and is what moves both beliefs. The transitory shock
eps is part of the surprise, unless the household sees it separately.

The state has four parts. Three are measured in standard deviations across households: `slope` is the belief
about beta, `persistent` the belief about z, and `alpha` (`ability` in `Beliefs`) the level. The fourth is
normalised cash::

    cash = (wealth + income + debt limit) / scale,    scale = floor + exp(profile + alpha + believed beta t).

So `scale` is the household's trend income, and cash is the most that it could spend, over that. Savings and
consumption are over scale too, and savings of zero mean borrowing up to the limit. In these units the policy
changes little from state to state, so small grids are enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.economy import Beliefs, Economy, Year
from hetinc.models.guvenen_smith.parameters import Grids
from hetinc.numerics import Grid, gauss_hermite

# A value at each point of the state's grid, for one age or for all. An irrelevant axis has length 1.
OnGrid = Float[Array, "*ages slope persistent alpha cash"]
# Next year's value from each grid point, at each quadrature node of the transitory shock and of the surprise.
AtNodes = Float[Array, "transitory nodes slope persistent alpha cash"]
# Extrapolate at most half a cell below a grid of beliefs: any further, a convex policy can turn negative.
_LEAST_WEIGHT = -0.5


class Transition(NamedTuple):
    """The law of motion from one age to the next, at each quadrature node. All ages add a leading axis.

    Attributes:
        slope_weights, persistent_weights: for each node of the surprise, a matrix whose row for today's grid
            point holds the weights that interpolate next year's belief linearly on next year's grid.
        scale_growth: next year's scale (trend income) over this year's.
        least_cash: next year's normalised cash, for a household that borrows up to the limit now.
        gross_return: what one more unit of normalised savings adds to that: (1 + r) / scale_growth.
    """

    slope_weights: Float[Array, "nodes slope slope"]
    persistent_weights: Float[Array, "nodes persistent persistent"]
    scale_growth: AtNodes
    least_cash: AtNodes
    gross_return: AtNodes

    def next_cash(self, savings: OnGrid) -> AtNodes:
        """Compute next year's normalised cash from this year's savings above the debt limit, over scale."""
        return self.least_cash + self.gross_return * savings[None, None]

    def at_next_beliefs(self, values: OnGrid) -> Float[Array, "nodes slope persistent alpha cash"]:
        """Interpolate next year's `values` at the beliefs to which each grid point and surprise lead.

        It takes one small matrix product for each belief, which differentiates far faster than look-ups.
        """
        nodes, slopes = self.slope_weights.shape[:2]
        persistents = values.shape[1]
        at_next_slope = self.slope_weights.reshape(-1, slopes) @ values.reshape(slopes, -1)
        weights = jnp.broadcast_to(
            self.persistent_weights[:, None], (nodes, slopes, persistents, persistents)
        )
        at_both = weights @ at_next_slope.reshape(nodes, slopes, persistents, -1)
        return at_both.reshape(nodes, *values.shape)


class LastWorkingYear(NamedTuple):
    """Age 65: its debt limit, and the scale (trend income) and the pension at each grid point."""

    limit: Array
    scale: OnGrid
    pension: OnGrid


def beliefs_on_grid(grids: Grids, year: Year) -> Beliefs:
    """Give the beliefs for which the grid points stand in one year, as arrays that broadcast to the grid."""
    axes = grids.axes
    points = jnp.meshgrid(
        axes.slope.points, axes.persistent.points, axes.alpha.points, indexing="ij", sparse=True
    )
    slope, persistent, ability = (x[..., None] for x in points)  # the new axis is that of cash
    return Beliefs(ability, slope * year.slope_spread, persistent * year.persistent_spread)


def build_transitions(economy: Economy, grids: Grids) -> Transition:
    """Compute the law of motion from each age of 25 to 64 to the next, stacked along a leading axis.

    From every grid point, it finds next year's income and beliefs at each Gauss-Hermite node of the surprise
    and of eps. With 1 + r = 1 / bond_price, next year's normalised cash is then linear in savings::

        next cash = (next income + next limit - (1 + r) limit + (1 + r) scale * savings) / next scale
    """
    p = economy.parameters
    surprise_rule = gauss_hermite(grids.nodes)
    # If eps is not seen separately, it is part of the surprise, and needs only one node, at zero.
    eps_rule = gauss_hermite(grids.transitory_nodes if p.transitory == "seen" else 1)

    def one_age(this_year: Year, next_year: Year) -> Transition:
        before = jax.tree.map(lambda x: x[None, None], beliefs_on_grid(grids, this_year))
        surprise = surprise_rule.nodes.reshape(1, -1, 1, 1, 1, 1)
        eps = eps_rule.nodes.reshape(-1, 1, 1, 1, 1, 1)
        # `surprised` applies the Kalman filter, and `economy.income` turns a log into floor + exp(log).
        next_log_income, after = economy.surprised(next_year, before, surprise, eps)
        scale = economy.income(economy.trend(this_year, before.ability, before.slope))
        next_income = economy.income(next_log_income)
        next_scale = economy.income(economy.trend(next_year, after.ability, after.slope))
        return Transition(
            slope_weights=_interpolation_weights(grids.axes.slope, after.slope / next_year.slope_spread),
            persistent_weights=_interpolation_weights(
                grids.axes.persistent, after.persistent / next_year.persistent_spread
            ),
            scale_growth=next_scale / scale,
            least_cash=(next_income + next_year.limit - this_year.limit / p.bond_price) / next_scale,
            gross_return=scale / (p.bond_price * next_scale),
        )

    all_but_last = jax.tree.map(lambda x: x[:-1], economy.years)
    all_but_first = jax.tree.map(lambda x: x[1:], economy.years)
    return jax.vmap(one_age)(all_but_last, all_but_first)


def expectation(grids: Grids, outcomes: AtNodes) -> OnGrid:
    """Take the expectation over next year's transitory shock and surprise, by Gauss-Hermite quadrature."""
    probabilities = jnp.outer(gauss_hermite(len(outcomes)).weights, gauss_hermite(grids.nodes).weights)
    return jnp.tensordot(probabilities, outcomes, 2)


def last_working_year(economy: Economy, grids: Grids) -> LastWorkingYear:
    """Compute what the terminal policy at 65 needs. The pension rests on the believed trend and z."""
    year = jax.tree.map(lambda x: x[-1], economy.years)
    beliefs = beliefs_on_grid(grids, year)
    trend = economy.trend(year, beliefs.ability, beliefs.slope)
    scale = economy.income(trend)
    pension = economy.pension(economy.income(trend + beliefs.persistent))
    return LastWorkingYear(year.limit, scale, pension)


def _interpolation_weights(grid: Grid, next_beliefs: Array) -> Float[Array, "nodes size size"]:
    """Give the weights of linear interpolation on `grid`, in a row for each node and each of today's points.

    A row has two entries that are not zero, at the ends of the cell in which next year's belief lies.
    """
    left, right_weight = grid.locate(next_beliefs.reshape(-1, grid.size, 1))
    right_weight = jnp.maximum(right_weight, _LEAST_WEIGHT)
    offset = jnp.arange(grid.size)[None, None] - left
    return jnp.where(offset == 0, 1 - right_weight, jnp.where(offset == 1, right_weight, 0))
