"""What a fit reports beyond its estimates: tables, curves, two intervals, and sensitivity to assumptions.

`add_postestimation` runs once, on the finished result. It takes Table II from auxiliary_table.py, the data's
curves from life_cycle.py, and the coordinates for the interval of sigma_beta from ridge.py.

Income is a floor plus exp(profile[t] + alpha + beta t + z[t] + eps[t]) in year t of work, where z is an AR(1)
with the shock eta and eps is transitory. `lam` is the standard deviation of the part of beta that is unknown
at 25, over sigma_beta. `psi` is the looseness of the debt limit. `sigma_y`, `sigma_c` and `sigma_c0` are the
standard deviations of measurement error: yearly in log income and log consumption, and fixed for life in the
latter.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Scalar

from hetinc.estimation.postestimation.assumptions import Refits, first_order_estimates, with_sensitivity
from hetinc.estimation.postestimation.inversion import with_inverted_score_test, with_inverted_test
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.models.guvenen_smith.auxiliary_table import auxiliary_table
from hetinc.models.guvenen_smith.data import PreparedData
from hetinc.models.guvenen_smith.economy import Beliefs, log_income_variance, persistent_covariance
from hetinc.models.guvenen_smith.life_cycle import (
    ModelProfile,
    consumption_growth_warnings,
    data_and_model_curves,
    imputed_and_survey_curves,
)
from hetinc.models.guvenen_smith.model import FEW_PANELS, moments
from hetinc.models.guvenen_smith.parameters import ADMISSIBLE, AGES, EXPERIENCE, FIRST_AGE, Parameters
from hetinc.models.guvenen_smith.ridge import CovarianceCoordinates
from hetinc.models.guvenen_smith.simulation import Shocks, consumption_at, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.numerics.fusion import diagonal
from hetinc.results.curves import curve
from hetinc.results.record import ESTIMATED, FIXED, ON_BOUND, WEAK
from hetinc.runtime.programs import brief_program

_SIMULATED_HOUSEHOLDS = 20_000
_MOST_OFF_GRID = 0.03  # the share of simulated years beyond the grids above which there is a warning

# The policy is drawn at these ages, against this cash on hand over mean income, for households whose belief
# about their growth rate is this many standard deviations from the mean.
_POLICY_AGES = np.array([30, 45, 60])
_POLICY_CASH = np.linspace(0.0, 6.0, 61)
_POLICY_BELIEFS = {"expects slow growth": -1.0, "average": 0.0, "expects fast growth": 1.0}
_LIMIT_AGES = (25, 55)  # at which the paper's Table I gives the debt limit

_RISE_AGES = np.array([55, 65])  # the rise in inequality is measured from 25 to these
_RISE_FIGURES = ("rise in the variance of log income", "of which risk", "share that is risk")

_RISE_IN_ASSUMED_VALUE = {"risk_aversion": 1.0, "bond_price": 0.01}  # for the table of sensitivity
_TESTED_PSI = (0.5, 0.7, 0.82, 0.9, 0.96)  # the limit hardly moves below the first, and moves fast near one

# Takes a parameter's name and another value for it, and gives the resulting change in the model's moments.
_MomentChange = Callable[[str, float], np.ndarray]


class _ModelSummary(NamedTuple):
    """What the tables and curves need from one large simulation at the estimates.

    Attributes:
        income, consumption: the mean and variance of each log by age. Variances include measurement error.
        constrained: the share of households at the debt limit, by age.
        off_grid: the share of all simulated years whose state lies beyond the grids.
        limit: the debt limit over mean income, by age.
        policy: consumption over mean income, at `_POLICY_AGES`, `_POLICY_BELIEFS` and `_POLICY_CASH`.
    """

    income: ModelProfile
    consumption: ModelProfile
    constrained: Float[Array, " ages"]
    off_grid: Scalar
    limit: Float[Array, " ages"]
    policy: Float[Array, "policy_ages beliefs cash"]


def inequality(parameters: Parameters) -> dict[str, Float[Array, " ages"]]:
    """Split the variance of log income at each age into risk and heterogeneity that is known at 25.

    Income here is true income above the floor. Risk is the variance of what a household cannot foresee when
    it starts work. In year t of work it is::

        risk[t] = var(z[t]) + sigma_eps^2 + (lam * sigma_beta * t)^2.

    Known heterogeneity is the rest: the variance of alpha plus t times the known part of beta. Both are in
    closed form, as in section 7 of the paper, so nothing is solved or simulated.

    Args:
        parameters: only those of the income process, and `lam`, matter.

    Returns:
        The arrays `"risk"` and `"known heterogeneity"`, each with a value for every age from 25 to 65.

    Example:
        The share of the rise in inequality from 25 to 55 that is risk, at the paper's estimates:

        >>> gs = hetinc.guvenen_smith
        >>> parts = gs.inequality(gs.Parameters())
        >>> risk = parts["risk"]
        >>> total = risk + parts["known heterogeneity"]
        >>> round(float((risk[30] - risk[0]) / (total[30] - total[0])), 2)
        0.27
    """
    p = parameters
    from_unknown_growth = (p.lam * p.sigma_beta * EXPERIENCE) ** 2
    risk = diagonal(persistent_covariance(p)) + from_unknown_growth + p.sigma_eps**2
    return {"risk": risk, "known heterogeneity": log_income_variance(p) - risk}


def add_postestimation(data: PreparedData, result: Result) -> Result:
    """Add this model's tables, curves, intervals and warnings to a finished fit of `data`.

    Every fit gets the auxiliary table, the life-cycle curves and the interval of sigma_beta. One that uses
    consumption also gets the split of inequality, the debt limits and policy functions, a check of any
    imputed consumption, the interval of psi, and the estimates under other assumed values.
    """
    model = _simulate_at_estimates(result)
    income_only = result.problem.inputs.pattern.income_only
    profiles = {"income": model.income}
    if not income_only:
        profiles["consumption"] = model.consumption
    life_cycle = data_and_model_curves(data.first_stage_sample, profiles)
    result = result.adding(
        tables={"auxiliary model": auxiliary_table(result)},
        curves={"life cycle": life_cycle},
        warnings=_off_grid_warnings(model) + consumption_growth_warnings(life_cycle, data.age.max()),
    )
    result = _with_interval_of_sigma_beta(result)
    if income_only:
        return result

    result = _with_split_of_inequality(result)
    result = _with_borrowing_and_policies(result, model)
    all_rows = data.first_stage_sample.panel
    if all_rows.surveys:
        imputation_check = imputed_and_survey_curves(all_rows, all_rows.surveys[-1])
        result = result.adding(curves={"imputed consumption": imputation_check})
    moment_change = _moment_change_from_estimates(result)
    if _has_estimate(result, "psi"):
        # The moments are far from linear in psi, so its interval is the set of values that a test accepts.
        result = with_inverted_test(result, "psi", _TESTED_PSI, partial(moment_change, "psi"))
    return with_sensitivity(result, _estimates_under_other_assumptions(result, moment_change))


def _simulate_at_estimates(result: Result) -> _ModelSummary:
    """Solve the model at the estimates, and summarise 20,000 simulated lives."""
    # NumPy draws these sooner than JAX compiles a generator for their shapes.
    normal = np.random.default_rng(0).standard_normal
    shocks = {name: normal(_SIMULATED_HOUSEHOLDS) for name in ("alpha", "slope")}
    shocks |= {name: normal((_SIMULATED_HOUSEHOLDS, len(AGES))) for name in ("surprise", "eps")}
    solution = solve(result.parameters, grids=result.problem.inputs.grids)
    return jax.device_get(_summarise(solution, shocks))


@brief_program
def _summarise(solution: Solution, shocks: Shocks) -> _ModelSummary:
    """Simulate lives from these draws, and reduce them to figures by age."""
    economy = solution.economy
    p = economy.parameters
    lives = simulate_by_age(solution, shocks)
    log_income = jnp.log(lives.income)
    log_consumption = jnp.log(lives.consumption)
    return _ModelSummary(
        income=ModelProfile(log_income.mean(1), log_income.var(1) + p.sigma_y**2),
        consumption=ModelProfile(
            log_consumption.mean(1), log_consumption.var(1) + p.sigma_c**2 + p.sigma_c0**2
        ),
        constrained=lives.constrained.mean(1, dtype=float),
        off_grid=lives.off_grid.mean(dtype=float),
        limit=economy.years.limit / economy.mean_income,
        policy=_policy_functions(solution)[_POLICY_AGES - FIRST_AGE],
    )


def _policy_functions(solution: Solution) -> Float[Array, "ages beliefs cash"]:
    """Evaluate consumption over mean income at each of `_POLICY_BELIEFS` and `_POLICY_CASH`, at every age.

    The household has the mean level of income, and believes that its persistent part is zero.
    """
    economy = solution.economy
    # Each pair of a belief and a level of cash is treated as one household.
    standardised_slope = jnp.array(list(_POLICY_BELIEFS.values())).repeat(len(_POLICY_CASH))
    slope = jnp.outer(economy.years.slope_spread, standardised_slope)
    zero = jnp.zeros_like(slope)
    cash_on_hand = economy.mean_income * np.tile(_POLICY_CASH, (1, len(_POLICY_BELIEFS)))
    consumption = consumption_at(solution, Beliefs(ability=zero, slope=slope, persistent=zero), cash_on_hand)
    return consumption.reshape(len(AGES), len(_POLICY_BELIEFS), -1) / economy.mean_income


def _off_grid_warnings(model: _ModelSummary) -> list[Message]:
    """Warn if the policy had to be extrapolated in more than 3% of simulated years."""
    if model.off_grid > _MOST_OFF_GRID:
        return [
            Message(
                "guvenen-smith-off-grid",
                "{share:.1%} of simulated years lie off the grids, where the policy is extrapolated.",
                share=model.off_grid,
            )
        ]
    return []


def _has_estimate(result: Result, name: str) -> bool:
    """Tell whether the search converged, and the named parameter was both free and identified."""
    return result.converged and result.status[name] in (ESTIMATED, WEAK, ON_BOUND)


def _with_interval_of_sigma_beta(result: Result) -> Result:
    """Replace the symmetric interval of sigma_beta by one that inverts a score test, if it was estimated."""
    if not (_has_estimate(result, "sigma_beta") and CovarianceCoordinates.exist_for(result)):
        return result
    result = with_inverted_score_test(result, "sigma_beta", CovarianceCoordinates.of(result.problem))
    note = Message(
        "guvenen-smith-sigma-beta-interval",
        "The interval of sigma_beta inverts a test. Quote it rather than the standard error, which holds "
        "only near the estimate and can be half of that at the truth.",
    )
    return result.adding(notes=[note])


def _split_and_rise(parameters: Parameters) -> tuple[dict[str, Array], Float[Array, "rise_ages figures"]]:
    """Give `inequality` by age, and the `_RISE_FIGURES` from age 25 to each of `_RISE_AGES`."""
    split = inequality(parameters)

    def rise(variance: Array) -> Array:
        return variance[_RISE_AGES - FIRST_AGE] - variance[0]

    rise_in_risk = rise(split["risk"])
    total_rise = rise_in_risk + rise(split["known heterogeneity"])
    return split, jnp.stack([total_rise, rise_in_risk, rise_in_risk / total_rise], axis=1)


def _with_split_of_inequality(result: Result) -> Result:
    """Add risk and known heterogeneity by age, and risk's share of their rise, with delta-method errors."""
    (split, rise), (split_errors, rise_errors) = result.delta(_split_and_rise)
    rows = pd.MultiIndex.from_product([_RISE_AGES, _RISE_FIGURES], names=["from age 25 to", "figure"])
    table = pd.DataFrame({"estimate": rise.ravel(), "std_error": rise_errors.ravel()}, rows)
    lines = [
        curve("variance of log income", part, "age", AGES, split[part], split_errors[part])
        for part in ("risk", "known heterogeneity")
    ]
    return result.adding(
        tables={"rise in inequality": table},
        curves={"risk and heterogeneity": pd.concat(lines, ignore_index=True)},
    )


