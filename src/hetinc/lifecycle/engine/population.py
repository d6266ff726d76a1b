"""Households at every age, as weighted points, and their moments."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.errors import InputError, require_known
from hetinc.numerics.fusion import traced

Variable = str | Array
Points = TypeVar("Points", Array, np.ndarray)
ByAge = Float[Array, " ages"]
_WINDOW = 0.3  # of the distance from a quantile's probability to the nearer of 0 and 1


class Population(eqx.Module):
    """The households alive at each age: either their exact distribution, or simulated agents.

    A variable is the name of a column, or an array computed from columns, such as
    `jnp.log(population["consumption"])`. A condition, `given`, is a variable that is 1 or 0, such as
    `population["type"] == 2`.

    Attributes:
        columns: each variable's values, with ages along the first axis. Agents run along a second. A
            distribution has an axis for each part of the state, along which its columns broadcast.
        factors: arrays whose product is each point's share of the households who entered at the first age.
    """

    columns: dict[str, Array]
    factors: tuple[Array, ...]

    def __getitem__(self, name: str) -> Array:
        require_known("column", name, self.columns)
        return self.columns[name]

    @property
    def alive(self) -> ByAge:
        """The share of households that live to each age."""
        return self._total()

    def weights(self, like: Variable) -> Array:
        """The probability of each entry of a variable, among those alive at its age.

        A distribution's weights serve to take expectations, and some may be slightly negative.
        """
        shape = self._values(like).shape
        weights = sum_of_product(self.factors, shape)
        return weights / weights.sum(axis=range(1, len(shape)), keepdims=True)

    def mean(self, x: Variable, given: Variable | None = None) -> ByAge:
        """The mean at each age. It is NaN where no one meets the condition."""
        if given is None:
            return self._total(self._values(x)) / self.alive
        condition = self._condition(given)
        return _ratio(self._total(self._where(x, given), condition), self._total(condition))

    def covariance(self, x: Variable, y: Variable, given: Variable | None = None) -> ByAge:
        """The covariance at each age. Give one variable twice for its variance."""
        conditions = [] if given is None else [self._condition(given)]
        share = self._total(*conditions)

        def centred(variable: Variable) -> Array:
            values = self._where(variable, given)
            mean = self._total(values, *conditions) / jnp.where(share > 0, share, 1)
            return values - mean.reshape(-1, *[1] * (values.ndim - 1))

        return _ratio(self._total(centred(x), centred(y), *conditions), share)

    def quantile(
        self,
        x: Variable,
        probability: float,
        given: Variable | None = None,
        ages: Float[ArrayLike, "groups ages"] | None = None,
    ) -> Float[Array, " groups"]:
        """A quantile at each age, or in groups of ages.

        It is an average of the quantiles nearby, from the 35th to the 65th percentile for a median, with the
        weights of a fourth-order kernel. So it has useful derivatives, and is unbiased where the quantile
        function is a cubic over that range.

        Args:
            ages: for each group, the weight on the living of each age. As a NumPy array it is faster, since
                the ages with no weight are then left out.
        """
        return weighted_quantile(
            self, x, probability, None if given is None else self._condition(given), ages
        )

    def _condition(self, given: Variable) -> Array:
        """A value other than 0 or 1 would act as a weight. Under `jit`, where nothing raises, it is NaN."""
        values = self._values(given)
        valid = (values == 0) | (values == 1)
        if not traced(valid) and not (valid | jnp.isnan(values)).all():
            raise InputError("A condition must be 0 or 1. Write one such as given=population['type'] == 2.")
        return jnp.where(valid, values, jnp.nan)

    def _values(self, variable: Variable) -> Array:
        values = jnp.asarray(self[variable] if isinstance(variable, str) else variable, float)
        if values.ndim != self.factors[0].ndim or len(values) != len(self.factors[0]):
            raise InputError(
                f"An array of shape {values.shape} is not computed from this population's columns."
            )
        return values

    def _where(self, variable: Variable, given: Variable | None) -> Array:
        """Zero where the condition fails, since the variable may mean nothing there."""
        values = self._values(variable)
        return values if given is None else jnp.where(self._values(given) != 0, values, 0)

    def _total(self, *variables: Array) -> ByAge:
        first = self.factors[0]
        return sum_of_product([*self.factors, *variables], (len(first),) + (1,) * (first.ndim - 1)).ravel()


def weighted_quantile(
    population: Population, x: Variable, probability: float, factor: Array | None, ages: ArrayLike | None
) -> Float[Array, " groups"]:
    """`Population.quantile`, with the weight of each point multiplied by `factor`."""
    if not 0 < probability < 1:
        raise InputError(f"A quantile's probability must lie between 0 and 1, not {probability}.")
    values = population._where(x, factor)
    weights = population.weights(values) * (1 if factor is None else factor)
    values, weights = (v.reshape(len(values), -1) for v in jnp.broadcast_arrays(values, weights))
    if ages is not None:
        values, weights = _pooled(values, weights, ages)
    return jax.vmap(lambda values, weights: _quantile(values, weights, probability))(values, weights)


def sum_of_product(factors: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """The product of arrays that broadcast together, summed over the axes on which `shape` is 1.

    The product itself is never formed, since it can be far larger than any of them.
    """
    operands: list = []
    for factor in factors:
        operands += [factor.squeeze(), [axis for axis, size in enumerate(factor.shape) if size > 1]]
    kept = [axis for axis, size in enumerate(shape) if size > 1]
    return jnp.einsum(*operands, kept).reshape(shape)


def _ratio(total: Array, share: Array) -> Array:
    """NaN where the share is zero, in a way that leaves the other entries' derivatives finite."""
    return jnp.where(share > 0, total / jnp.where(share > 0, share, 1), jnp.nan)


def _pooled(values: Array, weights: Array, ages: ArrayLike) -> tuple[Array, Array]:
    """From a row for each age to a row for each group of ages."""
    if np.ndim(ages) != 2 or np.shape(ages)[1] != len(values):
        raise InputError(f"ages needs a row for each group and {len(values)} columns, not {np.shape(ages)}.")
    groups = np.shape(ages)[0]
    if isinstance(ages, np.ndarray):
        members = np.argsort(ages == 0, axis=1, kind="stable")[:, : np.count_nonzero(ages, axis=1).max()]
    else:
        members = np.tile(np.arange(len(values)), (groups, 1))
    shares = jnp.take_along_axis(jnp.asarray(ages, float), members, axis=1)
    return values[members].reshape(groups, -1), (shares[..., None] * weights[members]).reshape(groups, -1)


def half_window(probability: float) -> float:
    """How far on either side of its own probability a quantile is averaged."""
    return _WINDOW * min(probability, 1 - probability)


def kernel(u: Points) -> Points:
    """The weight of a quantile at u half windows from the middle, between -1 and 1. It has no variance."""
    return 15 * (3 - 10 * u**2 + 7 * u**4) / 32


def kernel_below(u: Points) -> Points:
    """The integral of `kernel` from -1 to u."""
    return 0.5 + u * (45 - 50 * u**2 + 21 * u**4) / 32


def _quantile(values: Array, weights: Array, probability: float) -> Array:
    order = jnp.argsort(jax.lax.stop_gradient(values))
    total = weights.sum()
    share_below = jnp.cumsum(weights[order]) / jnp.where(total > 0, total, 1)
    position = jnp.clip((share_below - probability) / half_window(probability), -1, 1)
    quantile = jnp.diff(kernel_below(position), prepend=0.0) @ values[order]
    return jnp.where(total > 0, quantile, jnp.nan)
