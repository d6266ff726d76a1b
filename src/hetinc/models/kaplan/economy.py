"""Discretise the model: wages, unemployment, pensions and borrowing limits, for every period and state.

`build_economy` turns `Parameters` and `Grids` into the arrays of an `Economy`, which the solver, the
distribution and the simulation read. Apart from wealth, a household's state has two indices:

- its `kind`, which is its disutility of work phi, its fixed effect and its persistent wage. Only the last
  changes over life, and it varies fastest along the axis: its state is `kind % grids.persistent`.
- the year's `shock`, which is its transitory wage and its time endowment. The latter varies fastest. It is
  the share of the year that is left for work after any *spell* of unemployment.

Kinds are the last axis of every array, so that the compiled inner loops are long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.lifecycle import piecewise_linear_benefit
from hetinc.lifecycle.jobs import Job
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.models.kaplan.budget import job_offered
from hetinc.models.kaplan.parameters import Grids, Parameters, Scalar, shape_of_kinds
from hetinc.numerics import Quadrature, gauss_hermite, rouwenhorst
from hetinc.runtime.devices import on_accelerator

# Social Security replaces 90% of earnings up to the first bend point, 32% up to the second, and 15% beyond.
# The bend points are multiples of average earnings (Appendix F.1).
_BEND_POINTS = (0.18, 1.10)
_BENEFIT_RATES = (0.90, 0.32, 0.15)
# A household may borrow against only this share of its lowest possible income, so that it can always consume.
_REPAYABLE_SHARE = 0.9
# A variance is kept above this, because its square root has no derivative at zero.
_LEAST_VARIANCE = 1e-12
# Below this value, `_smooth_positive_part` starts to differ from its argument.
_SMOOTHING_THRESHOLD = 0.2


class WorkingYear(NamedTuple):
    """The part of an `Economy` that one step of the solver, or of the distribution, needs.

    Attributes:
        job: hours and pay as functions of consumption, for each shock and kind.
        shock_probabilities: the probability of each shock, given the kind.
        transition_matrix: of the persistent wage, from this year (rows) to the next (columns).
        floor, next_floor: the least wealth allowed as the year starts, and as it ends.
    """

    job: Job
    shock_probabilities: Float[Array, "shocks kinds"]
    transition_matrix: Float[Array, "z z"]
    floor: Float[Array, " kinds"]
    next_floor: Float[Array, " kinds"]


class Economy(NamedTuple):
    """Everything that households take as given, on the model's grids.

    A *kind* is a combination of the disutility of work, the fixed effect and the persistent wage. A *shock*
    is a combination of the transitory wage and the time endowment. Years run over experience 3 to 40.

    Attributes:
        parameters, grids: those from which it was built.
        shares: the share of households of each kind. It is the same in every year, because the persistent
            wage spreads out through the values of its states and not through their probabilities.
        log_phi: the log disutility of work.
        fixed_effect: the fixed effect in log wages, in standard deviations.
        persistent: the persistent part of log wages.
        moves: the transition matrix of the persistent wage, from each year (rows) to the next (columns).
        transitory: the transitory part of log wages, without measurement error.
        log_endowment: the log of the share of the year that is free of unemployment.
        odds: the probability of each shock, given the year and the kind.
        log_wage: the whole log wage. The mean wage over all years and households is 1.
        pension: the annual pension.
        floors: the least wealth allowed at the start of each year and, in the last row, of retirement. It is
            the borrowing limit, tightened where a household could not be sure to repay that much.
    """

    parameters: Parameters
    grids: Grids
    shares: Float[Array, " kinds"]
    log_phi: Float[Array, " kinds"]
    fixed_effect: Float[Array, " kinds"]
    persistent: Float[Array, "years kinds"]
    moves: Float[Array, "years z z"]
    transitory: Float[Array, "years shocks"]
    log_endowment: Float[Array, " shocks"]
    odds: Float[Array, "years shocks kinds"]
    log_wage: Float[Array, "years shocks kinds"]
    pension: Float[Array, " kinds"]
    floors: Float[Array, "years+1 kinds"]

    def job(self, year: Array, shock: Array | None = None, kind: Array | None = None) -> Job:
        """Give hours and pay as functions of consumption, in a `year` of working life counted from zero.

        With `shock` and `kind` this is for one state. Without them it is for all, as (shocks, kinds).
        """
        if shock is None:
            log_wage = self.log_wage[year]
            log_phi = self.log_phi
            log_endowment = self.log_endowment[:, None]
        else:
            log_wage = self.log_wage[year, shock, kind]
            log_phi = self.log_phi[kind]
            log_endowment = self.log_endowment[shock]
        return job_offered(self.parameters, log_wage, log_phi, log_endowment)

    def wealth(self, year: Array | int) -> Float[Array, "assets 1 kinds"]:
        """Give the grid for wealth at the start of a `year` of working life, or of retirement if it is -1."""
        return self.grids.wealth(self.floors[year])

    def years(self) -> WorkingYear:
        """Give every `WorkingYear`, stacked along a new first axis as `jax.lax.scan` needs them."""

        def one_year(period: Array) -> WorkingYear:
            return WorkingYear(
                job=self.job(period),
                shock_probabilities=self.odds[period],
                transition_matrix=self.moves[period],
                floor=self.floors[period],
                next_floor=self.floors[period + 1],
            )

        return jax.vmap(one_year)(jnp.arange(len(self.odds)))


def build_economy(p: Parameters, grids: Grids) -> Economy:
    """Discretise the model at the parameters `p`.

    The disutility of work, the fixed effect alpha and the transitory wage eps take Gauss-Hermite nodes. The
    persistent wage z is a Rouwenhorst chain whose states spread out with age. Then

        log wage = profile[t] + alpha + z + eps,

    where constants are taken from alpha and the profile so that the mean wage is 1. A change in wage risk
    therefore leaves the mean wage as it was.
    """
    years = len(p.wage_profile)
    phi = _disutility_types(p, grids)
    fixed_normal = gauss_hermite(grids.fixed)
    transitory_normal = gauss_hermite(grids.transitory)
    sd_eta = _standard_deviation(p.v_eta)
    chain = rouwenhorst(grids.persistent, p.rho, jnp.full(years, sd_eta), initial_sigma=sd_eta)
    endowments, endowment_probabilities = _time_endowments(p, grids, phi)

    # The components of each kind and of each shock, as indices into the small grids above.
    phi_index, fixed_index, z_index = np.indices(shape_of_kinds(grids)).reshape(3, -1)
    eps_index, endowment_index = np.indices((grids.transitory, len(endowments))).reshape(2, -1)
    kind_shares = phi.weights[phi_index] * fixed_normal.weights[fixed_index] * chain.initial[z_index]
    shock_probabilities = (
        transitory_normal.weights[eps_index, None]
        * endowment_probabilities[:, endowment_index][:, :, phi_index]
    )

    alpha = _standard_deviation(p.v_alpha) * fixed_normal.nodes
    z = chain.states[:-1]  # the last row is for the year after work ends
    eps = jnp.outer(_standard_deviation(transitory_variance(p)), transitory_normal.nodes)
    mean_wage_by_year = (
        jnp.exp(p.wage_profile) * (jnp.exp(z) @ chain.initial) * (jnp.exp(eps) @ transitory_normal.weights)
    )
    alpha -= jnp.log(jnp.exp(alpha) @ fixed_normal.weights)
    profile = p.wage_profile - jnp.log(mean_wage_by_year.mean())
    log_wage_of_kind = profile[:, None] + alpha[fixed_index] + z[:, z_index]
    log_wage = log_wage_of_kind[:, None] + eps[:, eps_index, None]

    pension = _pension(p, jnp.exp(alpha))
    # The most that each fixed effect can earn with the lowest z, the lowest eps and the longest spell.
    worst_earnings = jnp.exp((profile + z[:, 0] + eps[:, 0])[:, None] + alpha) * endowments.min()
    return Economy(
        parameters=p,
        grids=grids,
        shares=kind_shares,
        log_phi=jnp.log(phi.nodes)[phi_index],
        fixed_effect=fixed_normal.nodes[fixed_index],
        persistent=z[:, z_index],
        moves=chain.transitions,
        transitory=eps[:, eps_index],
        log_endowment=jnp.log(endowments)[endowment_index],
        odds=shock_probabilities,
        log_wage=log_wage,
        pension=pension[fixed_index],
        floors=_wealth_floors(p, p.tax.after_tax(worst_earnings), pension)[:, fixed_index],
    )


def transitory_variance(p: Parameters) -> Float[Array, " years"]:
    """The variance of true transitory wage shocks: the measured variance less that of measurement error.

    This is `v_eps * v_eps_profile - v_mu_y - v_mu_h`, where the last two are the variances of the errors in
    log earnings and log hours. That holds while they are at most four fifths of the measured variance. Beyond
    that it decays smoothly towards zero.
    """
    measured = jnp.maximum(p.v_eps * p.v_eps_profile, _LEAST_VARIANCE)
    true_share = 1 - (p.v_mu_y + p.v_mu_h) / measured
    return measured * _smooth_positive_part(true_share)


def _smooth_positive_part(x: Array) -> Array:
    """A smooth max(x, 0), which is x above a threshold k and k exp(x / k - 1) below it.

    The plain maximum would give the objective a kink and then a flat region, where a search can stall.
    """
    decaying = _SMOOTHING_THRESHOLD * jnp.exp(jnp.minimum(x / _SMOOTHING_THRESHOLD - 1, 0))
    return jnp.where(x >= _SMOOTHING_THRESHOLD, x, decaying)


def _standard_deviation(variance: Scalar) -> Array:
    """The square root of a variance, with a finite derivative even at zero."""
    return jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE))


def _disutility_types(p: Parameters, grids: Grids) -> Quadrature:
    """The values and population shares of phi, which is log-normal with `mean_phi` and `cv_phi`."""
    normal = gauss_hermite(grids.phi)
    sd_log_phi = _standard_deviation(jnp.log1p(p.cv_phi**2))
    values = p.mean_phi * jnp.exp(sd_log_phi * normal.nodes - sd_log_phi**2 / 2)
    return Quadrature(values, normal.weights)


def _time_endowments(
    p: Parameters, grids: Grids, phi: Quadrature
) -> tuple[Float[Array, " endowments"], Float[Array, "years endowments phi"]]:
    """The time endowments (no spell, a short one, a long one), and their probabilities by year and by phi.

    The probability of a spell is `unemployment * incidence[t]` times a relative risk, which rises with phi
    if `lazy` is positive and averages to 1. The two lengths are equally likely.
    """
    if not grids.spells:
        return jnp.ones(1), jnp.ones((len(p.incidence), 1, grids.phi))
    relative_phi = phi.nodes / (phi.nodes @ phi.weights)
    risk = _smooth_positive_part(1 + p.lazy * (relative_phi - 1))
    relative_risk = risk / (risk @ phi.weights)
    spell_probability = jnp.clip(p.unemployment * jnp.outer(p.incidence, relative_risk), 0, 1)
    time_lost = jnp.array([0, p.spell_mean - p.spell_sd, p.spell_mean + p.spell_sd])
    endowments = 1 - time_lost
    probabilities = jnp.stack([1 - spell_probability, spell_probability / 2, spell_probability / 2], axis=1)
    return endowments, probabilities


def _pension(p: Parameters, relative_wage: Float[Array, " fixed"]) -> Float[Array, " fixed"]:
    """The pension of each fixed effect, whose mean wage is `relative_wage` times the economy's.

    As in Appendix F.1, everyone is taken to have worked `average_hours` at that wage. The Social Security
    schedule is scaled so that the average worker gets `replacement_rate` of his earnings.
    """
    benefit = piecewise_linear_benefit(relative_wage, _BEND_POINTS, _BENEFIT_RATES)
    benefit_of_average_worker = piecewise_linear_benefit(1.0, _BEND_POINTS, _BENEFIT_RATES)
    return p.replacement_rate * p.average_hours * benefit / benefit_of_average_worker


def _wealth_floors(
    p: Parameters, worst_income: Float[Array, "years fixed"], pension: Float[Array, " fixed"]
) -> Float[Array, "years+1 fixed"]:
    """The tighter of the borrowing limit and the natural one, as each year starts and as retirement does.

    Going backwards from a floor of zero after retirement, whose income is the pension's present value,

        floor[t] = max(borrowing_limit, (floor[t + 1] - 0.9 * worst_income[t]) / gross_return).
    """

    def one_year_earlier(next_floor: Array, income: Array) -> tuple[Array, Array]:
        # Written with the absolute value, the margin of safety also works for a negative income.
        repayable = income - (1 - _REPAYABLE_SHARE) * jnp.abs(income)
        floor = jnp.maximum(p.borrowing_limit, (next_floor - repayable) / p.gross_return)
        return floor, floor

    pension_wealth = pension * annuity_prices(p.survival, p.gross_return).sum()
    incomes = jnp.concatenate([worst_income, pension_wealth[None]])
    _, floors = jax.lax.scan(
        one_year_earlier, jnp.zeros_like(pension), incomes, reverse=True, unroll=on_accelerator()
    )
    return floors
