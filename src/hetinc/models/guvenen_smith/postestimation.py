"""What a fit adds: the rest of Table I, Table II, life-cycle profiles, and risk against heterogeneity."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.estimation.postestimation.assumptions import Refits, shifted, with_sensitivity
from hetinc.estimation.postestimation.inversion import with_inverted_score_test, with_inverted_test
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.data import Observed
from hetinc.models.guvenen_smith.economy import Beliefs, log_income_variance, persistent_covariance
from hetinc.models.guvenen_smith.life_cycle import against_model, against_survey, missed_growth
from hetinc.models.guvenen_smith.model import ROUGH_PANELS, moments
from hetinc.models.guvenen_smith.parameters import ADMISSIBLE, AGES, EXPERIENCE, FIRST_AGE, Parameters
from hetinc.models.guvenen_smith.ridge import CovarianceCoordinates
from hetinc.models.guvenen_smith.simulation import Shocks, consumption_at, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.models.guvenen_smith.survey_pattern import CONSUMPTION, INCOME
from hetinc.numerics.fusion import diagonal
from hetinc.results.curves import curve
from hetinc.results.record import ESTIMATED, FIXED, ON_BOUND, WEAK
from hetinc.runtime.programs import brief_program

_AGENTS, _OFF_GRID = 20_000, 0.03
_POLICY_AGES, _CASH = np.array([30, 45, 60]), np.linspace(0.0, 6.0, 61)
_SPLIT, _RISE_AGES = ("risk", "known heterogeneity"), np.array([55, 65])
_RISE = ("rise in the variance of log income", "of which risk", "share that is risk")
_ASSUMED = {"risk_aversion": 1.0, "bond_price": 0.01}  # how much higher each might be
_PSI_VALUES = (0.5, 0.7, 0.82, 0.9, 0.96)  # the limit hardly moves below the first, and fast near one
_OUTLOOKS = {"expects slow growth": -1.0, "average": 0.0, "expects fast growth": 1.0}


def inequality(parameters: Parameters) -> dict[str, Float[Array, " ages"]]:
    """The variance of log income above the floor at each age, split by what is known on entering work."""
    p = parameters
    risk = diagonal(persistent_covariance(p)) + (p.lam * p.sigma_beta * EXPERIENCE) ** 2 + p.sigma_eps**2
    return {"risk": risk, "known heterogeneity": log_income_variance(p) - risk}


def _rise_in_inequality(parameters: Parameters) -> tuple[dict[str, Array], Float[Array, "ages 3"]]:
    """The split by age, and the rise since age 25: in all, in risk, and risk's share (section 7)."""
    split = inequality(parameters)
    risk, known = (split[name][_RISE_AGES - FIRST_AGE] - split[name][0] for name in _SPLIT)
    return split, jnp.stack([risk + known, risk, risk / (risk + known)], axis=1)


@brief_program
def _profiles(solution: Solution, shocks: Shocks) -> dict[str, Any]:
    p, lives = solution.economy.parameters, simulate_by_age(solution, shocks)
    income, consumption = jnp.log(lives.income), jnp.log(lives.consumption)
    return {
        "income": (income.mean(1), income.var(1) + p.sigma_y**2),
        "consumption": (consumption.mean(1), consumption.var(1) + p.sigma_c**2 + p.sigma_c0**2),
        "constrained": lives.constrained.mean(1, dtype=float),
        "off grid": lives.off_grid.mean(dtype=float),
        "limit": solution.economy.years.limit / solution.economy.mean_income,
        "policy": _policy(solution)[_POLICY_AGES - FIRST_AGE],
    }


def _policy(solution: Solution) -> Float[Array, "ages outlooks cash"]:
    """Consumption against cash on hand, both over mean income, for beliefs a deviation apart."""
    slope = jnp.outer(
        solution.economy.years.slope_spread, jnp.array([*_OUTLOOKS.values()]).repeat(len(_CASH))
    )
    unit, zero = solution.economy.mean_income, jnp.zeros_like(slope)
    spent = consumption_at(solution, Beliefs(zero, slope, zero), unit * np.tile(_CASH, (1, len(_OUTLOOKS))))
    return spent.reshape(len(AGES), len(_OUTLOOKS), -1) / unit


