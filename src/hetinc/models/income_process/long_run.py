"""The long-run risk of a linear process, which claims second moments and no shape.

Normal shocks would give a right model too wide a P90-P10 wherever tails are heavy. So nothing is simulated.
The model's incomes are the data's own, rescaled to have the model's variances. For two incomes of one
household, those are the variances of their difference, which is growth, and of their sum:

    var(after - before) = var(before) + var(after) - 2 cov(before, after)
    var(after + before) = var(before) + var(after) + 2 cov(before, after)

P90-P10 then differs from the data's only if the first does, and the rank correlation only if their ratio
does. Those are what `z` tests.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.estimation.inference.delta import errors_by_differences
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result
from hetinc.models import long_run
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Parameters, covariance_parts
from hetinc.models.long_run import RANK_CORRELATION, SPREAD, Gap, Pairs, Rows
from hetinc.runtime.programs import small_program

_NO_PANEL = "Long-run risk is not checked, since that needs the panel and not only its moments."
_COMPARED = (
    "The process claims only variances and covariances, so its long-run risk is that of the data rescaled "
    "to have them."
)


class _Incomes(NamedTuple):
    """Residual log income on `rows`, with ages counted from zero. From growth, its level is arbitrary."""

    rows: Rows
    age: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    has_levels: bool


class _Estimate(NamedTuple):
    value: float
    std_error: float


def with_long_run_risk(problem: Problem, data: Autocovariances | None, name: str) -> Problem:
    """The problem, whose review then also checks long-run risk. `data` is None in a fit to moments alone."""
    if data is None:
        return problem.changed(notes=[*problem.reporting.notes, _NO_PANEL])
    return problem.changed(review=partial(_review, problem, data, name))


def _review(problem: Problem, data: Autocovariances, name: str, result: Result) -> Result:
    if problem.reporting.review is not None:
        result = problem.reporting.review(result)
    incomes = _incomes(data, name)
    horizons, notes = long_run.paired(incomes.rows)
    horizons = [pairs for pairs in horizons if pairs.years < data.ages]
    if not horizons:
        return long_run.with_gaps(result, [], notes)

    values, errors = _estimated(result, _cells(data, incomes, horizons))
    gaps = []
    for i, pairs in enumerate(horizons):
        of_growth = _Estimate(values[0, i], errors[0, i])
        of_ratio = _Estimate(values[1, i], errors[1, i]) if data.span is None else None
        gaps += _gaps(incomes, pairs, of_growth, of_ratio)
    return long_run.with_gaps(result, gaps, [_COMPARED, *notes])


def _incomes(data: Autocovariances, name: str) -> _Incomes:
    panel = data.panel
    if data.span is not None and is_given_as_growth(panel, name):
        return _cumulated(data, data.span)
    values = panel[f"log_{name}"]
    rows = Rows(panel.household, panel["year"], panel.weight * np.isfinite(values))
    return _Incomes(rows, data.age, values, has_levels=True)


def _cumulated(data: Autocovariances, spans: np.ndarray) -> _Incomes:
    """Growth summed along each unbroken run of it, which gains a row for the year that it starts from."""
    panel = data.panel
    seen = np.flatnonzero(np.isfinite(data.values))
    continues = (np.diff(panel.household[seen]) == 0) & (np.diff(panel["year"][seen]) == spans[seen][1:])
    starts = np.r_[True, ~continues]

    source = np.repeat(seen, 1 + starts)
    history = np.repeat(np.cumsum(starts), 1 + starts)
    is_added = np.diff(history, prepend=0) > 0
    years_back = np.where(is_added, spans[source], 0)
    values = np.cumsum(np.where(is_added, 0.0, data.values[source]))
    rows = Rows(panel.household[source], panel["year"][source] - years_back, panel.weight[source], history)
    return _Incomes(rows, data.age[source] - years_back, values, has_levels=False)


def _cells(data: Autocovariances, incomes: _Incomes, horizons: list[Pairs]) -> tuple[np.ndarray, ...]:
    """The arguments of `_log_variances` that give the model the data's mix of cohorts and ages."""
    cohorts = len(data.calendar) + data.ages if data.by_year else 1
    shares = np.zeros((len(horizons), cohorts, data.ages))
    for own, pairs in zip(shares, horizons, strict=True):
        # Reported ages wobble, and must not carry a pair past the last age.
        age = np.minimum(incomes.age[pairs.earlier], data.ages - 1 - pairs.years)
        entry = incomes.rows.year[pairs.earlier] - data.calendar[0] - age
        cohort = entry + data.ages - 1 if data.by_year else 0
        np.add.at(own, (cohort, age), pairs.weight / pairs.weight.sum())
    return np.arange(cohorts) - data.ages + 1, np.array([pairs.years for pairs in horizons]), shares


