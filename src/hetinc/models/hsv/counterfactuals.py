"""Welfare in closed form, for an entrant to an economy whose variances stay at their means.

Wages are given. Bonds are in zero net supply and never traded, so their price does not enter.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from hetinc.errors import require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle import CRRA, draw_shocks, equivalent_gain, mean_by_wealth
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.models.hsv.decompositions import pass_through, stationary
from hetinc.models.hsv.equilibrium import State, allocate, propensity_to_consume, wealth
from hetinc.models.hsv.model import Parameters, life_cycle_layout, moments
from hetinc.models.hsv.synthetic import WORKING_YEARS
from hetinc.models.synthetic import root
from hetinc.numerics import bisect, maximise

# The fields that define lifetime utility, which no reform may change. Survival discounts it as `beta` does.
PREFERENCES = ("gamma", "sigma", "beta", "delta", "v_phi", "v_phi_alpha", "v_zeta")
_HORIZON = 1_000  # years; a sum whose last term still counts is reported as NaN
_WEALTH_BANDWIDTH = 0.02


class Reform(NamedTuple):
    """The best `tau`, the `tax_level` that keeps revenue, and the gain as a share of consumption."""

    tau: Scalar
    tax_level: Scalar
    gain: Scalar


def welfare(parameters: Parameters) -> Scalar:
    """Expected lifetime utility, before `phi`, `alpha` and `kappa` are drawn."""
    consumption, work = _utilities(parameters)
    return consumption - work


def consumption_equivalent(baseline: Parameters, reform: Parameters) -> Scalar:
    """The rise in the baseline's consumption, at all ages and in all states, that is worth the reform.

    The reform's tastes are read in the baseline's units, so a new `tau` leaves people as they are. The
    figure means nothing if the two differ in their `PREFERENCES`.
    """
    utility, work = _utilities(baseline)
    gain = welfare(_same_tastes(baseline, reform)) - (utility - work)
    years = 1 / (1 - baseline.beta * baseline.delta)
    return equivalent_gain(CRRA(baseline.gamma), utility=utility, years=years, welfare_gain=gain)


def revenue(parameters: Parameters) -> Scalar:
    """Earnings less consumption per head: the tax that is raised."""
    earnings, consumption = _per_head(parameters)
    return earnings - consumption


def mpc(
    parameters: Parameters, *, groups: int = 5, agents: int = 20_000, seed: int = 0
) -> Float[Array, "years groups"]:
    """The share of a small windfall spent within the year, by year of work and group of wealth.

    The poorest come first. They spend least: they earn well and owe on their insurance, so more of their
    windfall goes on working less.
    """
    p, age = stationary(parameters), jnp.arange(WORKING_YEARS)[None]
    draws = draw_shocks(jax.random.key(seed), agents, normal=dict.fromkeys(State._fields[2:], (1,)))
    variances = {
        "alpha": p.v_alpha0 + age * p.v_omega,
        "kappa": p.v_kappa0 + age * p.v_eta,
        "theta": p.v_theta,
    }
    shocks = {name: root(v) * draws[name] - v / 2 for name, v in variances.items()}
    slope = p.v_phi_alpha / jnp.where(jnp.greater(variances["alpha"], 0), variances["alpha"], 1.0)
    phi = (
        slope * root(variances["alpha"]) * draws["alpha"]
        + root(p.v_phi - slope * p.v_phi_alpha) * draws["phi"]
    )
    state = State(age, 0, phi, root(p.v_zeta) * draws["zeta"], **shocks)
    return mean_by_wealth(
        propensity_to_consume(p, state), wealth(p, state), groups=groups, bandwidth=_WEALTH_BANDWIDTH
    )


def insurance(parameters: Parameters, *, shocks_to: Literal["wage", "earnings"] = "wage") -> Insurance:
    """The true pass-through to consumption, (41) or (42), which is the same at every age."""
    require_known("kind of shock", shocks_to, ["wage", "earnings"])
    ones = jnp.ones(WORKING_YEARS - 1)
    return Insurance(pass_through(parameters)[f"pass_through_{shocks_to}"] * ones, 0 * ones)


def optimal_progressivity(parameters: Parameters, *, lower: float = -0.05, upper: float = 0.7) -> Reform:
    """The `tau` at which the derivative of welfare is zero, with revenue kept by `tax_level` and wages fixed.

    It is `lower` or `upper` if welfare still rises there, and NaN if the revenue cannot be raised.
    """
    target = revenue(parameters)

    def reform(tau: Scalar) -> Parameters:
        p = with_fields(parameters, {"tau": tau})
        totals = _per_head(_same_tastes(parameters, p))
        # Earnings and consumption are powers of tax_level.
        powers = jnp.array([(1 - p.gamma) / (1 - tau), 1 + p.sigma_hat]) / (p.sigma_hat + p.gamma)
        found = bisect(lambda rise: jnp.subtract(*(totals * jnp.exp(powers * rise))) - target, -1.0, 1.0)
        level = jnp.where(found.converged, p.tax_level * jnp.exp(found.value), jnp.nan)
        return with_fields(p, {"tax_level": level})

    best = reform(maximise(lambda tau: welfare(_same_tastes(parameters, reform(tau))), lower, upper))
    return Reform(
        jnp.asarray(best.tau), jnp.asarray(best.tax_level), consumption_equivalent(parameters, best)
    )


def _per_head(p: Parameters) -> Float[Array, "2"]:
    """Earnings and consumption."""
    means, variances = _logs(p)
    return jnp.asarray(1 - p.delta) * jax.vmap(_summed, (None, 0))(p.delta, jnp.exp(means + variances / 2))


def _same_tastes(baseline: Parameters, reform: Parameters) -> Parameters:
    """`phi` and `zeta` are scaled by functions of `tau`, which must not change the disutility of work."""

    def scales(p: Parameters) -> Array:
        return jnp.array([(1 - p.tau) * (p.sigma_hat + p.gamma), p.sigma + p.tau])

    phi, zeta = scales(baseline) / scales(reform)
    tastes = {
        "v_phi": phi**2 * reform.v_phi,
        "v_phi_alpha": phi * reform.v_phi_alpha,
        "v_zeta": zeta**2 * reform.v_zeta,
    }
    return with_fields(reform, tastes)


def _logs(parameters: Parameters) -> tuple[Float[Array, "2 ages"], Float[Array, "2 ages"]]:
    """The means and the variances of true log earnings and log consumption, by age."""
    p = with_fields(stationary(parameters), dict.fromkeys(["v_mu_y", "v_mu_h", "v_mu_c"], 0.0))
    age = jnp.arange(_HORIZON)
    v_alpha, v_kappa = p.v_alpha0 + age * p.v_omega, p.v_kappa0 + age * p.v_eta
    wage, hours, consumption = allocate(
        p, State(age, alpha=-v_alpha / 2, kappa=-v_kappa / 2, theta=-p.v_theta / 2)
    )
    at_entry, next_year = moments(p, life_cycle_layout(2, ["yy", "cc"])).reshape(2, 2).T
    return jnp.stack([wage + hours, consumption]), at_entry[:, None] + (next_year - at_entry)[:, None] * age


def _utilities(p: Parameters) -> tuple[Scalar, Scalar]:
    """Lifetime utility of consumption, and disutility of work."""
    (_, mean), (_, variance) = _logs(p)
    certain = jnp.exp(mean + (1 - p.gamma) * variance / 2)
    # By the condition for hours, the disutility is (1 - tau) / (1 + sigma) of c ** -gamma times net earnings.
    work = jnp.asarray((1 - p.tau) / (1 + p.sigma)) * certain ** (1 - p.gamma)
    return _summed(p.beta * p.delta, CRRA(p.gamma).utility(certain)), _summed(p.beta * p.delta, work)


def _summed(discount: ScalarLike, flow: Float[Array, " ages"]) -> Scalar:
    terms = discount ** jnp.arange(_HORIZON) * flow
    return jnp.where(jnp.abs(terms[-1]) <= 1e-8 * jnp.abs(terms).sum(), terms.sum(), jnp.nan)
