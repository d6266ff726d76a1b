"""Finding roots and maxima, with solutions that are differentiable.

If x solves f(x, theta) = 0, the implicit function theorem gives dx/dtheta = -(df/dx)^-1 df/dtheta. The
solvers here use that formula for any parameters theta that `f` closes over, so JAX never differentiates
through their iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from hetinc.numerics.fusion import selected
from hetinc.runtime.devices import on_accelerator

Function = Callable[[Array], Array]
_MAX_STEP_HALVINGS = 12  # in the line search of Newton's method
# An accelerator cuts a bracket into 2^5 parts in one pass, unless it is already busy with many problems.
_HALVINGS_PER_PASS_ON_ACCELERATOR = 5
_MANY_PROBLEMS = 10_000


class Root(NamedTuple):
    """The outcome of a search for a root.

    A search that fails raises no error, since none can be raised under `jax.jit`. Check `converged`.

    Attributes:
        value: the root, or the solver's last point if it found none.
        converged: whether a root was found. `bisect` gives one flag for each element, and `newton` gives one
            for the whole system.
    """

    value: Float[Array, "..."]
    converged: Bool[Array, "..."]


def bisect(f: Function, lower: ArrayLike, upper: ArrayLike, *, steps: int = 52) -> Root:
    """Find a root of a function of one variable by bisection.

    The interval from `lower` to `upper` is halved `steps` times, each time keeping the half in which `f`
    changes sign. The root is differentiable in whatever `f` depends on, by the implicit function theorem.

    Args:
        f: a continuous function. It may work element by element on an array, which solves many independent
            problems at once.
        lower, upper: the ends of the interval, with `lower < upper`. They may be arrays.
        steps: the number of halvings. The default shrinks the interval to the precision of a 64-bit float.

    Returns:
        A `Root`. Where `f` has the same sign at both ends, `converged` is false and the value is the end at
        which `f` is nearer zero. Where `f` is NaN at an end, the value is NaN.

    Example:
        >>> import jax
        >>> from hetinc.numerics import bisect
        >>> def cube_root(a):
        ...     return bisect(lambda x: x**3 - a, 0.0, 5.0).value
        >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
        2.0000 0.0833
    """
    at_lower = jax.lax.stop_gradient(f(jnp.asarray(lower, float)))
    at_upper = jax.lax.stop_gradient(f(jnp.asarray(upper, float)))
    changes_sign = jnp.sign(at_lower) * jnp.sign(at_upper) <= 0
    direction = jnp.where(at_upper >= at_lower, 1, -1)

    def increasing(x: Array) -> Array:
        return direction * f(x)

    value = _root_or_nearest_end(increasing, lower, upper, direction * at_lower, direction * at_upper, steps)
    return Root(value, changes_sign & jnp.isfinite(value))


def maximise(f: Function, lower: ArrayLike, upper: ArrayLike, *, steps: int = 52) -> Array:
    """Find the point at which a single-peaked function of one variable is greatest on an interval.

    It solves the first-order condition f'(x) = 0 by bisection, with f' from automatic differentiation. If `f`
    already falls at `lower`, or still rises at `upper`, that end is the answer.

    The answer is differentiable. An interior one moves as the implicit function theorem says, and a corner
    moves with its bound. That needs f' to be continuous, so inside `f` use `interpolate_cubic` rather than
    linear interpolation.

    Args:
        f: the objective. It may work element by element on an array, which solves many independent problems
            at once.
        lower, upper: the ends of the interval, which are both allowed. They may be arrays.
        steps: the number of times that the interval is halved.

    Returns:
        The maximiser x, and not the maximum f(x). It is NaN where f' is NaN at an end.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import maximise
        >>> print(f"{maximise(lambda x: jnp.log(x) - x / 2, 0.1, 5.0):.4f}")
        2.0000
    """

    def negative_derivative(x: Array) -> Array:
        _, derivative = jax.jvp(f, (x,), (jnp.ones_like(x),))
        return -derivative

    lower_ends, upper_ends = jnp.broadcast_arrays(jnp.asarray(lower, float), jnp.asarray(upper, float))
    at_lower = jax.lax.stop_gradient(negative_derivative(lower_ends))
    at_upper = jax.lax.stop_gradient(negative_derivative(upper_ends))
    return _root_or_nearest_end(negative_derivative, lower, upper, at_lower, at_upper, steps)


def bisect_increasing(increasing: Function, low: Array, high: Array, *, halvings: int) -> Array:
    """Run the iterations of bisection, with no checks and no rule for derivatives.

    A CPU halves the bracket once in each pass. An accelerator tries 31 points in a pass, which does the work
    of five halvings, unless it has very many problems to solve at once.

    Args:
        increasing: a function that is negative below its root and positive above it, element by element.
        low, high: the ends of a bracket around the root, with the shape of the function's values.
        halvings: the bracket shrinks by a factor of at least 2 to this power.

    Returns:
        The middle of the last bracket.
    """
    halvings_per_pass = 1
    if on_accelerator() and low.size <= _MANY_PROBLEMS:
        halvings_per_pass = _HALVINGS_PER_PASS_ON_ACCELERATOR
    parts = 2**halvings_per_pass

    def shrink_bracket(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        if halvings_per_pass == 1:
            middle = (low + high) / 2
            return selected(increasing(middle) < 0, (middle, high), (low, middle))
        width = (high - low) / parts
        cuts = jnp.arange(1, parts, dtype=low.dtype)
        is_below_root = jax.vmap(lambda cut: increasing(low + cut * width) < 0)(cuts)
        low += width * is_below_root.sum(0, dtype=low.dtype)
        return low, low + width

    passes = -(-halvings // halvings_per_pass)  # rounded up
    low, high = jax.lax.fori_loop(0, passes, shrink_bracket, (low, high))
    return (low + high) / 2


def solve_elementwise(linear: Function, y: Array) -> Array:
    """Solve `linear(x) = y` for a linear function that works element by element.

    `jax.lax.custom_root` needs this to apply the implicit function theorem to scalar equations.
    """
    return y / linear(jnp.ones_like(y))


def _root_or_nearest_end(
    increasing: Function, lower: ArrayLike, upper: ArrayLike, at_lower: Array, at_upper: Array, steps: int
) -> Array:
    """Find the root of an increasing function, or the end nearest to it, with implicit derivatives.

    `at_lower` and `at_upper` are the function's values at the ends. The answer is NaN if either is.
    """
    shape = jnp.broadcast_shapes(at_lower.shape, at_upper.shape)
    low = jnp.broadcast_to(lower, shape).astype(at_lower.dtype)
    high = jnp.broadcast_to(upper, shape).astype(at_lower.dtype)
    is_interior = (at_lower < 0) & (at_upper > 0)
    nearest_end = jnp.where(at_lower >= 0, low, high)

    def solve(_equation: Function, _start: Array) -> Array:
        value = jnp.where(is_interior, bisect_increasing(increasing, low, high, halvings=steps), nearest_end)
        return jnp.where(jnp.isnan(at_lower) | jnp.isnan(at_upper), jnp.nan, value)

    def equation(x: Array) -> Array:
        """The equation that the answer satisfies, from which its derivatives follow."""
        return jnp.where(is_interior, increasing(x), x - nearest_end)

    return jax.lax.custom_root(equation, low, solve, solve_elementwise)


class _NewtonState(NamedTuple):
    """The current point of Newton's method, the function's value there, and the number of steps taken."""

    x: Array
    residual: Array
    steps: Array


class _LineSearch(NamedTuple):
    """How many times the Newton step has been halved, and the function's value after such a step."""

    halvings: Array | int
    residual: Array