def review(data: Observed, result: Result) -> Result:
    inputs = result.problem.inputs
    # NumPy draws these sooner than JAX compiles a generator for their shapes.
    normal = np.random.default_rng(0).standard_normal
    shocks = {name: normal(_AGENTS) for name in ("alpha", "slope")}
    shocks |= {name: normal((_AGENTS, len(AGES))) for name in ("surprise", "eps")}
    model = jax.device_get(_profiles(solve(result.parameters, grids=inputs.grids), shocks))
    names = ["income"] if inputs.design.income_only else ["income", "consumption"]
    life_cycle = against_model(*data.source, {name: model[name] for name in names})
    off_grid = (
        f"{model['off grid']:.1%} of simulated years lie off the grids, where the policy is extrapolated."
    )
    result = result.adding(
        tables={"auxiliary model": _table_two(result)},
        curves={"life cycle": life_cycle},
        warnings=[off_grid] * int(model["off grid"] > _OFF_GRID) + missed_growth(life_cycle, data.age.max()),
    )
    result = _with_interval_of_sigma_beta(result)
    if inputs.design.income_only:
        return result
    result = _with_choices(_with_risk(result), model)
    if surveys := data.source.panel.surveys:
        result = result.adding(curves={"imputed consumption": against_survey(data.source.panel, surveys[-1])})
    change = _change_in_moments(result)
    if _has_estimate(result, "psi"):
        result = with_inverted_test(result, "psi", _PSI_VALUES, partial(change, "psi"))
    return with_sensitivity(result, _under_other_assumptions(result, change))


def _has_estimate(result: Result, name: str) -> bool:
    return result.converged and result.status[name] in (ESTIMATED, WEAK, ON_BOUND)


def _with_interval_of_sigma_beta(result: Result) -> Result:
    if not (_has_estimate(result, "sigma_beta") and CovarianceCoordinates.exist_for(result)):
        return result
    note = (
        "The interval of sigma_beta inverts a test. Quote it rather than the standard error, which holds "
        "only near the estimate and can be half of that at the truth."
    )
    return with_inverted_score_test(result, "sigma_beta", CovarianceCoordinates.of(result.problem)).adding(
        notes=[note]
    )


def _with_risk(result: Result) -> Result:
    (split, rise), (split_errors, errors) = result.delta(_rise_in_inequality)
    rows = pd.MultiIndex.from_product([_RISE_AGES, _RISE], names=["from age 25 to", "figure"])
    table = pd.DataFrame({"estimate": rise.ravel(), "std_error": errors.ravel()}, rows)
    lines = [curve("variance of log income", k, "age", AGES, split[k], split_errors[k]) for k in _SPLIT]
    return result.adding(
        tables={"rise in inequality": table},
        curves={"risk and heterogeneity": pd.concat(lines, ignore_index=True)},
    )


def _with_choices(result: Result, model: dict[str, np.ndarray]) -> Result:
    borrowing = {
        "largest share constrained": model["constrained"].max(),
        "at age": AGES[model["constrained"].argmax()],
        **{f"limit over mean income at {age}": model["limit"][age - FIRST_AGE] for age in (25, 55)},
    }
    policies = [
        curve(f"consumption at {age}", outlook, "cash on hand, over mean income", _CASH, values)
        for age, rows in zip(_POLICY_AGES, model["policy"], strict=True)
        for outlook, values in zip(_OUTLOOKS, rows, strict=True)
    ]
    return result.adding(
        tables={"borrowing": pd.Series(borrowing, name="value").to_frame()},
        curves={"policy functions": pd.concat(policies, ignore_index=True)},
    )


def _change_in_moments(result: Result) -> Callable[[str, float], np.ndarray]:
    """As one parameter leaves its estimate. A few panels are enough for a difference."""
    inputs, p = (
        result.problem.inputs._replace(panels=np.minimum(result.problem.inputs.panels, ROUGH_PANELS)),
        result.parameters,
    )
    base = np.asarray(moments(p, inputs))
    return lambda name, value: np.asarray(moments(with_fields(p, {name: value}), inputs)) - base


def _under_other_assumptions(result: Result, change: Callable[[str, float], np.ndarray]) -> Refits:
    others = {name: result.estimates[name] + rise for name, rise in _ASSUMED.items()}
    return {
        (name, value): shifted(result, result.moments["model"].to_numpy() + change(name, value))
        for name, value in others.items()
        if result.status[name] == FIXED and value <= ADMISSIBLE[name][1]
    }


def _table_two(result: Result) -> pd.DataFrame:
    """The fit of the auxiliary model, with consumption's equation in the paper's form, without y[t]."""
    fit, data = result.moments, result.problem.moments
    starts = np.flatnonzero(fit["term"] == "y[t]") - len(INCOME)

    def printed(values: np.ndarray) -> np.ndarray:
        values = values.copy()
        for start in starts:
            shared, last = start + len(INCOME), start + len(CONSUMPTION)
            *coefficients, deviation = values[shared] * values[start - len(INCOME) - 1 : start]
            values[start:shared] += coefficients
            values[last] = np.sqrt(values[last] ** 2 + deviation**2)
            values[shared] = deviation / values[last]
        return values

    jacobian = np.array([printed(data.values + 1e-20j * row).imag / 1e-20 for row in np.eye(len(fit))])
    table = fit[["moment", "term"]].replace({"y[t]": "correlation with income's residual"})
    table = table.assign(
        data=printed(data.values),
        model=printed(fit["model"].to_numpy()),
        std_error=np.sqrt(np.diag(jacobian.T @ data.covariance @ jacobian)),
    )
    return table.assign(t=(table["model"] - table["data"]) / table["std_error"]).set_index(["moment", "term"])
