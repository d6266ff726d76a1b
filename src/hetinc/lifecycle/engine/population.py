"""The households of every age as weighted points, and their means, covariances and quantiles.

`distribution` and `agents` both produce a `Population`, so the same moments can be computed from either.
"""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from hetinc.errors import InputError, require_known
from hetinc.numerics.fusion import traced

Variable = str | Array  # the name of a column, or an array computed from columns
AnyArray = TypeVar("AnyArray", Array, np.ndarray)
ByAge = Float[Array, " ages"]
# A quantile is smoothed over this share of the distance from its probability to the nearer of 0 and 1.
_SMOOTHING_SHARE = 0.3


class Population(eqx.Module):
    """The households alive at each age, as either their whole distribution or a simulated sample.

    `Solution.distribution` and `Solution.simulate` return one. Its points have unequal weights, so use the
    methods here and not a plain mean of a column. Each gives a moment for each age, among those then alive.

    Wherever a method takes a variable, give the name of a column, or an array computed from columns, such as
    `jnp.log(population["consumption"])`. A condition, `given`, is a variable that is 1 or 0, such as
    `population["type"] == 2`.

    Attributes:
        columns: the values of each variable, which `population[name]` also gives. There are the assets, types
            and stages under their own names, `cash`, `consumption`, `savings`, any `hours`, and the outputs.
            Ages run along the first axis. Simulated agents run along the second. A distribution instead has
            an axis for each part of the state, and a column has length 1 along those on which it does not
            depend.
        factors: arrays that broadcast together, and whose product is each point's mass as a share of the
            households who entered at the first age.

    Example:
        One age, with three points whose masses are 0.5, 0.25 and 0.25:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Population
        >>> population = Population({"a": jnp.array([[0.0, 2.0, 6.0]])}, (jnp.array([[0.5, 0.25, 0.25]]),))
        >>> print(population.mean("a"), population.mean("a", given=population["a"] > 0))
        [2.] [4.]
        >>> print(population.covariance("a", "a"))
        [6.]
    """

    columns: dict[str, Array]
    factors: tuple[Array, ...]

    def __getitem__(self, name: str) -> Array:
        require_known("column", name, self.columns)
        return self.columns[name]

    @property
    def alive(self) -> ByAge:
        """The share of the households who entered that are alive at each age, of shape `(ages,)`."""
        return self._weighted_sum()

    def weights(self, like: Variable) -> Array:
        """Compute the probability of each entry of a variable, among the households alive at its age.

        Args:
            like: the variable whose shape the weights should have. Mass is summed over the parts of the state
                on which it does not depend.

        Returns:
            Weights that sum to 1 at each age. Those of a distribution are meant for taking expectations, and
            a few may be slightly negative (see `Solution.distribution`).
        """
        shape = self._values(like).shape
        mass = sum_of_product(self.factors, shape)
        return mass / mass.sum(axis=range(1, len(shape)), keepdims=True)

    def mean(self, x: Variable, given: Variable | None = None) -> ByAge:
        """Compute the mean of a variable at each age, E[x], or the conditional mean E[x | given = 1].

        Args:
            x: the name of a column, or an array computed from columns. It may be NaN where the condition
                fails.
            given: a condition, which is a variable that is 1 for the households to include and 0 for the
                rest.

        Returns:
            The means, of shape `(ages,)`. They are NaN at an age at which no one meets the condition.

        Raises:
            InputError: if the condition has a value other than 0 and 1. Under `jax.jit` the result is NaN.
        """
        if given is None:
            return self._weighted_sum(self._values(x)) / self.alive
        condition = self._condition(given)
        total = self._weighted_sum(self._zero_unless(x, given), condition)
        return _ratio_or_nan(total, self._weighted_sum(condition))

    def covariance(self, x: Variable, y: Variable, given: Variable | None = None) -> ByAge:
        """Compute the covariance of two variables at each age, E[(x - E x)(y - E y)].

        There is no correction for degrees of freedom.

        Args:
            x, y: each the name of a column, or an array computed from columns. For a variance, give one
                twice.
            given: a condition, as in `mean`. Every expectation is then among the households that meet it.

        Returns:
            The covariances, of shape `(ages,)`. They are NaN at an age at which no one meets the condition.
        """
        conditions = [] if given is None else [self._condition(given)]
        mass = self._weighted_sum(*conditions)

        def centred(variable: Variable) -> Array:
            values = self._zero_unless(variable, given)
            mean = self._weighted_sum(values, *conditions) / jnp.where(mass > 0, mass, 1)
            return values - mean.reshape(-1, *[1] * (values.ndim - 1))

        return _ratio_or_nan(self._weighted_sum(centred(x), centred(y), *conditions), mass)

    def quantile(
        self,
        x: Variable,
        probability: float,
        given: Variable | None = None,
        ages: Float[ArrayLike, "groups ages"] | None = None,
    ) -> Float[Array, " groups"]:
        """Compute a smoothed quantile of a variable at each age, or within groups of ages.

        An ordinary quantile of weighted points jumps as the weights change, so its derivatives are of no use.
        This one is a weighted average of the quantile function Q near the probability q::

            integral from -1 to 1 of K(u) Q(q + h u) du,    with h = 0.3 * min(q, 1 - q)

        For a median that spans the 35th to the 65th percentile. K is a fourth-order kernel, so there is no
        bias if Q is a cubic over that range. Near the edge of a mass point, such as that at zero wealth, the
        answer is only approximate.

        Args:
            x: the name of a column, or an array computed from columns.
            probability: q, strictly between 0 and 1.
            given: a condition, as in `mean`.
            ages: to pool ages, a matrix with a row for each group and a column for each age. It holds the
                total weight of that age's living households in the group, such as 1 or 0. A NumPy array is
                faster than a JAX one, since the ages with no weight are then left out.

        Returns:
            A quantile for each age, or for each group. It is NaN where no one meets the condition.
        """
        condition = None if given is None else self._condition(given)
        return weighted_quantile(self, x, probability, condition, ages)

    def _condition(self, given: Variable) -> Array:
        """Return a condition's values, which must be 0 or 1, since any others would act as weights.

        Under `jit`, where no error can be raised, any other value becomes NaN.
        """
        values = self._values(given)
        valid = (values == 0) | (values == 1)
        if not traced(valid) and not (valid | jnp.isnan(values)).all():
            raise InputError("A condition must be 0 or 1. Write one such as given=population['type'] == 2.")
        return jnp.where(valid, values, jnp.nan)

    def _values(self, variable: Variable) -> Array:
        """Return a variable as an array of floats, after checking that it has this population's axes."""
        values = jnp.asarray(self[variable] if isinstance(variable, str) else variable, float)
        if values.ndim != self.factors[0].ndim or len(values) != len(self.factors[0]):
            raise InputError(
                f"An array of shape {values.shape} is not computed from this population's columns."
            )
        return values

    def _zero_unless(self, variable: Variable, given: Variable | None) -> Array:
        """Return a variable's values, with zero where the condition fails, since they may be NaN there."""
        values = self._values(variable)
        return values if given is None else jnp.where(self._values(given) != 0, values, 0)

    def _weighted_sum(self, *variables: Array) -> ByAge:
        """Sum the product of the `variables` and the mass over the points of each age."""
        first_factor = self.factors[0]
        only_ages = (len(first_factor),) + (1,) * (first_factor.ndim - 1)
        return sum_of_product([*self.factors, *variables], only_ages).ravel()