def _with_borrowing_and_policies(result: Result, model: _ModelSummary) -> Result:
    """Add the foot of the paper's Table I, on who is constrained, and curves of the policy functions."""
    borrowing = {
        "largest share constrained": model.constrained.max(),
        "at age": AGES[model.constrained.argmax()],
    }
    for age in _LIMIT_AGES:
        borrowing[f"limit over mean income at {age}"] = model.limit[age - FIRST_AGE]
    axis = "cash on hand, over mean income"
    lines = []
    for age, by_belief in zip(_POLICY_AGES, model.policy, strict=True):
        for belief, consumption in zip(_POLICY_BELIEFS, by_belief, strict=True):
            lines.append(curve(f"consumption at {age}", belief, axis, _POLICY_CASH, consumption))
    return result.adding(
        tables={"borrowing": pd.Series(borrowing, name="value").to_frame()},
        curves={"policy functions": pd.concat(lines, ignore_index=True)},
    )


def _moment_change_from_estimates(result: Result) -> _MomentChange:
    """Make a function that gives the change in the model's moments as one parameter leaves its estimate.

    It simulates only two panels, since most of the noise of simulation cancels in a difference.
    """
    inputs = result.problem.inputs
    inputs = inputs._replace(panels=np.minimum(inputs.panels, FEW_PANELS))
    at_estimates = np.asarray(moments(result.parameters, inputs))

    def moment_change(name: str, value: float) -> np.ndarray:
        parameters = with_fields(result.parameters, {name: value})
        return np.asarray(moments(parameters, inputs)) - at_estimates

    return moment_change


def _estimates_under_other_assumptions(result: Result, moment_change: _MomentChange) -> Refits:
    """Approximate, to first order, the estimates at a higher assumed risk aversion, and bond price.

    Returns:
        The estimates, keyed by the name of the assumed parameter and its other value.
    """
    refits = {}
    for name, rise in _RISE_IN_ASSUMED_VALUE.items():
        value = result.estimates[name] + rise
        if result.status[name] == FIXED and value <= ADMISSIBLE[name].upper:
            other_moments = result.moments["model"].to_numpy() + moment_change(name, value)
            refits[name, value] = first_order_estimates(result, other_moments)
    return refits
