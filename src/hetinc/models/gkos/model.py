"""The two pure functions of the process: the moments that a fit matches, and simulated working lives.

With t = (age - 24) / 10, earnings in thousands of dollars are::

    Y = (1 - nu) exp(g(t) + alpha + beta t + z + eps)
    z = rho z[-1] + eta

g is the common age profile, and alpha and beta are a person's own level and growth rate. The shocks eta and
eps are each a mixture of two normals. The share of the year without work, nu, is zero unless a nonemployment
spell occurs, whose probability depends on t and z. In a spell, nu is an exponential draw with the rate `lam`,
capped at one. `pz_b`, `pz_c` and `pz_d` make the mixing probability of eta depend on t and z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hetinc.lifecycle import draw_shocks
from hetinc.models.gkos.expectations import expectations
from hetinc.models.gkos.moment_set import LAGS, MomentSet, moment_groups
from hetinc.models.gkos.process import (
    DOLLARS,
    Parameters,
    level_and_slope,
    mean_profile,
    normalised_age,
    persistent_shock,
    spell_probability,
    transitory_shock,
)

POINTS = 128  # the default size of the grid for z
_DEFAULT_CENTRE = 3.0  # log earnings in thousands: about 20,000 dollars
_TINY_PROBABILITY = 1e-12  # keeps a conditional mean finite when its condition never holds


class Lives(NamedTuple):
    """Simulated working lives. Each array has a row for each household and a column for each age from 25.

    Attributes:
        earnings: yearly earnings in dollars, which are zero in a year without work.
        persistent: the persistent component of log earnings, z.
        weight: a likelihood ratio for score-function gradients. Its value is one, and its derivative is that
            of the log probability of the life's mixture components and nonemployment spells so far. The
            gradient of `mean(weight * f(earnings))` is therefore right for parameters that move those
            probabilities, whereas that of `mean(f(earnings))` leaves their effect out. Take the weight at the
            last age that f uses.
    """

    earnings: Float[Array, "households ages"]
    persistent: Float[Array, "households ages"]
    weight: Float[Array, "households ages"]


def moments(parameters: Parameters, design: MomentSet | None = None) -> Float[Array, " moments"]:
    """Compute the model's value of every moment that a fit matches.

    The moments are shares of years without earnings, and points of the characteristic functions of log
    earnings and of their changes: E cos(w x) and E sin(w x) at several frequencies w, by age band. They are
    integrated numerically, so they have no simulation noise and are differentiable in every parameter.

    Args:
        parameters: the process.
        design: which moments to compute. Pass `problem(panel).inputs` for a panel's lags and mix of ages. The
            default is a balanced panel of whole working lives, with lags of 1, 2, 3, 5, 10 and 20 years.

    Returns:
        A vector in the order of `problem(panel).moments.labels`. It is all NaN if `pz_b`, `pz_c` or `pz_d` is
        not zero, as in `model4`, because the integration needs persistent shocks that are i.i.d.
    """
    p = parameters
    moment_set = design or _balanced_moment_set(p.ages)
    groups = moment_groups(moment_set.lags, p.ages)
    expected = expectations(p, [group.functions for group in groups], moment_set.centre, moment_set.points)
    conditional_means = []
    for group, by_age, age_shares in zip(groups, expected, moment_set.shares, strict=True):
        # Average over the ages in each band. A moment is then the real (cosine) or imaginary (sine) part of
        # one expectation, over the probability of its condition, such as having earnings in both years.
        by_band = by_age @ age_shares
        joint = by_band[:, group.numerator]
        numerator = jnp.where(group.is_sine[None, :, None], joint.imag, joint.real)
        probability_of_condition = by_band[:, group.denominator].real
        conditional_means.append((numerator / (probability_of_condition + _TINY_PROBABILITY)).ravel())
    shocks_are_iid = (p.pz_b == 0) & (p.pz_c == 0) & (p.pz_d == 0)
    return jnp.where(shocks_are_iid, jnp.concatenate(conditional_means), jnp.nan)


def simulate(parameters: Parameters, key: PRNGKeyArray, households: int) -> Lives:
    """Simulate whole working lives from age 25, by the equations in `Parameters`.

    The function is pure. For a `Panel` that can be fitted, use `simulate_panel`.

    Args:
        parameters: the process.
        key: a JAX random key. One key gives the same underlying draws at any parameters.
        households: the number of lives. It must be a static argument under `jax.jit`.

    Returns:
        Earnings, the persistent component and the weights for gradients, each of shape (households, ages).

    Example:
        >>> import jax
        >>> hetinc.gkos.simulate(hetinc.gkos.published(), jax.random.key(0), 100).earnings.shape
        (100, 36)
    """
    p = parameters
    yearly = (p.ages,)
    # Each name seeds its own draws, so renaming one would change every simulation.
    draws = draw_shocks(
        key,
        households,
        normal={"fixed": (3,), "eta": yearly, "eps": yearly},
        uniform={"eta's part": yearly, "eps's part": yearly, "spell": yearly},
    )
    alpha_draw, beta_draw, z0_draw = draws.pop("fixed").T
    alpha, beta = level_and_slope(p, alpha_draw, beta_draw)
    eps = transitory_shock(p)

    def one_year(
        state: tuple[Array, Array], inputs: tuple[Array, dict[str, Array]]
    ) -> tuple[tuple[Array, Array], Lives]:
        z, log_likelihood = state
        t, draw = inputs
        eta = persistent_shock(p, t - 0.1, z)  # t is in decades, so this is last year's
        eta_is_first = draw["eta's part"] < eta.probability
        eps_is_first = draw["eps's part"] < eps.probability
        z = p.rho * z + eta.value(eta_is_first, draw["eta"])

        p_spell = spell_probability(p, t, z)
        in_spell = draw["spell"] < p_spell
        whole_year = draw["spell"] < p_spell * jnp.exp(-p.lam)
        part_year = in_spell & ~whole_year
        # Given a spell, the rescaled draw is uniform again, and sets the spell's exponential length.
        uniform = jnp.where(part_year, draw["spell"] / p_spell, 1.0)
        rate = jnp.where(part_year, p.lam, 1.0)
        # The effect of lam on the length enters gradients through the weight, and must not count twice.
        length = jax.lax.stop_gradient(-jnp.log(uniform) / rate)

        log_earnings = mean_profile(p, t) + alpha + beta * t + z + eps.value(eps_is_first, draw["eps"])
        earnings = jnp.where(whole_year, 0.0, DOLLARS * (1 - length) * jnp.exp(log_earnings))

        log_likelihood += (
            _log_probability(eta_is_first, eta.probability)
            + _log_probability(eps_is_first, eps.probability)
            + _log_probability(in_spell, p_spell)
        )
        # A spell's length has the density lam exp(-lam length) below one, and the mass exp(-lam) at one.
        log_likelihood += jnp.log(rate) - p.lam * (length + whole_year)
        weight = jnp.exp(log_likelihood - jax.lax.stop_gradient(log_likelihood))
        return (z, log_likelihood), Lives(earnings, z, weight)

    by_age = (normalised_age(np.arange(p.ages)), jax.tree.map(jnp.transpose, draws))
    at_age_24 = (p.sd_z0 * z0_draw, jnp.zeros(households))
    _, lives = jax.lax.scan(one_year, at_age_24, by_age)
    return jax.tree.map(jnp.transpose, lives)


def _log_probability(happened: Array, probability: ArrayLike) -> Array:
    """The log likelihood of a Bernoulli outcome."""
    return jnp.log(jnp.where(happened, probability, 1 - probability))


def _balanced_moment_set(ages: int) -> MomentSet:
    """The moments of a panel that sees everyone at all `ages`, so that starting ages have equal shares."""
    lags = tuple(lag for lag in LAGS if lag < ages)
    shares = []
    for group in moment_groups(lags, ages):
        ends_in_working_life = np.arange(ages) + group.functions.offsets[:, -1:] < ages
        in_band = ends_in_working_life[:, :, None] * group.bands
        shares.append(in_band / np.maximum(in_band.sum(axis=1, keepdims=True), 1))
    return MomentSet(shares, np.array(_DEFAULT_CENTRE), lags, POINTS)
