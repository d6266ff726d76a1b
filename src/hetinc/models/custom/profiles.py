"""A model's moments in its own population, which is an exact distribution or simulated agents."""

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
    """Values, and a 1 where they exist: a log does not at zero. With no `exists`, they do everywhere."""

    values: Array
    exists: Array | None = None

    def earlier(self, years: int) -> "Column":
        """It means nothing at ages whose lag is before the first."""
        exists = None if self.exists is None else jnp.roll(self.exists, years, axis=0)
        return Column(jnp.roll(self.values, years, axis=0), exists)


def column_of(columns: Mapping[str, ArrayLike], name: str, span: int) -> Column:
    """One of the model's columns, or one that follows from them as it would in a `Panel`."""
    if name in columns:
        return Column(jnp.asarray(columns[name], float))
    if name.startswith("dlog_"):
        now = column_of(columns, name[1:], span)
        before = now.earlier(span)
        return Column(now.values - before.values, _product(now.exists, before.exists))
    if not (sources := roles.sources(name, columns)):
        require_known("simulated column", name, columns)

    in_logs = bool(roles.split(name)[0])
    total = jnp.asarray(0.0 if in_logs else 1.0)
    exists = None
    for source, power in sources.items():
        values = jnp.asarray(columns[source], float)
        if roles.split(source)[0]:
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
    """The moment's variables, and a 1 for the households that count. That is None if all do."""
    variables, conditions = (
        [column_of(population.columns, v.column, span).earlier(v.lag * span) for v in part]
        for part in (moment.variables, moment.given)
    )
    indicators = [
        _holds(given, column.values) for given, column in zip(moment.given, conditions, strict=True)
    ]
    counted = _product(*indicators, *(column.exists for column in variables + conditions))
    return [column.values for column in variables], counted


def weights_of_ages(population: Population, counted: Array | None, given: ArrayLike | None) -> ByAge:
    """The weight of each age in a group: that of the data if it is `given`, or else the model's own."""
    if given is not None:
        return jnp.asarray(given)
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
    """The profile's value in each group. It is NaN where the model has no one to match the data with."""
    moment = profile.moment
    variables, counted = variables_of(population, moment, span)
    members = profile.members(ages)
    age_weights = weights_of_ages(population, counted, age_weights)

    def pooled(by_age: Array) -> ByGroup:
        return pooled_mean(by_age, members, age_weights)

    if moment.probability is not None:
        share = jnp.ones(len(ages)) if counted is None else population.mean(counted)
        # The population weighs the living of each age alike, so each of those who count gets this factor.
        factor = age_weights / jnp.where(share > 0, share, 1)
        factor = factor.reshape(-1, *[1] * (variables[0].ndim - 1))
        quantiles = weighted_quantile(
            population, variables[0], moment.probability, _product(factor, counted), members
        )
        return quantiles + pooled(jnp.where(share > 0, 0.0, jnp.nan))

    means = [population.mean(x, counted) for x in variables]
    if moment.is_mean:
        return pooled(means[0])
    within = population.covariance(variables[0], variables[1], counted)
    if simulated:
        within = within * _bessel(population, variables[0], counted)
    if not profile.pooled:
        return pooled(within)
    first, second = (jnp.nan_to_num(mean) - jnp.nan_to_num(pooled(mean))[:, None] for mean in means)
    return pooled(within) + pooled(first * second)


def pooled_mean(by_age: Array, members: ArrayLike, age_weights: ArrayLike) -> ByGroup:
    """Each group's weighted mean over its ages. A NaN at an age with no weight does no harm."""
    weights = jnp.where(members, age_weights, 0.0)
    total = weights.sum(axis=1)
    summed = jnp.sum(weights * jnp.where(weights != 0, by_age, 0.0), axis=1)
    return jnp.where(total > 0, summed / jnp.where(total > 0, total, 1), jnp.nan)


def _holds(condition: Variable, values: Array) -> Array:
    """1 or 0, or NaN if a condition that names no value is neither."""
    if condition.equals is not None:
        return jnp.isclose(values, condition.equals).astype(float)
    return jnp.where((values == 0) | (values == 1), values, jnp.nan)


def _bessel(population: Population, like: Array, counted: Array | None) -> ByAge:
    """The correction of a covariance for centring, which is n / (n - 1) for n agents of equal weight."""
    weights = population.weights(like) * (1 if counted is None else counted)
    total = weights.sum(axis=1)
    concentration = jnp.sum(weights**2, axis=1) / jnp.where(total > 0, total, 1) ** 2
    return 1 / jnp.maximum(1 - concentration, 1e-12)


def _product(*factors: Array | None) -> Array | None:
    given = [factor for factor in factors if factor is not None]
    return functools.reduce(jnp.multiply, given) if given else None
