"""Choose `beta` and `mean_phi` to match wealth at retirement and mean hours, with implicit derivatives."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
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
TOLERANCE_BEFORE_NEWTON = 3e-5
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
        """How far the model is from the target of each calibrated parameter."""
        xp = library_of(profiles.mean_h)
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
    model = Calibration(names, grids, precision)
    logs, profiles = _calibrated(model, start, (model.as_felt(p), targets), shocks)
    return model.with_logs(parameters, logs), with_errors(profiles, p)


Held = tuple[Parameters, Targets]
Found = tuple[Any, Profiles]  # the logs of the calibrated values or their gaps, and the true profiles


@dataclass(frozen=True)
class Calibration:
    names: tuple[str, ...]
    grids: Grids
    precision: Precision

    def as_felt(self, p: Parameters) -> Parameters:
        """Households feel only the sum of the errors in wages, so one tangent serves for all three errors."""
        unfelt = dict.fromkeys([*self.names, "v_mu_h", "v_mu_c"], np.zeros(()))
        return with_fields(p, unfelt | {"v_mu_y": p.v_mu_y + p.v_mu_h})

    def with_logs(self, p: Parameters, logs: Any) -> Parameters:
        return with_fields(p, dict(zip(self.names, library_of(logs).exp(logs), strict=True)))

    def at(self, held: Held, shocks: Shocks | None, logs: Array) -> Found:
        solution = solve_backwards(
            self.with_logs(held[0], logs), self.grids, self.precision, forward_only=True
        )
        profiles = true_profiles(solution, shocks, forward_only=True)
        return held[1].gaps(profiles, self.names), profiles

    def search(self, at: Callable[[Any], Found], start: Any, p: Parameters, tolerance: float) -> Found:
        """Broyden's method, which runs on the host from a NumPy `start`. `at` is called in one place."""
        xp = library_of(start)
        longest = np.array([_LONGEST_STEP[name] for name in self.names])

        def improve(state: tuple) -> tuple:
            logs, step, gaps, jacobian, _, count = state
            now, profiles = at(logs + step)
            direction = step / longest**2 / xp.maximum(xp.sum((step / longest) ** 2), 1e-300)
            jacobian = jacobian + xp.outer(now - gaps - jacobian @ step, direction)
            wish = -xp.linalg.solve(jacobian, now)
            return (
                logs + step,
                wish / xp.maximum(abs(wish / longest).max(), 1),
                now,
                jacobian,
                profiles,
                count + 1,
            )

        def unfinished(state: tuple) -> Any:
            return (abs(state[2]).max() > tolerance) & (state[5] < _MAX_STEPS)

        blank = Profiles._make([xp.zeros(len(p.wage_profile))] * 7 + [xp.zeros(())] * 2)
        state = (start, 0 * start, xp.ones_like(start), self._usual_jacobian(p, xp), blank, 0)
        if xp is jnp:
            state = jax.lax.while_loop(unfinished, improve, state)
        else:
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                while unfinished(state):
                    state = improve(state)
        met = abs(state[2]).max() <= tolerance
        return jax.tree.map(lambda x: xp.where(met, x, np.nan), (state[0], state[4]))

    def linearised(
        self, logs: Array, moved: Callable[[Array], Held], point: Array, shocks: Shocks | None
    ) -> tuple[Found, Found]:
        """An exact Newton step from `logs`, and the derivatives in each coordinate of `moved(point)`.

        One forward pass serves for the calibrated values and for whatever else moves.
        """
        size = len(logs)
        (gaps, profiles), (of_gaps, derivatives) = _with_derivatives(
            lambda x: self.at(moved(x[size:]), shocks, x[:size]), jnp.concatenate([logs, point])
        )
        response = -jnp.linalg.solve(of_gaps[:size].T, jnp.column_stack([gaps, of_gaps[size:].T])).T
        return (
            (
                logs + response[0],
                jax.tree.map(lambda x, dx: x + response[0] @ dx[:size], profiles, derivatives),
            ),
            (response[1:], jax.tree.map(lambda dx: dx[size:] + response[1:] @ dx[:size], derivatives)),
        )

    def _usual_jacobian(self, p: Parameters, xp: Any) -> Any:
        """Roughly how the gaps move with log beta and log mean_phi. Hours follow from condition (7)."""
        hours = -1 / (p.sigma - p.tau_2 + p.gamma * (1 + p.tau_2))
        jacobian = xp.array([[15 / p.gamma + 15 / p.sigma, 1.15 * hours], [-5.7 * hours, hours]])
        kept = np.array([CALIBRATED.index(name) for name in self.names])
        return jacobian[kept][:, kept]


def library_of(array: Any) -> Any:
    """NumPy for its own arrays, since on the host each call of JAX would compile a program."""
    return np if isinstance(array, np.ndarray) else jnp


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _calibrated(model: Calibration, start: Array, held: Held, shocks: Any) -> Found:
    at = functools.partial(model.at, held, shocks)
    return model.search(at, jnp.asarray(start), held[0], _TOLERANCE[model.precision])


@functools.partial(_calibrated.defjvp, symbolic_zeros=True)
def _implicit_derivative(model: Calibration, primals: tuple, tangents: tuple) -> tuple[Found, Found]:
    """The tangents meet only a small matrix, so reverse mode needs no more memory than forward mode."""
    start, held, shocks = primals
    at = functools.partial(model.at, held, shocks)
    logs = model.search(at, jnp.asarray(start), held[0], TOLERANCE_BEFORE_NEWTON)[0]
    leaves, structure = jax.tree.flatten(held)
    moves = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(dx, SymbolicZero)}
    point, split = ravel_pytree({i: leaves[i] for i in moves})

    def moved(point: Array) -> Held:
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | split(point)).values())

    value, derivatives = model.linearised(logs, moved, point.astype(float), shocks)
    change = ravel_pytree(moves)[0].astype(float)
    return value, jax.tree.map(lambda dx: change @ dx, derivatives)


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
