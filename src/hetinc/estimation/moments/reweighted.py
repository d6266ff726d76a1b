"""Data moments as a pure JAX function of household counts, which is how the fast bootstrap measures them.

A resample is fully described by its counts: how many times it draws each household. A model offers its
moments as a `ReweightedMoments`, through the setting `reweighted` of its problem. `Sums` and
`cell_covariances` are the counterparts for counts of `clustered_means` and `cell_moments` in `cells`. Of the
moments' sampling covariance, they give only the diagonal.

A moment is a weighted mean of terms, such as the products of two residuals. A pattern is a vector of the
facts about a sample that decide which moments and parameters it has, such as which waves have households.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from hetinc.data.reweighting import Column, Counts, Pattern, Values
from hetinc.estimation.moments.cells import MIN_COUNT


class Measurement(NamedTuple):
    """All that differs between a problem and the same problem on a resample.

    Attributes:
        values, variances: the data moments and their sampling variances. Both are void unless `used`.
        used: whether each moment has enough observations to be fitted.
        inputs: the model's inputs, if they depend on the sample, as its mix of ages does.
        weights: the diagonal of the weighting matrix, if the model has its own rule for that.
    """

    values: Float[Array, " moments"]
    variances: Float[Array, " moments"]
    used: Bool[Array, " moments"]
    inputs: PyTree = None
    weights: Float[Array, " moments"] | None = None


class ReweightedMoments(eqx.Module):
    """A problem's data moments as a function of counts. A model's subclass holds the data as its fields.

    Both methods take the counts of the panel, followed by those of the survey if the problem has one.
    """

    def __call__(self, counts: Sequence[Counts]) -> Measurement:
        """Measure what the model would on the resampled rows, if those have the whole sample's pattern."""
        raise NotImplementedError

    def pattern(self, counts: Sequence[Counts]) -> Pattern:
        """List every fact about the resample that decides which moments and parameters the model gives it."""
        raise NotImplementedError


class Sums(NamedTuple):
    """The sums over a resample's households from which weighted means and their variances follow.

    Let a household's terms in one moment be x, with weights w. Write W for their sum of w, and X for their
    sum of w x. With sums over the households that are drawn, each as often as it is::

        mean     = sum(X) / sum(W)
        variance = sum((X - mean W)^2) / sum(W)^2

    Attributes:
        observations: the number of terms.
        w, x, ww, wx, xx: the sums of W, X, W^2, W X and X^2.
    """

    observations: Float[Array, " moments"]
    w: Float[Array, " moments"]
    x: Float[Array, " moments"]
    ww: Float[Array, " moments"]
    wx: Float[Array, " moments"]
    xx: Float[Array, " moments"]

    @classmethod
    def of_terms(
        cls,
        value: Float[Values, " terms"],
        weight: Float[Values, " terms"],
        drawn: Float[Array, " terms"],
        moment: Int[Values, " terms"],
        size: int,
        cluster: Int[Values, " terms"] | None = None,
    ) -> Self:
        """Add up terms, each of which belongs to one of `size` moments.

        Args:
            value, weight: x and w. A term with no weight is no observation.
            drawn: how often the term's household is drawn.
            moment: the position of its moment.
            size: the number of moments.
            cluster: a number, less than that of the terms, which is the same for one household's terms in
                one moment. None says that no household has two.
        """
        own = jnp.stack([weight, weight * value], axis=1)
        of_household = own if cluster is None else jax.ops.segment_sum(own, cluster, len(own))[cluster]
        w, x = own.T
        household_w, household_x = of_household.T
        parts = jnp.stack([weight > 0, w, x, w * household_w, w * household_x, x * household_x], axis=1)
        return cls(*jax.ops.segment_sum(drawn[:, None] * parts, moment, size).T)

    def means(self, min_count: int = MIN_COUNT) -> Measurement:
        """Give the means and their variances. Those of under `min_count` or `MIN_COUNT` terms are unused."""
        total_weight = one_if_zero(self.w)
        means = self.x / total_weight
        variances = (self.xx - 2 * means * self.wx + means**2 * self.ww) / total_weight**2
        return Measurement(means, variances, used=self.observations >= max(min_count, MIN_COUNT))


def cell_covariances(
    variables: Mapping[str, Column],
    pairs: Sequence[tuple[str, str]],
    weight: Float[Values, " rows"],
    drawn: Float[Array, " rows"],
    cell: Int[Values, " rows"],
    size: int,
) -> Sums:
    """Sum the terms of covariances within cells, with the formula and in the order of `cell_moments`.

    Args:
        variables: the columns, by name.
        pairs: the names of the two variables of each covariance.
        weight: each row's survey weight.
        drawn: how often each row is drawn.
        cell: each row's cell. No household may have two rows in one, as none has if cells are within years.
        size: the number of cells.
    """
    positions = np.array([[list(variables).index(name) for name in pair] for pair in pairs])
    values = jnp.stack([column.values for column in variables.values()])
    observed = jnp.stack([column.observed for column in variables.values()])

    def sums_of_pair(pair: Int[Array, "2"]) -> Sums:
        x, y = values[pair[0]], values[pair[1]]
        w = weight * observed[pair[0]] * observed[pair[1]]
        parts = jnp.stack([w, w * w, w * x, w * y], axis=1)
        sum_w, sum_ww, sum_wx, sum_wy = jax.ops.segment_sum(drawn[:, None] * parts, cell, size).T
        sum_w = one_if_zero(sum_w)
        bessel = 1 / jnp.maximum(1 - sum_ww / sum_w**2, 1e-12)  # the floor is for a cell of one row
        products = (x - (sum_wx / sum_w)[cell]) * (y - (sum_wy / sum_w)[cell]) * bessel[cell]
        return Sums.of_terms(products, w, drawn, cell, size)

    # One pair at a time, so that memory does not grow with rows times pairs.
    return jax.tree.map(jnp.ravel, jax.lax.map(sums_of_pair, positions))


def one_if_zero(total: Float[Array, " cells"]) -> Float[Array, " cells"]:
    """Make a total safe to divide by, so that a cell with no weight gets a mean of zero."""
    return jnp.where(total > 0, total, 1.0)
