"""Where each grid point goes in a year. Both solvers use it.

The state is the beliefs about the slope and about z, and alpha, each in standard deviations, and the cash
that could be spent (borrowing included) over `scale`, the income expected at z = 0. In these units the
policy changes little from state to state, so small grids do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.economy import Beliefs, Economy, Year
from hetinc.models.guvenen_smith.parameters import Grids
from hetinc.numerics import Grid, gauss_hermite

Table = Float[Array, "*ages slope persistent alpha cash"]
Outcomes = Float[Array, "transitory nodes slope persistent alpha cash"]
_LEAST_WEIGHT = -0.5  # a convex policy, extrapolated any further below a grid of beliefs, can turn negative


class Moves(NamedTuple):
    """One age's moves, for each surprise in income (`nodes`) and each seen transitory shock."""

    slope: Float[Array, "nodes slope slope"]  # the weights that interpolate next year's beliefs
    persistent: Float[Array, "nodes persistent persistent"]
    growth: Outcomes  # next year's scale over this year's
    least_cash: Outcomes  # next year's cash over its scale, after saving the least allowed
    interest: Outcomes  # what one more unit saved adds to that

    def cash(self, savings: Table) -> Outcomes:
        return self.least_cash + self.interest * savings[None, None]

    def at_next_beliefs(self, table: Table) -> Float[Array, "nodes slope persistent alpha cash"]:
        """Two small matrix products, which differentiate far faster than look-ups would."""
        nodes, slopes, persistents = *self.slope.shape[:2], table.shape[1]
        mixed = self.slope.reshape(-1, slopes) @ table.reshape(slopes, -1)
        weights = jnp.broadcast_to(self.persistent[:, None], (nodes, slopes, persistents, persistents))
        return (weights @ mixed.reshape(nodes, slopes, persistents, -1)).reshape(nodes, *table.shape)


def states(grids: Grids, year: Year) -> Beliefs:
    """The beliefs at each grid point, as tables that broadcast."""
    points = jnp.meshgrid(*(axis.points for axis in grids.axes[:3]), indexing="ij", sparse=True)
    slope, persistent, ability = (x[..., None] for x in points)
    return Beliefs(ability, slope * year.slope_spread, persistent * year.persistent_spread)


def transitions(economy: Economy, grids: Grids) -> Moves:
    """Every age's moves."""
    p, surprises = economy.parameters, gauss_hermite(grids.nodes)
    shocks = gauss_hermite(grids.transitory_nodes if p.transitory == "seen" else 1)

    def one_age(now: Year, then: Year) -> Moves:
        before = jax.tree.map(lambda x: x[None, None], states(grids, now))
        draws = surprises.nodes.reshape(1, -1, 1, 1, 1, 1), shocks.nodes.reshape(-1, 1, 1, 1, 1, 1)
        log_income, (ability, slope, persistent) = economy.surprised(then, before, *draws)
        scale = economy.income(economy.trend(now, ability, before.slope))
        income, next_scale = economy.income(log_income), economy.income(economy.trend(then, ability, slope))
        return Moves(
            slope=_weights(grids.axes[0], slope / then.slope_spread),
            persistent=_weights(grids.axes[1], persistent / then.persistent_spread),
            growth=next_scale / scale,
            least_cash=(income + then.limit - now.limit / p.bond_price) / next_scale,
            interest=scale / (p.bond_price * next_scale),
        )

    now, then = (
        jax.tree.map(lambda x, ages=ages: x[ages], economy.years) for ages in (slice(-1), slice(1, None))
    )
    return jax.vmap(one_age)(now, then)


def expect(grids: Grids, outcomes: Outcomes) -> Table:
    probabilities = jnp.outer(gauss_hermite(len(outcomes)).weights, gauss_hermite(grids.nodes).weights)
    return jnp.tensordot(probabilities, outcomes, 2)


def last_year(economy: Economy, grids: Grids) -> tuple[Year, Table, Table]:
    """The last working year, and the scale and pension at each grid point."""
    year = jax.tree.map(lambda x: x[-1], economy.years)
    ability, slope, persistent = states(grids, year)
    trend = economy.trend(year, ability, slope)
    return year, economy.income(trend), economy.pension(economy.income(trend + persistent))


def _weights(grid: Grid, beliefs: Array) -> Float[Array, "nodes size size"]:
    left, weight = grid.locate(beliefs.reshape(-1, grid.size, 1))
    weight, offset = jnp.maximum(weight, _LEAST_WEIGHT), jnp.arange(grid.size)[None, None] - left
    return jnp.where(offset == 0, 1 - weight, jnp.where(offset == 1, weight, 0))
