"""Choose `beta` and `mean_phi` so that the model matches wealth at retirement and mean hours.

A fit does this at every trial of the other parameters. The root finder and its implicit derivatives are in
`estimation.problems.calibration`, and this module says what they are to solve.

`beta` is the discount factor, and `mean_phi` the mean disutility of work. A *gap* is the model's statistic
less its target. *True* profiles are the model's moments by year of experience, without measurement error.
Money is in mean annualised wages: what the average worker would earn by working the most hours possible in a
year.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.errors import require_known
from hetinc.estimation.problems.calibration import (
    Calibration,
    WithOutputs,
    array_library,
    broyden,
    calibrated,
)
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.model import Profiles, moments, true_profiles, with_measurement_error
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, PAPER_GRIDS, Grids, Parameters, Scalar
from hetinc.models.kaplan.simulation import Shocks
from hetinc.models.kaplan.solver import Precision, solve_backwards

CALIBRATED = ("beta", "mean_phi")
# The largest gap from a target that counts as zero, in each precision.
_TOLERANCE = {"float64": 1e-10, "float32": 1e-5}
# The most by which one step of the search may change the log of each parameter.
_LONGEST_STEP = {"beta": 0.02, "mean_phi": 2.0}

# The logs of the calibrated parameters. They are in NumPy when the search runs outside a compiled program.
LogValues = Float[Array | np.ndarray, " names"]


class Targets(NamedTuple):
    """The two statistics that `calibrate` makes the model match. The defaults are the paper's.

    Attributes:
        retirement_wealth: the 75th percentile of wealth on entering retirement, in mean annualised wages. It
            is the target for `beta`.
        mean_log_hours: the mean of log hours, with hours as a share of the time endowment. It is the target
            for `mean_phi`.
        hours_weights: the weight of each year of experience from 3 to 38 in that mean, as one number or 36.
            They should add up to 1.
    """

    retirement_wealth: Scalar = 3.52
    mean_log_hours: Scalar = math.log(0.44)
    hours_weights: Scalar = 1 / OBSERVED_YEARS

    def gaps(self, profiles: Profiles, names: tuple[str, ...]) -> Float[Array, " names"]:
        """Compute the model's statistics less these targets.

        Wealth is compared after an inverse hyperbolic sine, which is like a log but allows for debt.

        Args:
            profiles: the model's moments.
            names: the parameters whose gaps are wanted, from `"beta"` and `"mean_phi"`.

        Returns:
            One gap for each name, in that order.
        """
        xp = array_library(profiles.mean_h)
        wealth_gap = xp.arcsinh(profiles.retirement_wealth) - xp.arcsinh(self.retirement_wealth)
        hours_gap = xp.sum(self.hours_weights * profiles.mean_h[:OBSERVED_YEARS]) - self.mean_log_hours
        gap_of = {"beta": wealth_gap, "mean_phi": hours_gap}
        return xp.array([gap_of[name] for name in names])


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
    """Find the `beta` and `mean_phi` at which the model matches wealth at retirement and mean log hours.

    The search is Broyden's method in the logs of the two. Derivatives of the answer, in the other parameters
    and in the targets, come from the implicit function theorem. So the function works under `jax.jit`,
    `jax.grad` and `jax.vmap`.

    Args:
        parameters: the model's `Parameters`. The search starts from their `beta` and `mean_phi`.
        targets: the statistics to match.
        names: the parameters to calibrate. Leave one out to hold it at its value and ignore its target.
        grids: the number of points for each state variable.
        shocks: histories from `draw`, to use simulated agents in place of the whole distribution.
        precision: the floating-point type of the policies and the agents.

    Returns:
        The parameters with the calibrated values in place, and their `Profiles` with measurement error. If
        the search fails, the calibrated values and the profiles are NaN.
    """
    for name in names:
        require_known("calibrated parameter", name, CALIBRATED)
    if not names:
        return parameters, moments(parameters, grids=grids, shocks=shocks, precision=precision)
    p, targets = jax.tree.map(lambda x: jnp.asarray(x, float), (parameters, targets))
    start = jax.lax.stop_gradient(jnp.log(jnp.array([getattr(p, name) for name in names])))
    calibration = WealthAndHoursCalibration(names, grids, precision)
    held = Held(calibration.behavioural_parameters(p), targets)
    log_values, profiles = calibrated(calibration, start, held, shocks)
    return calibration.with_log_values(parameters, log_values), with_measurement_error(profiles, p)


class Held(NamedTuple):
    """What the calibration holds constant during its search, and in which its answer has derivatives."""

    parameters: Parameters
    targets: Targets


@dataclass(frozen=True)
class WealthAndHoursCalibration(Calibration):
    """The equations `Targets.gaps = 0`, whose unknowns are the logs of the parameters in `names`.

    The model's outputs, which the search returns with the root, are its profiles without measurement error.
    """

    names: tuple[str, ...]
    grids: Grids
    precision: Precision

    @property
    def tolerance(self) -> float:
        """The largest gap from a target that counts as zero."""
        return _TOLERANCE[self.precision]

    def behavioural_parameters(self, p: Parameters) -> Parameters:
        """Rewrite `p` so that households behave the same, but fewer fields need a derivative.

        The variances of measurement error in log earnings, hours and consumption are `v_mu_y`, `v_mu_h` and
        `v_mu_c`. They matter to households only through `v_mu_y + v_mu_h`, which sets how much of the
        measured transitory variance of wages is true risk. That sum is put in `v_mu_y`. The other two
        become constant zeros, as do the calibrated parameters, which the search replaces.
        """
        zeros = dict.fromkeys([*self.names, "v_mu_h", "v_mu_c"], np.zeros(()))
        return with_fields(p, zeros | {"v_mu_y": p.v_mu_y + p.v_mu_h})

    def with_log_values(self, p: Parameters, log_values: LogValues) -> Parameters:
        """Set the calibrated parameters of `p` to the exponentials of `log_values`."""
        values = array_library(log_values).exp(log_values)
        return with_fields(p, dict(zip(self.names, values, strict=True)))

    def at(self, held: Held, shocks: Shocks | None, log_values: Array) -> WithOutputs:
        """Solve the model at `log_values`, and give the gaps from the targets and the true profiles."""
        p = self.with_log_values(held.parameters, log_values)
        solution = solve_backwards(p, self.grids, self.precision, forward_mode_only=True)
        profiles = true_profiles(solution, shocks, forward_mode_only=True)
        return held.targets.gaps(profiles, self.names), profiles

    def search(
        self,
        at: Callable[[LogValues], WithOutputs],
        start: LogValues,
        held: Held,
        shocks: Shocks | None,
        tolerance: float,
    ) -> WithOutputs:
        """Find the log values at which the gaps are zero by Broyden's method, and the true profiles there.

        Args:
            at: takes log values, and gives the gaps and the true profiles.
            start: the first guess. If it is a NumPy array, the loop runs in Python and is not compiled.
        """
        xp = array_library(start)
        by_year = xp.zeros(len(held.parameters.wage_profile))
        scalar = xp.zeros(())
        return broyden(
            at,
            start,
            blank=Profiles._make([by_year] * 7 + [scalar] * 2),  # only the shapes matter
            longest=np.array([_LONGEST_STEP[name] for name in self.names]),
            tolerance=tolerance,
            jacobian=self._starting_jacobian(held.parameters, xp),
        )

    def _starting_jacobian(self, p: Parameters, xp: ModuleType) -> Float[Array | np.ndarray, "names names"]:
        """A rough Jacobian of the gaps (wealth, hours) in (log beta, log mean_phi), for Broyden to improve.

        The elasticity of hours to phi is that of the first-order condition for hours, for a household that
        consumes its pay. The other three entries are rules of thumb, which affect only the number of steps.
        Here gamma is risk aversion, sigma the inverse Frisch elasticity, and tau_2 the tax's progressivity.
        """
        hours_to_phi = -1 / (p.sigma - p.tau_2 + p.gamma * (1 + p.tau_2))
        wealth_to_beta = 15 / p.gamma + 15 / p.sigma
        wealth_to_phi = 1.15 * hours_to_phi
        hours_to_beta = -5.7 * hours_to_phi
        jacobian = xp.array([[wealth_to_beta, wealth_to_phi], [hours_to_beta, hours_to_phi]])
        kept = np.array([CALIBRATED.index(name) for name in self.names])
        return jacobian[kept][:, kept]
