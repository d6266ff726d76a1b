"""Choose `beta` and `mean_phi` to match wealth at retirement and mean hours, with implicit derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from hetinc.errors import require_known
from hetinc.estimation.parameters import with_fields
from hetinc.models.kaplan.model import Profiles, moments, true_profiles, with_errors
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, PAPER_GRIDS, Grids, Parameters, Scalar
from hetinc.models.kaplan.simulation import Shocks
from hetinc.models.kaplan.solver import Precision, solve_backwards

CALIBRATED = ("beta", "mean_phi")
_TOLERANCE = {"float64": 1e-10, "float32": 1e-5}
# Derivatives bring an exact Newton step with them, which squares the error that the search leaves.
_TOLERANCE_BEFORE_NEWTON = 3e-5
_MAX_STEPS = 40
_LONGEST_STEP = {"beta": 0.02, "mean_phi": 2.0}
_TANGENTS_AT_ONCE = 12


class Targets(NamedTuple):
    """The 75th percentile of wealth at retirement, and mean log hours. The defaults are the paper's.

    `hours_weights` says how much each year of experience from 3 to 38 counts in the mean.
    """

    retirement_wealth: Scalar = 3.52
    mean_log_hours: Scalar = math.log(0.44)
    hours_weights: Scalar = 1 / OBSERVED_YEARS

    def gaps(self, profiles: Profiles, names: tuple[str, ...]) -> Float[Array, " names"]:
        """How far the model is from the target of each calibrated parameter, in NumPy or JAX as they came."""
        xp: Any = np if isinstance(profiles.mean_h, np.ndarray) else jnp
        wealth = xp.arcsinh(profiles.retirement_wealth) - xp.arcsinh(self.retirement_wealth)
        hours = xp.sum(self.hours_weights * profiles.mean_h[:OBSERVED_YEARS]) - self.mean_log_hours
        return xp.array([{"beta": wealth, "mean_phi": hours}[name] for name in names])


PAPER_TARGETS = Targets()


def calibrate(
    parameters: Parameters,
    targets: Targets = PAPER_TARGETS,
    *,
    names: tuple[str, ...] = CALIBRATED,
    grids: Grids = PAPER_GRIDS,
    shocks: Shocks | None = None,
    precision: Precision = "float64",
) -> tuple[Parameters, Profiles]:
    """The parameters that meet the targets, and their moments. Both are NaN if none can be found.

    `beta` answers for wealth and `mean_phi` for hours; leave one out of `names` to hold it. The search
    starts from the values in `parameters`.
    """
    for name in names:
        require_known("calibrated parameter", name, CALIBRATED)
    if not names:
        return parameters, moments(parameters, grids=grids, shocks=shocks, precision=precision)
    p, targets = jax.tree.map(lambda x: jnp.asarray(x, float), (parameters, targets))
    start = jax.lax.stop_gradient(jnp.log(jnp.array([getattr(p, name) for name in names])))
    # Households feel only the sum of the errors in wages, so one tangent serves for all three errors.
    unfelt = dict.fromkeys([*names, "v_mu_h", "v_mu_c"], jnp.zeros(()))
    held = with_fields(p, unfelt | {"v_mu_y": p.v_mu_y + p.v_mu_h}), targets
    logs, profiles = _calibrated(_Model(names, grids, precision), start, held, shocks)
    return _with_logs(parameters, names, logs), with_errors(profiles, p)


class _Model(NamedTuple):
    names: tuple[str, ...]
    grids: Grids
    precision: Precision

    def at(self, logs: Array, held: tuple[Parameters, Targets], shocks: Any) -> tuple[Array, Profiles]:
        p = _with_logs(held[0], self.names, logs)
        solution = solve_backwards(p, self.grids, self.precision, forward_only=True)
        profiles = true_profiles(solution, shocks, forward_only=True)
        return held[1].gaps(profiles, self.names), profiles

    def search(self, start: Array, held: Any, shocks: Any, tolerance: float) -> tuple[Array, Profiles]:
        """Broyden's method, with the model called in one place so that it is compiled once."""
        longest = jnp.array([_LONGEST_STEP[name] for name in self.names])

        def improve(state: tuple) -> tuple:
            logs, step, gaps, jacobian, _, count = state
            now, profiles = self.at(logs + step, held, shocks)
            direction = step / longest**2 / jnp.maximum(jnp.sum((step / longest) ** 2), 1e-300)
            jacobian += jnp.outer(now - gaps - jacobian @ step, direction)
            wish = -jnp.linalg.solve(jacobian, now)
            return (
                logs + step,
                wish / jnp.maximum(jnp.abs(wish / longest).max(), 1),
                now,
                jacobian,
                profiles,
                count + 1,
            )

        years = jnp.zeros(len(held[0].wage_profile))
        blank = Profiles._make([years] * 7 + [jnp.zeros(())] * 2)
        first = (start, 0 * start, jnp.ones_like(start), self._usual_jacobian(held[0]), blank, 0)
        logs, _, gaps, _, profiles, _ = jax.lax.while_loop(
            lambda state: (jnp.abs(state[2]).max() > tolerance) & (state[5] < _MAX_STEPS), improve, first
        )
        met = jnp.abs(gaps).max() <= tolerance
        return jax.tree.map(lambda x: jnp.where(met, x, jnp.nan), (logs, profiles))

    def _usual_jacobian(self, p: Parameters) -> Array:
        """Roughly how the gaps move with log beta and log mean_phi. Hours follow from condition (7)."""
        hours = -1 / (p.sigma - p.tau_2 + p.gamma * (1 + p.tau_2))
        jacobian = jnp.array([[15 / p.gamma + 15 / p.sigma, 1.15 * hours], [-5.7 * hours, hours]])
        kept = jnp.array([CALIBRATED.index(name) for name in self.names])
        return jacobian[kept][:, kept]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _calibrated(model: _Model, start: Array, held: Any, shocks: Any) -> tuple[Array, Profiles]:
    return model.search(start, held, shocks, _TOLERANCE[model.precision])