def weighted_quantile(
    population: Population, x: Variable, probability: float, factor: Array | None, ages: ArrayLike | None
) -> Float[Array, " groups"]:
    """Compute the smoothed quantile of `Population.quantile`, with any further weights on the points.

    Args:
        x, probability, ages: as in `Population.quantile`.
        factor: an array with the population's axes, by which each point's weight is multiplied, or None.
            Unlike a condition, it need not be 0 or 1.
    """
    if not 0 < probability < 1:
        raise InputError(f"A quantile's probability must lie between 0 and 1, not {probability}.")
    values = population._zero_unless(x, factor)
    weights = population.weights(values) * (1 if factor is None else factor)
    values, weights = jnp.broadcast_arrays(values, weights)
    values = values.reshape(len(values), -1)
    weights = weights.reshape(len(values), -1)
    if ages is not None:
        values, weights = _pool_ages(values, weights, ages)
    return jax.vmap(lambda values, weights: _smoothed_quantile(values, weights, probability))(values, weights)


def sum_of_product(factors: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Multiply arrays that broadcast together, and sum over the axes along which `shape` has length 1.

    It uses `einsum`, so the full product is never formed. That can be far larger than any of the factors.

    Args:
        factors: arrays that each have as many dimensions as `shape`.
        shape: the shape of the result.
    """
    operands: list[Array | list[int]] = []
    for factor in factors:
        varying_axes = [axis for axis, size in enumerate(factor.shape) if size > 1]
        operands += [factor.squeeze(), varying_axes]
    kept_axes = [axis for axis, size in enumerate(shape) if size > 1]
    return jnp.einsum(*operands, kept_axes).reshape(shape)


def quantile_bandwidth(probability: float) -> float:
    """Give the bandwidth h of a smoothed quantile, which averages over probabilities within h of its own."""
    return _SMOOTHING_SHARE * min(probability, 1 - probability)


def kernel(u: AnyArray) -> AnyArray:
    """Evaluate the kernel of a smoothed quantile, K(u) = 15 (3 - 10 u^2 + 7 u^4) / 32, for u from -1 to 1.

    It is of fourth order: it integrates to 1, and its first three moments are zero.
    """
    return 15 * (3 - 10 * u**2 + 7 * u**4) / 32


def kernel_integral(u: AnyArray) -> AnyArray:
    """Integrate `kernel` from -1 to u, for u from -1 to 1. The result goes from 0 to 1."""
    return 0.5 + u * (45 - 50 * u**2 + 21 * u**4) / 32


def _smoothed_quantile(values: Array, weights: Array, probability: float) -> Scalar:
    """Average the sorted values, weighting each by the kernel's integral over the ranks that it spans."""
    order = jnp.argsort(jax.lax.stop_gradient(values))
    total_weight = weights.sum()
    cumulative_share = jnp.cumsum(weights[order]) / jnp.where(total_weight > 0, total_weight, 1)
    u = jnp.clip((cumulative_share - probability) / quantile_bandwidth(probability), -1, 1)
    kernel_weights = jnp.diff(kernel_integral(u), prepend=0.0)
    return jnp.where(total_weight > 0, kernel_weights @ values[order], jnp.nan)


def _pool_ages(values: Array, weights: Array, ages: ArrayLike) -> tuple[Array, Array]:
    """Turn values and weights with a row for each age into ones with a row for each group of ages.

    `ages[g, t]` is the weight of age t in group g.
    """
    if np.ndim(ages) != 2 or np.shape(ages)[1] != len(values):
        raise InputError(f"ages needs a row for each group and {len(values)} columns, not {np.shape(ages)}.")
    groups = np.shape(ages)[0]
    if isinstance(ages, np.ndarray):
        # Each group lists its own ages first. Smaller groups are filled up with ages that have no weight.
        largest_group = np.count_nonzero(ages, axis=1).max()
        members = np.argsort(ages == 0, axis=1, kind="stable")[:, :largest_group]
    else:
        members = np.tile(np.arange(len(values)), (groups, 1))
    age_weights = jnp.take_along_axis(jnp.asarray(ages, float), members, axis=1)
    pooled_values = values[members].reshape(groups, -1)
    pooled_weights = (age_weights[..., None] * weights[members]).reshape(groups, -1)
    return pooled_values, pooled_weights


def _ratio_or_nan(total: Array, mass: Array) -> Array:
    """Divide `total` by `mass`, giving NaN where there is no mass and finite derivatives elsewhere."""
    return jnp.where(mass > 0, total / jnp.where(mass > 0, mass, 1), jnp.nan)
