"""Postestimation: does a fitted linear process match the long-run risk in its data?

`hetinc.models.long_run` defines the check, which compares two statistics at several horizons: P90-P10 of the
growth of log income, and the rank correlation between a household's incomes at the two dates. This module
gives the model's values of them.

A linear process specifies variances and covariances, but not the distribution of the shocks. Simulating it
with normal shocks would give a correct model too wide a P90-P10 wherever tails are heavy. So nothing is
simulated. The model's incomes are the data's own, rescaled to have the model's variances. For two incomes of
one household, those are the variances of their difference, which is growth, and of their sum::

    var(after - before) = var(before) + var(after) - 2 cov(before, after)
    var(after + before) = var(before) + var(after) + 2 cov(before, after)

The model's P90-P10 then differs from the data's only if the first variance does, and its rank correlation
only if the ratio of the first to the second does. The column `z` of the table tests those two differences.

P90-P10 is the 90th percentile less the 10th. `Pairs` holds all pairs of one household's rows that are one
horizon apart. Its `mean` is weighted, and its `std_error` turns an influence function into a standard error,
clustered by household. `v_eta` and `v_eps`, the variances of the shocks, may differ by calendar year.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.estimation.inference.delta import errors_by_differences
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.models import long_run
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Parameters, covariance_parts
from hetinc.models.long_run import RANK_CORRELATION, SPREAD, Gap, Pairs, Rows
from hetinc.runtime.programs import small_program

_NO_PANEL = Message(
    "income-process-long-run-needs-panel",
    "Long-run risk is not checked, since that needs the panel and not only its moments.",
)
_RESCALED = Message(
    "income-process-long-run-rescaled",
    "The process specifies only variances and covariances, so its long-run risk is that of the data, "
    "rescaled to have them.",
)


class _Incomes(NamedTuple):
    """Residual log income in levels, ready to be paired over long horizons.

    Attributes:
        rows: each income's household, year and weight.
        age: each income's age, counted from zero.
        values: the incomes.
        has_levels: False if they are sums of growth, so that only their differences mean anything.
    """

    rows: Rows
    age: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    has_levels: bool


class _Composition(NamedTuple):
    """The cohorts and ages behind the data's pairs of incomes at each horizon.

    Attributes:
        entry: each cohort's first year of work, as a position in the calendar of `v_eta` and `v_eps`.
        years: the length of each horizon.
        shares: the share of each horizon's survey weight, by cohort and by the earlier age of the pair.
    """

    entry: Int[np.ndarray, " cohorts"]
    years: Int[np.ndarray, " horizons"]
    shares: Float[np.ndarray, "horizons cohorts ages"]


class _Estimate(NamedTuple):
    """A number and its standard error."""

    value: float
    std_error: float


class _ModelVariances(NamedTuple):
    """The model's log var(growth), and its log of var(growth) / var(sum), at one horizon."""

    log_var_growth: _Estimate
    log_ratio: _Estimate


def with_long_run_risk(problem: Problem, data: Autocovariances | None, variable: str) -> Problem:
    """Add the check of long-run risk to a problem's postestimation.

    Args:
        problem: the minimum-distance problem.
        data: the residuals behind its moments. It is None in a fit to moments alone, which only gets a note
            that the check cannot be made.
        variable: the name of what is fitted, such as `"income"`.
    """
    if data is None:
        return problem.changed(notes=[*problem.reporting.notes, _NO_PANEL])
    return problem.changed(review=partial(_postestimation, problem, data, variable))


def _postestimation(problem: Problem, data: Autocovariances, variable: str, result: Result) -> Result:
    """Run the problem's own postestimation, and then add the table, figure and warning on long-run risk."""
    if problem.reporting.review is not None:
        result = problem.reporting.review(result)
    incomes = _incomes_in_levels(data, variable)
    horizons, notes = long_run.paired(incomes.rows)
    horizons = [pairs for pairs in horizons if pairs.years < data.ages]
    if not horizons:
        return long_run.with_gaps(result, [], notes)

    model_variances = _model_variances(result, _composition(data, incomes, horizons))
    gaps = []
    for pairs, model in zip(horizons, model_variances, strict=True):
        gaps += _gaps_at_horizon(incomes, pairs, model, fitted_to_levels=data.span is None)
    return long_run.with_gaps(result, gaps, [_RESCALED, *notes])


