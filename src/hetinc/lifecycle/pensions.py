"""Pensions, and the value of a level stream of payments."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hetinc.errors import InputError


def piecewise_linear_benefit(
    earnings: Float[ArrayLike, "..."], bend_points: Sequence[float | Array], rates: Sequence[float | Array]
) -> Float[Array, "..."]:
    """`rates[0]` of earnings up to the first bend point, `rates[1]` of those up to the next, and so on.

    A last rate of zero caps the benefit.
    """
    if len(rates) != len(bend_points) + 1:
        raise InputError(
            f"{len(bend_points)} bend points need {len(bend_points) + 1} rates, not {len(rates)}."
        )
    benefit = rates[0] * jnp.asarray(earnings)
    for bend, before, after in zip(bend_points, rates, rates[1:], strict=False):
        benefit += (after - before) * jnp.maximum(jnp.asarray(earnings) - bend, 0)
    return benefit


def annuity_value(discount: float | Array, years: int) -> Float[Array, ""]:
    """The present value of 1 a year for `years` years, the first paid now."""
    return jnp.sum(discount ** jnp.arange(float(years)))
