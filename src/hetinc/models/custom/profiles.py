"""A model's moments by age, in its population: an exact distribution or simulated agents.

This is the model's counterpart of `data`. It is written in JAX, so that it can be differentiated. Every array
of a population has age as its first axis.

A *profile* is one moment in each of several groups of ages. A moment's `given` are its conditions, such as
`work` in `mean(pay | work)`, and its `probability` is None unless it is a quantile.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hetinc.data import roles
from hetinc.errors import require_known
from hetinc.lifecycle import Population
from hetinc.lifecycle.engine.population import weighted_quantile
from hetinc.models.custom.names import Moment, MomentByAge, Variable

ByAge = Float[Array, " ages"]
ByGroup = Float[Array, " groups"]


class Column(NamedTuple):
    """A variable of the model's population.

    Attributes:
        values: the variable, with a finite stand-in wherever it is not defined.
        exists: 1 where it is defined and 0 where not, as for the log of zero. None means everywhere.
    """

    values: Array
    exists: Array | None = None

    def earlier(self, years: int) -> "Column":
        """The column lagged by `years`. Its first `years` ages wrap around, and must not be used."""
        exists = None if self.exists is None else jnp.roll(self.exists, years, axis=0)
        return Column(jnp.roll(self.values, years, axis=0), exists)


def column_of(columns: Mapping[str, ArrayLike], name: str, span: int) -> Column:
    """The column `name`, which is one of the model's or is derived from them as a `Panel` would derive it.

    Logs and levels give each other, `dlog_X` is the change in `log_X` over `span` years, and some columns are
    products or ratios of others, as the wage is earnings over hours.
    """
    if name in columns:
        return Column(jnp.asarray(columns[name], float))
    if name.startswith("dlog_"):
        now = column_of(columns, name[1:], span)
        before = now.earlier(span)
        return Column(now.values - before.values, _product(now.exists, before.exists))
    sources = roles.sources(name, columns)  # each with its power in the product
    if not sources:
        require_known("simulated column", name, columns)

    # `split` gives the name's prefix, which is empty for a level.
    in_logs = bool(roles.split(name)[0])
    total = jnp.asarray(0.0 if in_logs else 1.0)
    exists = None
    for source, power in sources.items():
        values = jnp.asarray(columns[source], float)
        source_in_logs = bool(roles.split(source)[0])
        if source_in_logs:
            values = values if in_logs else jnp.exp(values)
        elif in_logs or power < 0:
            # A stand-in of 1 keeps the derivatives finite. The model's own NaN is not hidden.
            undefined = values <= 0 if in_logs else values == 0
            exists = _product(exists, jnp.where(undefined, 0.0, 1.0))
            values = jnp.where(undefined, 1.0, values)
            values = jnp.log(values) if in_logs else values
        total = total + power * values if in_logs else total * values**power
    return Column(total, exists)


def variables_of(population: Population, moment: Moment, span: int) -> tuple[list[Array], Array | None]:
    """Look up a moment's variables in the population, whose waves are `span` years apart.

    Returns:
        The values of each variable, and an indicator of the households that count: those that meet every
        condition and have every variable defined. The indicator is None if all count.
    """

    def lagged_column(variable: Variable) -> Column:
        return column_of(population.columns, variable.column, span).earlier(variable.lag * span)

    variables = [lagged_column(variable) for variable in moment.variables]
    conditions = [lagged_column(condition) for condition in moment.given]
    indicators = [
        _condition_indicator(given, column.values)
        for given, column in zip(moment.given, conditions, strict=True)
    ]
    counted = _product(*indicators, *(column.exists for column in variables + conditions))
    return [column.values for column in variables], counted


def weights_of_ages(population: Population, counted: Array | None, data_weights: ArrayLike | None) -> ByAge:
    """The weight of each age when ages are pooled.

    It is `data_weights`, if there are any. Otherwise it is the model's mass of households that are alive and
    `counted`, which is the indicator from `variables_of`.
    """
    if data_weights is not None:
        return jnp.asarray(data_weights)
    return population.alive if counted is None else population.alive * population.mean(counted)


def profile_of(
    population: Population,
    profile: MomentByAge,
    ages: range,
    age_weights: ArrayLike | None,
    *,
    span: int,
    simulated: bool,
) -> ByGroup:
    """The model's value of one moment in each group of ages, or NaN where no household counts.

    A covariance over several ages follows the law of total covariance, with means E taken over the ages::

        cov(x, y) = E[cov(x, y | age)] + E[(mean(x | age) - mean(x)) (mean(y | age) - mean(y))]

    Args:
        ages: the ages that the population covers.
        age_weights: the data's weight on each age, or None for the model's own.
        span: the years between two waves.
        simulated: whether the population is a sample of agents, whose covariances need Bessel's correction.
    """
    moment = profile.moment
    variables, counted = variables_of(population, moment, span)
    members = profile.members(ages)
    age_weights = weights_of_ages(population, counted, age_weights)

    def pooled(by_age: Array) -> ByGroup:
        return pooled_mean(by_age, members, age_weights)

    if moment.probability is not None:
        share_counted = jnp.ones(len(ages)) if counted is None else population.mean(counted)
        # The population weighs the living of each age alike, so each of those who count gets this factor.
        factor = age_weights / jnp.where(share_counted > 0, share_counted, 1)
        factor = factor.reshape(-1, *[1] * (variables[0].ndim - 1))
        quantiles = weighted_quantile(
            population, variables[0], moment.probability, _product(factor, counted), members
        )
        nan_if_an_age_is_empty = pooled(jnp.where(share_counted > 0, 0.0, jnp.nan))
        return quantiles + nan_if_an_age_is_empty

    means = [population.mean(x, counted) for x in variables]
    if moment.is_mean:
        return pooled(means[0])
    within_ages = population.covariance(variables[0], variables[1], counted)
    if simulated:
        within_ages = within_ages * _bessel(population, variables[0], counted)
    if not profile.pooled:
        return pooled(within_ages)
    # Each variable's mean at each age less its mean in each group, as groups by ages.
    x_gap, y_gap = (jnp.nan_to_num(mean) - jnp.nan_to_num(pooled(mean))[:, None] for mean in means)
    return pooled(within_ages) + pooled(x_gap * y_gap)


def pooled_mean(by_age: Array, members: ArrayLike, age_weights: ArrayLike) -> ByGroup:
    """Each group's weighted mean over its ages. A NaN at an age with no weight does no harm.

    Args:
        by_age: a value for each age, or for each group and age.
        members: whether each age is in each group, as groups by ages.
        age_weights: a weight for each age. A group with no weight gives NaN.
    """
    weights = jnp.where(members, age_weights, 0.0)
    total = weights.sum(axis=1)
    summed = jnp.sum(weights * jnp.where(weights != 0, by_age, 0.0), axis=1)
    return jnp.where(total > 0, summed / jnp.where(total > 0, total, 1), jnp.nan)


def _condition_indicator(condition: Variable, values: Array) -> Array:
    """1 where the condition holds and 0 where not. It is NaN if a column of 0 and 1 has another value."""
    if condition.equals is not None:
        return jnp.isclose(values, condition.equals).astype(float)
    return jnp.where((values == 0) | (values == 1), values, jnp.nan)


def _bessel(population: Population, like: Array, counted: Array | None) -> ByAge:
    """Bessel's correction of a covariance at each age: n / (n - 1) for n agents of equal weight."""
    weights = population.weights(like) * (1 if counted is None else counted)
    total = weights.sum(axis=1)
    concentration = jnp.sum(weights**2, axis=1) / jnp.where(total > 0, total, 1) ** 2
    return 1 / jnp.maximum(1 - concentration, 1e-12)


def _product(*factors: Array | None) -> Array | None:
    """The product of the factors that are not None, or None if all are."""
    given = [factor for factor in factors if factor is not None]
    return functools.reduce(jnp.multiply, given) if given else None