def _incomes_in_levels(data: Autocovariances, variable: str) -> _Incomes:
    """The panel's residual log incomes or, if it gives only growth, the running sums of that."""
    panel = data.panel
    if data.span is not None and is_given_as_growth(panel, variable):
        return _cumulated_growth(data, data.span)
    values = panel[f"log_{variable}"]
    rows = Rows(panel.household, panel["year"], panel.weight * np.isfinite(values))
    return _Incomes(rows, data.age, values, has_levels=True)


def _cumulated_growth(data: Autocovariances, spans: Int[np.ndarray, " rows"]) -> _Incomes:
    """Sum growth along each run, which is a stretch of one household's waves with no growth missing.

    Each run gains a first row, for the year from which its first growth is measured. The sum is not reset
    between runs, which does no harm because only rows of the same run are ever compared.
    """
    panel = data.panel
    seen = np.flatnonzero(np.isfinite(data.values))
    same_household = np.diff(panel.household[seen]) == 0
    follows_directly = np.diff(panel["year"][seen]) == spans[seen][1:]
    starts_run = np.r_[True, ~(same_household & follows_directly)]

    # A row that starts a run is repeated, and its first copy becomes the added row.
    copies = np.where(starts_run, 2, 1)
    source_row = np.repeat(seen, copies)
    run = np.repeat(np.cumsum(starts_run), copies)
    is_added = np.diff(run, prepend=0) > 0
    years_back = np.where(is_added, spans[source_row], 0)
    values = np.cumsum(np.where(is_added, 0.0, data.values[source_row]))
    year = panel["year"][source_row] - years_back
    rows = Rows(panel.household[source_row], year, panel.weight[source_row], run)
    return _Incomes(rows, data.age[source_row] - years_back, values, has_levels=False)


def _composition(data: Autocovariances, incomes: _Incomes, horizons: list[Pairs]) -> _Composition:
    """Tabulate the pairs at each horizon by cohort and age, so that the model can be given the same mix."""
    cohort_count = len(data.calendar) + data.ages if data.by_year else 1
    shares = np.zeros((len(horizons), cohort_count, data.ages))
    for horizon_shares, pairs in zip(shares, horizons, strict=True):
        # Reported ages are noisy, and must not carry a pair past the last age.
        age = np.minimum(incomes.age[pairs.earlier], data.ages - 1 - pairs.years)
        entry = incomes.rows.year[pairs.earlier] - data.calendar[0] - age
        cohort = entry + data.ages - 1 if data.by_year else 0
        np.add.at(horizon_shares, (cohort, age), pairs.weight / pairs.weight.sum())
    return _Composition(
        entry=np.arange(cohort_count) - data.ages + 1,
        years=np.array([pairs.years for pairs in horizons]),
        shares=shares,
    )


@small_program
def _log_variances(
    parameters: Parameters,
    entry: Int[Array, " cohorts"],
    years: Int[Array, " horizons"],
    shares: Float[Array, "horizons cohorts ages"],
) -> Float[Array, "2 horizons"]:
    """The model's log var(growth) in the first row, and its log of var(growth) / var(sum) in the second.

    The arguments after the parameters are the fields of a `_Composition`, over which variances are averaged.
    """
    cohort = np.arange(len(entry))[:, None]
    later = jnp.minimum(np.arange(parameters.ages) + years[:, None, None], parameters.ages - 1)
    earlier = jnp.broadcast_to(np.arange(parameters.ages), later.shape)
    # One call gives three covariances: earlier with earlier, later with later, and earlier with later.
    first = jnp.stack([earlier, later, earlier])
    second = jnp.stack([earlier, later, later])
    by_cohort_and_age = covariance_parts(parameters, entry, cohort, first, second).total()
    var_before, var_after, covariance = jnp.sum(shares * by_cohort_and_age, axis=(2, 3))
    var_growth = var_before + var_after - 2 * covariance
    var_sum = var_before + var_after + 2 * covariance
    return jnp.log(jnp.stack([var_growth, var_growth / var_sum]))