@functools.partial(_calibrated.defjvp, symbolic_zeros=True)
def _implicit_derivative(model: _Model, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """One forward pass gives the derivatives in the calibrated values and in whatever else moves.

    The tangents then only meet a small matrix, so reverse mode needs no more memory than forward mode.
    """
    start, held, shocks = primals
    logs, size = model.search(start, held, shocks, _TOLERANCE_BEFORE_NEWTON)[0], len(start)
    leaves, structure = jax.tree.flatten(held)
    moves = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(dx, SymbolicZero)}
    point, split = ravel_pytree((logs, {i: leaves[i] for i in moves}))

    def outputs(point: Array) -> tuple[Array, Profiles]:
        logs, moved = split(point)
        return model.at(
            logs, jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)]), shocks
        )

    (gaps, profiles), (of_gaps, derivatives) = _with_derivatives(outputs, point)
    response = -jnp.linalg.solve(of_gaps[:size].T, jnp.column_stack([gaps, of_gaps[size:].T]))
    newton, change = response[:, 0], ravel_pytree(moves)[0].astype(float)
    change = jnp.concatenate([response[:, 1:] @ change, change])
    value = logs + newton, jax.tree.map(lambda x, dx: x + newton @ dx[:size], profiles, derivatives)
    return value, (change[:size], jax.tree.map(lambda dx: change @ dx, derivatives))


def _with_derivatives(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivative in each coordinate along a new first axis."""
    size = len(point)
    batches = math.ceil(size / _TANGENTS_AT_ONCE)
    basis = jnp.eye(batches * math.ceil(size / batches), size).reshape(batches, -1, size)
    along = jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))
    values, derivatives = jax.lax.map(along, basis)
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(
        lambda x: jnp.concatenate(x)[:size], derivatives
    )


def _with_logs(parameters: Parameters, names: tuple[str, ...], logs: Array) -> Parameters:
    return with_fields(parameters, dict(zip(names, jnp.exp(logs), strict=True)))