@small_program
def _log_variances(
    parameters: Parameters,
    entry: Int[Array, " cohorts"],
    years: Int[Array, " horizons"],
    shares: Float[Array, "horizons cohorts ages"],
) -> Float[Array, "2 horizons"]:
    """The logs of the model's variance of growth, and of its ratio to the variance of the sum.

    Args:
        entry: each cohort's first year, as in `Layout`.
        shares: of the pairs at each horizon, by cohort and by the earlier age.
    """
    cohort = np.arange(len(entry))[:, None]
    later = jnp.minimum(np.arange(parameters.ages) + years[:, None, None], parameters.ages - 1)
    earlier = jnp.broadcast_to(np.arange(parameters.ages), later.shape)
    parts = covariance_parts(
        parameters, entry, cohort, jnp.stack([earlier, later, earlier]), jnp.stack([earlier, later, later])
    )
    var_before, var_after, covariance = jnp.sum(shares * sum(parts.values()), axis=(2, 3))
    var_growth = var_before + var_after - 2 * covariance
    var_sum = var_before + var_after + 2 * covariance
    return jnp.log(jnp.stack([var_growth, var_growth / var_sum]))


def _estimated(result: Result, cells: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """`_log_variances` at the estimate, NaN where the fit leaves them open, and their standard errors.

    This is `result.delta` by differences, since to compile derivatives would add a quarter to a first fit.
    """

    def log_variances(parameters: Parameters) -> np.ndarray:
        return np.asarray(_log_variances(parameters, *cells))

    errors = errors_by_differences(result, log_variances)
    return np.where(np.isnan(errors), np.nan, log_variances(result.parameters)), errors


def _gaps(incomes: _Incomes, pairs: Pairs, of_growth: _Estimate, of_ratio: _Estimate | None) -> list[Gap]:
    """The table's rows at one horizon, from the model's `_log_variances`.

    A fit to growth has no `of_ratio`. It says nothing of inequality in levels, so it is given the data's.
    The errors take the data's noise and the estimate's as independent. That is conservative, since a fit
    follows its data.
    """
    before = incomes.values[pairs.earlier]
    after = incomes.values[pairs.later]
    growth = after - before
    var_growth = pairs.mean(growth**2)
    if not var_growth > 0:
        return []
    # The influence function of the log of a variance is the square over the variance.
    growth_influence = growth**2 / var_growth
    growth_gap = _Estimate(
        of_growth.value - np.log(var_growth), np.hypot(pairs.std_error(growth_influence), of_growth.std_error)
    )
    gaps = [_spread_gap(growth, pairs, growth_gap)]
    if not incomes.has_levels:
        return gaps

    total = after + before
    var_sum = pairs.mean(total**2)
    if of_ratio is not None:
        data_error = pairs.std_error(growth_influence - total**2 / var_sum)
        ratio_gap = _Estimate(
            of_ratio.value - np.log(var_growth / var_sum), np.hypot(data_error, of_ratio.std_error)
        )
    elif (model_var_sum := var_sum + var_growth - np.exp(of_growth.value)) > 0:
        ratio_gap = _Estimate(
            growth_gap.value - np.log(model_var_sum / var_sum),
            growth_gap.std_error * (var_sum + var_growth) / model_var_sum,
        )
    else:
        ratio_gap = _Estimate(np.nan, np.nan)
    return [*gaps, _correlation_gap(before, after, pairs, ratio_gap)]


def _spread_gap(growth: np.ndarray, pairs: Pairs, log_gap: _Estimate) -> Gap:
    """`log_gap` is model less data, in the log of the variance of growth."""
    data, std_error = long_run.spread_with_error(growth, pairs)
    model = data * np.exp(log_gap.value / 2)
    model_error = model * log_gap.std_error / 2
    z = long_run.z_score(log_gap.value, log_gap.std_error)
    return Gap(SPREAD, pairs.years, pairs.households, data, std_error, model, model_error, z)


def _correlation_gap(before: np.ndarray, after: np.ndarray, pairs: Pairs, log_gap: _Estimate) -> Gap:
    """`log_gap` is model less data, in the log of the variance of growth over that of the sum."""
    data, std_error = long_run.rank_correlation_with_error(before, after, pairs)
    model = np.nan
    if np.isfinite(log_gap.value):
        # Ranks ignore a common scale, so it is enough to rescale growth.
        growth = (after - before) * np.exp(log_gap.value / 2)
        model = long_run.rank_correlation(after + before - growth, after + before + growth, pairs.weight)
    # A correlation is near (1 - ratio) / (1 + ratio), which falls by (1 - correlation^2) / 2 in its log.
    model_error = (1 - model**2) / 2 * log_gap.std_error
    z = long_run.z_score(-log_gap.value, log_gap.std_error)
    return Gap(RANK_CORRELATION, pairs.years, pairs.households, data, std_error, model, model_error, z)
