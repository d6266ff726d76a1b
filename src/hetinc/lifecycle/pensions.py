"""A pension formula, and the present value of a constant stream of payments."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hetinc.errors import InputError


def piecewise_linear_benefit(
    earnings: Float[ArrayLike, "..."], bend_points: Sequence[float | Array], rates: Sequence[float | Array]
) -> Float[Array, "..."]:
    """Compute a pension that is piecewise linear in past earnings, as in US Social Security.

    The benefit replaces a share `rates[0]` of earnings up to the first bend point, `rates[1]` of those
    between the first and the second, and so on::

        benefit = rates[0] * earnings + sum_k (rates[k + 1] - rates[k]) * max(earnings - bend_points[k], 0)

    Args:
        earnings: the earnings on which the pension is based, such as a lifetime average, of any shape.
        bend_points: the increasing levels of earnings at which the marginal replacement rate changes.
        rates: the marginal replacement rates, of which there is one more than of bend points. A last rate of
            zero caps the benefit.

    Returns:
        The benefit, with the shape and in the units of `earnings`.

    Raises:
        InputError: if the numbers of rates and of bend points do not fit.

    Example:
        90% of earnings up to 0.3, 32% of those from there to 2, and nothing on the rest:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import piecewise_linear_benefit
        >>> print(piecewise_linear_benefit(jnp.array([0.2, 1.0, 9.0]), [0.3, 2.0], [0.9, 0.32, 0.0]).round(3))
        [0.18  0.494 0.814]
    """
    if len(rates) != len(bend_points) + 1:
        raise InputError(
            f"{len(bend_points)} bend points need {len(bend_points) + 1} rates, not {len(rates)}."
        )
    benefit = rates[0] * jnp.asarray(earnings)
    for bend_point, rate_below, rate_above in zip(bend_points, rates, rates[1:], strict=False):
        benefit += (rate_above - rate_below) * jnp.maximum(jnp.asarray(earnings) - bend_point, 0)
    return benefit


def annuity_value(discount: float | Array, years: int) -> Float[Array, ""]:
    """Compute the present value of 1 a year for a fixed number of years, with the first payment made now.

    The value is::

        1 + discount + discount^2 + ... + discount^(years - 1)

    It is summed term by term, so the value and its derivative are also right at a discount factor of 1.

    Args:
        discount: the yearly discount factor, such as 1 / (1 + r) for an interest rate r.
        years: the number of payments, as a Python integer.

    Returns:
        The present value, as a scalar.

    Example:
        >>> from hetinc.lifecycle import annuity_value
        >>> print(annuity_value(0.5, 3))
        1.75
    """
    return jnp.sum(discount ** jnp.arange(float(years)))