def _model_variances(result: Result, composition: _Composition) -> list[_ModelVariances]:
    """The model's variances at each horizon, at the estimates. One that is not identified is NaN.

    The standard errors are by the delta method, with finite differences, since to compile derivatives would
    add a quarter to the time of a first fit.
    """

    def log_variances(parameters: Parameters) -> np.ndarray:
        return np.asarray(_log_variances(parameters, *composition))

    errors = errors_by_differences(result, log_variances)
    log_var_growth, log_ratio = np.where(np.isnan(errors), np.nan, log_variances(result.parameters))
    growth_error, ratio_error = errors
    return [
        _ModelVariances(
            _Estimate(log_var_growth[i], growth_error[i]), _Estimate(log_ratio[i], ratio_error[i])
        )
        for i in range(len(composition.years))
    ]


def _gaps_at_horizon(
    incomes: _Incomes, pairs: Pairs, model: _ModelVariances, *, fitted_to_levels: bool
) -> list[Gap]:
    """The table's rows at one horizon: P90-P10 of growth and, if the data have levels, the rank correlation.

    Each gap is the model's value less the data's. Its standard error takes the sampling errors of the two as
    independent. That is conservative, since an estimate moves with its data.
    """
    before = incomes.values[pairs.earlier]
    after = incomes.values[pairs.later]
    growth = after - before
    var_growth = pairs.mean(growth**2)
    if not var_growth > 0:
        return []
    # Up to a constant, the influence function of the log of a variance is the square over the variance.
    growth_influence = growth**2 / var_growth
    growth_gap = _Estimate(
        value=model.log_var_growth.value - np.log(var_growth),
        std_error=np.hypot(pairs.std_error(growth_influence), model.log_var_growth.std_error),
    )
    spread_gap = _spread_gap(growth, pairs, growth_gap)
    if not incomes.has_levels:
        return [spread_gap]

    income_sum = after + before
    var_sum = pairs.mean(income_sum**2)
    if fitted_to_levels:
        data_error = pairs.std_error(growth_influence - income_sum**2 / var_sum)
        ratio_gap = _Estimate(
            value=model.log_ratio.value - np.log(var_growth / var_sum),
            std_error=np.hypot(data_error, model.log_ratio.std_error),
        )
    else:
        # A fit to growth says nothing of inequality in levels. So the model is given the data's
        # var(sum) + var(growth), which is 2 var(before) + 2 var(after).
        model_var_sum = var_sum + var_growth - np.exp(model.log_var_growth.value)
        if model_var_sum > 0:
            ratio_gap = _Estimate(
                value=growth_gap.value - np.log(model_var_sum / var_sum),
                std_error=growth_gap.std_error * (var_sum + var_growth) / model_var_sum,
            )
        else:
            ratio_gap = _Estimate(np.nan, np.nan)
    return [spread_gap, _correlation_gap(before, after, pairs, ratio_gap)]


def _spread_gap(growth: np.ndarray, pairs: Pairs, log_gap: _Estimate) -> Gap:
    """The row for P90-P10 of growth. The model's value is the data's, times exp(log_gap / 2).

    `log_gap` is the model's log var(growth) less the data's, so the factor is a ratio of standard deviations.
    """
    data, std_error = long_run.p90_p10_with_error(growth, pairs)
    model = data * np.exp(log_gap.value / 2)
    model_error = model * log_gap.std_error / 2
    z = long_run.z_score(log_gap.value, log_gap.std_error)
    return Gap(SPREAD, pairs.years, pairs.households, data, std_error, model, model_error, z)


def _correlation_gap(before: np.ndarray, after: np.ndarray, pairs: Pairs, log_gap: _Estimate) -> Gap:
    """The row for the rank correlation. The model's value is that of the data with growth rescaled.

    `log_gap` is the model's log of var(growth) / var(sum) less the data's.
    """
    data, std_error = long_run.rank_correlation_with_error(before, after, pairs)
    model = np.nan
    if np.isfinite(log_gap.value):
        # Ranks ignore a common scale, so it is enough to rescale growth. The sum less growth is then twice
        # the earlier income, and the sum plus growth is twice the later one.
        growth = (after - before) * np.exp(log_gap.value / 2)
        income_sum = after + before
        model = long_run.rank_correlation(income_sum - growth, income_sum + growth, pairs.weight)
    # A correlation is near (1 - ratio) / (1 + ratio), whose derivative in log(ratio) is
    # -(1 - correlation^2) / 2. That gives the standard error, and the minus sign in z.
    model_error = (1 - model**2) / 2 * log_gap.std_error
    z = long_run.z_score(-log_gap.value, log_gap.std_error)
    return Gap(RANK_CORRELATION, pairs.years, pairs.households, data, std_error, model, model_error, z)
