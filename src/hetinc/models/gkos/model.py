"""The moments of the process, and simulated lives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hetinc.lifecycle import draw_shocks
from hetinc.models.gkos.expectations import expectations
from hetinc.models.gkos.moment_set import LAGS, MomentSet, tables
from hetinc.models.gkos.process import (
    DOLLARS,
    Parameters,
    decades,
    level_and_slope,
    mean_profile,
    persistent_shock,
    spell_chance,
    transitory_shock,
)

POINTS = 128
_CENTRE = 3.0
_NOBODY = 1e-12  # keeps a mean finite over people whom the process never yields


class Lives(NamedTuple):
    """Simulated working lives.

    Attributes:
        earnings: in dollars. persistent: z.
        weight: ones, whose derivative is that of the log chance of the life's discrete events so far. The
            gradient of `mean(weight * f(earnings))` is thus right for parameters that move probabilities,
            which that of `mean(f(earnings))` leaves out. Take the weight of the last age that f uses.
    """

    earnings: Float[Array, "households ages"]
    persistent: Float[Array, "households ages"]
    weight: Float[Array, "households ages"]


def moments(parameters: Parameters, design: MomentSet | None = None) -> Float[Array, " moments"]:
    """The moments that a fit matches: those of `problem(panel).inputs`, or by default of whole lives.

    They are NaN where `p_z` moves with age or z, as in `model4`.
    """
    p = parameters
    design = design or _whole_lives(p.ages)
    groups = tables(design.lags, p.ages)
    expected = expectations(p, [table.probes for table in groups], design.centre, design.points)
    means = []
    for table, by_age, shares in zip(groups, expected, design.shares, strict=True):
        by_band = by_age @ shares
        parts = jnp.where(
            table.sine[None, :, None], by_band[:, table.probe].imag, by_band[:, table.probe].real
        )
        means.append((parts / (by_band[:, table.among].real + _NOBODY)).ravel())
    return jnp.where((p.pz_b == 0) & (p.pz_c == 0) & (p.pz_d == 0), jnp.concatenate(means), jnp.nan)


def simulate(parameters: Parameters, key: PRNGKeyArray, households: int) -> Lives:
    """Whole working lives from age 25. Under `jax.jit`, `households` is static."""
    p, years = parameters, (parameters.ages,)
    draws = draw_shocks(
        key,
        households,
        normal={"fixed": (3,), "eta": years, "eps": years},
        uniform={"eta's part": years, "eps's part": years, "spell": years},
    )
    first, second, start = draws.pop("fixed").T
    alpha, beta = level_and_slope(p, first, second)
    eps = transitory_shock(p)

    def year(state: tuple[Array, Array], now: tuple[Array, dict[str, Array]]) -> tuple[tuple, Lives]:
        (z, score), (t, draw) = state, now
        eta = persistent_shock(p, t - 0.1, z)
        eta_first, eps_first = draw["eta's part"] < eta.chance, draw["eps's part"] < eps.chance
        z = p.rho * z + eta.value(eta_first, draw["eta"])
        chance = spell_chance(p, t, z)
        spell, whole_year = draw["spell"] < chance, draw["spell"] < chance * jnp.exp(-p.lam)
        # Given a spell, the same draw is uniform again, and sets its length.
        part = spell & ~whole_year
        length = jax.lax.stop_gradient(
            -jnp.log(jnp.where(part, draw["spell"] / chance, 1.0)) / jnp.where(part, p.lam, 1.0)
        )
        log = mean_profile(p, t) + alpha + beta * t + z + eps.value(eps_first, draw["eps"])
        earnings = jnp.where(whole_year, 0.0, DOLLARS * (1 - length) * jnp.exp(log))
        events = (eta_first, eta.chance), (eps_first, eps.chance), (spell, chance)
        score += sum(jnp.log(jnp.where(happened, odds, 1 - odds)) for happened, odds in events)
        score += jnp.log(jnp.where(part, p.lam, 1.0)) - p.lam * (length + whole_year)
        return (z, score), Lives(earnings, z, jnp.exp(score - jax.lax.stop_gradient(score)))

    by_age = decades(np.arange(p.ages)), jax.tree.map(jnp.transpose, draws)
    lives = jax.lax.scan(year, (p.sd_z0 * start, jnp.zeros(households)), by_age)[1]
    return jax.tree.map(jnp.transpose, lives)


def _whole_lives(ages: int) -> MomentSet:
    lags, shares = tuple(lag for lag in LAGS if lag < ages), []
    for table in tables(lags, ages):
        inside = (np.arange(ages) + table.probes.offsets[:, -1:] < ages)[:, :, None] * table.bands
        shares.append(inside / np.maximum(inside.sum(axis=1, keepdims=True), 1))
    return MomentSet(shares, np.array(_CENTRE), lags, POINTS)