def newton(f: Function, start: ArrayLike, *, tolerance: float = 1e-10, max_steps: int = 50) -> Root:
    """Solve a small system of equations f(x) = 0, or a single equation, by Newton's method.

    Each step is::

        x_next = x - t * J(x)^-1 f(x)

    where J is the Jacobian of f, from automatic differentiation. The length t starts at 1 and is halved, up
    to 12 times, until the norm of f falls. The root is differentiable in whatever `f` depends on, by the
    implicit function theorem.

    Args:
        f: a differentiable function whose value has the shape of its argument.
        start: the first guess, which is a number or an array.
        tolerance: the search has converged when the Euclidean norm of f(x) is no more than this.
        max_steps: the most Newton steps to take.

    Returns:
        A `Root`, whose value has the shape of `start`, with one flag `converged` for the whole system.

    Example:
        Two numbers with a sum of 5 and a product of 6:

        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import newton
        >>> root = newton(lambda x: jnp.array([x.sum() - 5, x.prod() - 6]), jnp.array([1.0, 4.0]))
        >>> print(root.value.round(6), root.converged)
        [2. 3.] True
    """

    def solve(equations: Function, x: Array) -> tuple[Array, Array]:
        def unfinished(state: _NewtonState) -> Array:
            return (jnp.linalg.norm(state.residual.ravel()) > tolerance) & (state.steps < max_steps)

        first = _NewtonState(x, equations(x), jnp.array(0))
        last = jax.lax.while_loop(unfinished, lambda state: _damped_newton_step(equations, state), first)
        return last.x, jnp.linalg.norm(last.residual.ravel())

    value, residual_norm = jax.lax.custom_root(
        f, jnp.asarray(start, float), solve, _solve_linear_system, has_aux=True
    )
    return Root(value, residual_norm <= tolerance)


def _damped_newton_step(f: Function, state: _NewtonState) -> _NewtonState:
    """Take one Newton step, halved until the sum of squared residuals falls or the halvings run out."""
    x = state.x
    step = _solve_linear_system(lambda dx: jax.jvp(f, (x,), (dx,))[1], state.residual)

    def needs_halving(search: _LineSearch) -> Array:
        improved = jnp.sum(search.residual**2) < jnp.sum(state.residual**2)  # false for NaN too
        return ~improved & (search.halvings < _MAX_STEP_HALVINGS)

    def halve(search: _LineSearch) -> _LineSearch:
        halvings = search.halvings + 1
        return _LineSearch(halvings, f(x - step * 0.5**halvings))

    # Starting at -1, with an infinite residual, makes the first trial the full step.
    before_any_trial = _LineSearch(-1, jnp.full_like(state.residual, jnp.inf))
    accepted = jax.lax.while_loop(needs_halving, halve, before_any_trial)
    return _NewtonState(x - step * 0.5**accepted.halvings, accepted.residual, state.steps + 1)


def _solve_linear_system(linear: Function, y: Array) -> Array:
    """Solve `linear(x) = y` for x, by forming the matrix of the linear function."""
    matrix = jax.jacfwd(linear)(jnp.zeros_like(y)).reshape(y.size, y.size)
    return jnp.linalg.solve(matrix, y.ravel()).reshape(y.shape)
