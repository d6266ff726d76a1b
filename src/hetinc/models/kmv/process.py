"""The jump-drift process: its parameters, earnings between two jumps, and simulated lives.

Log earnings are z1 + z2. Each *component* decays towards zero, and at random times *jumps* to a new normal
draw. A *stretch* is a length of time in which neither jumps. Time is in quarters. An axis of length two runs
over the components, with the transitory one first.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hetinc.errors import InputError

Scalar = float | Array
QUARTERS = 4  # in a year
_NODES_IN_A_STRETCH = 8
_MOST_JUMPS_A_QUARTER = 10.0  # on average. A simulation takes a step for each jump.


class Parameters(eqx.Module):
    """The earnings process of Kaplan, Moll and Violante (2018), in quarterly rates.

    The flow of earnings is exp(z1 + z2), and a year's earnings are its integral. For j = 1 and 2::

        dz_j = -beta_j z_j dt,                   between jumps
        z_j  = a new draw from N(0, sigma_j^2),  at a jump, which arrives at the Poisson rate lambda_j

    The stationary variance of z_j is lambda_j sigma_j^2 / (lambda_j + 2 beta_j), and its autocorrelation over
    t quarters is exp(-(lambda_j + beta_j) t). The defaults are the paper's estimates, at second hand.

    Attributes:
        lambda_1: the expected number of transitory jumps in a quarter.
        beta_1: the quarterly rate at which the transitory component decays.
        sigma_1: the standard deviation of the transitory component just after a jump.
        lambda_2, beta_2, sigma_2: the same for the persistent component.

    Example:
        >>> print(hetinc.kmv.Parameters().variances.round(3))
        [0.151 0.655]
    """

    lambda_1: Scalar = 0.080
    beta_1: Scalar = 0.761
    sigma_1: Scalar = 1.74
    lambda_2: Scalar = 0.007
    beta_2: Scalar = 0.009
    sigma_2: Scalar = 1.53

    @property
    def arrival(self) -> Float[Array, " 2"]:
        """lambda_1 and lambda_2."""
        return jnp.array([self.lambda_1, self.lambda_2], float)

    @property
    def decay(self) -> Float[Array, " 2"]:
        """beta_1 and beta_2."""
        return jnp.array([self.beta_1, self.beta_2], float)

    @property
    def sd(self) -> Float[Array, " 2"]:
        """sigma_1 and sigma_2."""
        return jnp.array([self.sigma_1, self.sigma_2], float)

    @property
    def variances(self) -> Float[Array, " 2"]:
        """The stationary variances of the two components, at an instant."""
        return self.arrival * self.sd**2 / (self.arrival + 2 * self.decay)


class _Clock(NamedTuple):
    """Simulated households within a period: their `time` in it, their components, and earnings so far."""

    key: PRNGKeyArray
    time: Float[Array, " households"]
    z: Float[Array, "2 households"]
    earnings: Float[Array, " households"]


def check_parameters(p: Parameters) -> None:
    """Raise an `InputError` for values that no process has."""
    for name, value in vars(p).items():
        if np.ndim(value) or not 0 <= value < np.inf:
            raise InputError(f"{name} must be one finite number, and not negative, but it is {value}.")
        if name.startswith("lambda") and not 0 < value <= _MOST_JUMPS_A_QUARTER:
            raise InputError(
                f"{name} must be above 0 and at most {_MOST_JUMPS_A_QUARTER:g}, but it is {value}. To leave "
                "a component out, set its sigma to 0."
            )


def value_after_jump(
    p: Parameters, draw: Float[ArrayLike, "2 n"], elapsed: Float[ArrayLike, "2 n"]
) -> Float[Array, "2 n"]:
    """The components, `elapsed` quarters after jumps whose standard normal draws were `draw`."""
    return p.sd[:, None] * draw * jnp.exp(-p.decay[:, None] * elapsed)


def stretch_earnings(
    p: Parameters, z: Float[Array, "... 2 n"], length: Float[ArrayLike, " n"]
) -> Float[Array, "... n"]:
    """Integrate the flow of earnings over stretches of this `length`, which start with the components at `z`.

    Time is length * x^3, with x on Gauss-Legendre nodes. That crowds the nodes at the start, where a large
    jump that decays fast earns most of what it ever does.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_A_STRETCH)
    earnings = jnp.zeros(())
    for x, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        z_now = z * jnp.exp(-p.decay[:, None] * length * x**3)
        earnings += 3 * x**2 * weight * jnp.exp(z_now[..., 0, :] + z_now[..., 1, :])
    return earnings * length


def simulate(
    parameters: Parameters, key: PRNGKeyArray, households: int, periods: int, *, quarters: int = QUARTERS
) -> Float[Array, "households periods"]:
    """Simulate log earnings over consecutive periods, starting from the stationary distribution.

    The simulation goes from jump to jump in continuous time, so it has no time step. It is pure and can be
    compiled. For derivatives, use `moments`.

    Args:
        parameters: the process.
        key: a JAX random key.
        households: the number of households.
        periods: the number of periods.
        quarters: the length of a period, which by default is a year.

    Returns:
        The log of the mean flow of earnings in each period, of shape (households, periods).

    Example:
        >>> import jax
        >>> hetinc.kmv.simulate(hetinc.kmv.Parameters(), jax.random.key(0), 100, 3).shape
        (100, 3)
    """
    p = parameters
    total_rate = p.arrival.sum()

    def to_next_jump(clock: _Clock) -> _Clock:
        key, wait_key, which_key, draw_key = jax.random.split(clock.key, 4)
        wait = jax.random.exponential(wait_key, (households,)) / total_rate
        jumps = clock.time + wait < quarters
        length = jnp.where(jumps, wait, quarters - clock.time)
        is_transitory = jax.random.bernoulli(which_key, p.lambda_1 / total_rate, (households,))
        is_replaced = jnp.stack([jumps & is_transitory, jumps & ~is_transitory])
        new = p.sd[:, None] * jax.random.normal(draw_key, (1, households))
        z = jnp.where(is_replaced, new, clock.z * jnp.exp(-p.decay[:, None] * length))
        time = jnp.where(jumps, clock.time + wait, quarters)
        return _Clock(key, time, z, clock.earnings + stretch_earnings(p, clock.z, length))

    def one_period(z: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        start = _Clock(key, jnp.zeros(households), z, jnp.zeros(households))
        end = jax.lax.while_loop(lambda clock: (clock.time < quarters).any(), to_next_jump, start)
        return end.z, jnp.log(end.earnings / quarters)

    draw_key, elapsed_key, periods_key = jax.random.split(key, 3)
    elapsed = jax.random.exponential(elapsed_key, (2, households)) / p.arrival[:, None]
    stationary = value_after_jump(p, jax.random.normal(draw_key, (2, households)), elapsed)
    _, log_earnings = jax.lax.scan(one_period, stationary, jax.random.split(periods_key, periods))
    return log_earnings.T
