"""The model on its grids: wages, unemployment, taxes, pensions and limits, for every age and state.

A household's `kind` is its (phi, fixed effect, persistent wage), and a year's `shock` is its (transitory
wage, time endowment). Each is flattened to one axis, and kinds come last, so that inner loops are long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.lifecycle import piecewise_linear_benefit
from hetinc.lifecycle.jobs import Job
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.models.kaplan.parameters import Grids, Parameters, Scalar
from hetinc.numerics import Quadrature, gauss_hermite, rouwenhorst
from hetinc.runtime.devices import on_accelerator

_BEND_POINTS, _BENEFIT_RATES = (0.18, 1.10), (0.90, 0.32, 0.15)
# No one may owe more than this share of what he could repay with the worst luck, so consumption is positive.
_REPAYABLE_SHARE = 0.9
_LEAST_VARIANCE = 1e-12
_FADING_SHARE = 0.2


class Year(NamedTuple):
    """One working year. Wealth may not be under `floor` as it starts, nor under `next_floor` as it ends."""

    job: Job
    odds: Float[Array, "shocks kinds"]
    moves: Float[Array, "z z"]
    floor: Float[Array, " kinds"]
    next_floor: Float[Array, " kinds"]


class Economy(NamedTuple):
    """`floors[t]` is the least wealth at the start of year t. Its last row is for retirement."""

    parameters: Parameters
    grids: Grids
    shares: Float[Array, " kinds"]  # in every year, since the chain's states spread with age
    log_phi: Float[Array, " kinds"]
    fixed_effect: Float[Array, " kinds"]  # in standard deviations
    persistent: Float[Array, "years kinds"]
    moves: Float[Array, "years z z"]  # from each year to the next
    transitory: Float[Array, "years shocks"]
    log_endowment: Float[Array, " shocks"]
    odds: Float[Array, "years shocks kinds"]
    log_wage: Float[Array, "years shocks kinds"]
    pension: Float[Array, " kinds"]
    floors: Float[Array, "years+1 kinds"]

    def job(self, year: Array, shock: Array | None = None, kind: Array | None = None) -> Job:
        """The job of one state or, by default, of all."""
        if shock is None:
            state = (self.log_wage[year], self.log_phi, self.log_endowment[:, None])
        else:
            state = (self.log_wage[year, shock, kind], self.log_phi[kind], self.log_endowment[shock])
        return job_offered(self.parameters, *state)

    def wealth(self, year: Array | int) -> Float[Array, "assets 1 kinds"]:
        """The grid for wealth at the start of a year."""
        return self.grids.wealth(self.floors[year])

    def years(self) -> Year:
        """Every working year, stacked for a scan."""

        def one(t: Array) -> Year:
            return Year(self.job(t), self.odds[t], self.moves[t], self.floors[t], self.floors[t + 1])

        return jax.vmap(one)(jnp.arange(len(self.odds)))


def job_offered(p: Parameters, log_wage: Array, log_phi: Array, log_endowment: Array) -> Job:
    """The labour condition (7), with its taxes. Unemployment changes the distaste for work, as in (6)."""
    pay_power = 1 + p.tau_2
    return Job.offered(
        log_reward=jnp.log(p.tau_1 / (1 + p.tau_c)) + pay_power * log_wage,
        pay_power=pay_power,
        log_disutility=log_phi + (p.chi - 1) * (1 + p.sigma) * log_endowment,
        inverse_frisch=p.sigma,
        risk_aversion=p.gamma,
        log_endowment=log_endowment,
    )


def cash(p: Parameters, wealth: Array, saving: Array) -> Array:
    """What a household can consume beyond its pay."""
    return (p.gross_return * wealth - saving - p.tau_0) / (1 + p.tau_c)


def outlay(p: Parameters, job: Job, log_consumption: Array) -> Array:
    """What a year takes out of wealth: the budget is `saving = gross_return * wealth - outlay`."""
    return p.tau_0 + (1 + p.tau_c) * (jnp.exp(log_consumption) - job.pay(log_consumption))


def transitory_variance(p: Parameters) -> Float[Array, " years"]:
    """What is left of the measured variance after measurement error."""
    measured = jnp.maximum(p.v_eps * p.v_eps_profile, _LEAST_VARIANCE)
    return measured * _faded(1 - (p.v_mu_y + p.v_mu_h) / measured)


def _faded(share: Array) -> Array:
    """A share whose last fifth fades smoothly towards zero.

    Cut off at zero, it would put a kink in the objective, where a search can stall, and then a flat.
    """
    fading = _FADING_SHARE * jnp.exp(jnp.minimum(share / _FADING_SHARE - 1, 0))
    return jnp.where(share >= _FADING_SHARE, share, fading)


def build_economy(p: Parameters, grids: Grids) -> Economy:
    years = len(p.wage_profile)
    phi, fixed, normal = _distaste_for_work(p, grids), *map(gauss_hermite, (grids.fixed, grids.transitory))
    step = _deviation(p.v_eta)
    chain = rouwenhorst(grids.persistent, p.rho, jnp.full(years, step), initial_sigma=step)
    endowment, spell_odds = _unemployment(p, grids, phi)

    of_phi, of_fixed, of_z = np.indices((grids.phi, grids.fixed, grids.persistent)).reshape(3, -1)
    of_eps, of_spell = np.indices((grids.transitory, len(endowment))).reshape(2, -1)
    shares = phi.weights[of_phi] * fixed.weights[of_fixed] * chain.initial[of_z]
    odds = normal.weights[of_eps, None] * spell_odds[:, of_spell][:, :, of_phi]

    # Wages are scaled to a mean of one, so a change in risk leaves the mean wage as it was.
    alpha, z = _deviation(p.v_alpha) * fixed.nodes, chain.states[:-1]
    eps = jnp.outer(_deviation(transitory_variance(p)), normal.nodes)
    mean_by_year = jnp.exp(p.wage_profile) * (jnp.exp(z) @ chain.initial) * (jnp.exp(eps) @ normal.weights)
    alpha -= jnp.log(jnp.exp(alpha) @ fixed.weights)
    profile = p.wage_profile - jnp.log(mean_by_year.mean())
    log_wage = (profile[:, None] + alpha[of_fixed] + z[:, of_z])[:, None] + eps[:, of_eps, None]

    pension = _pension(p, jnp.exp(alpha))
    worst_earnings = jnp.exp((profile + z[:, 0] + eps[:, 0])[:, None] + alpha) * endowment.min()
    return Economy(
        parameters=p,
        grids=grids,
        shares=shares,
        log_phi=jnp.log(phi.nodes)[of_phi],
        fixed_effect=fixed.nodes[of_fixed],
        persistent=z[:, of_z],
        moves=chain.transitions,
        transitory=eps[:, of_eps],
        log_endowment=jnp.log(endowment)[of_spell],
        odds=odds,
        log_wage=log_wage,
        pension=pension[of_fixed],
        floors=_floors(p, p.tax.after_tax(worst_earnings), pension)[:, of_fixed],
    )


def _deviation(variance: Scalar) -> Array:
    return jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE))


def _distaste_for_work(p: Parameters, grids: Grids) -> Quadrature:
    normal, spread = gauss_hermite(grids.phi), _deviation(jnp.log1p(p.cv_phi**2))
    return Quadrature(p.mean_phi * jnp.exp(spread * normal.nodes - spread**2 / 2), normal.weights)


def _unemployment(p: Parameters, grids: Grids, phi: Quadrature) -> tuple[Array, Array]:
    """The time endowments, and their probabilities for each year and type."""
    if not grids.spells:
        return jnp.ones(1), jnp.ones((len(p.incidence), 1, grids.phi))
    tilt = _faded(1 + p.lazy * (phi.nodes / (phi.nodes @ phi.weights) - 1))
    spell = jnp.clip(p.unemployment * jnp.outer(p.incidence, tilt / (tilt @ phi.weights)), 0, 1)
    lost = jnp.array([0, p.spell_mean - p.spell_sd, p.spell_mean + p.spell_sd])
    return 1 - lost, jnp.stack([1 - spell, spell / 2, spell / 2], axis=1)


def _pension(p: Parameters, relative_wage: Array) -> Array:
    """Appendix F.1: each type is taken to work average hours at its average wage."""
    benefit, average = (
        piecewise_linear_benefit(x, _BEND_POINTS, _BENEFIT_RATES) for x in (relative_wage, 1.0)
    )
    return p.replacement_rate * p.average_hours * benefit / average


def _floors(p: Parameters, worst_income: Array, pension: Array) -> Array:
    """The borrowing limit, tightened where a type could not be sure to repay."""

    def earlier(floor: Array, income: Array) -> tuple[Array, Array]:
        pledged = income - (1 - _REPAYABLE_SHARE) * jnp.abs(income)
        return (jnp.maximum(p.borrowing_limit, (floor - pledged) / p.gross_return),) * 2

    pension_wealth = pension * annuity_prices(p.survival, p.gross_return).sum()
    incomes = jnp.concatenate([worst_income, pension_wealth[None]])
    return jax.lax.scan(earlier, jnp.zeros_like(pension), incomes, reverse=True, unroll=on_accelerator())[1]
