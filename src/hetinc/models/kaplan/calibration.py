"""Choose `beta` and `mean_phi` to match wealth at retirement and mean hours, with implicit derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.errors import require_known
from hetinc.estimation.problems.calibration import Calibration, Found, broyden, calibrated, library_of
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.model import Profiles, moments, true_profiles, with_errors
from hetinc.models.kaplan.parameters import OBSERVED_YEARS, PAPER_GRIDS, Grids, Parameters, Scalar
from hetinc.models.kaplan.simulation import Shocks
from hetinc.models.kaplan.solver import Precision, solve_backwards

CALIBRATED = ("beta", "mean_phi")
_TOLERANCE = {"float64": 1e-10, "float32": 1e-5}
_LONGEST_STEP = {"beta": 0.02, "mean_phi": 2.0}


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
    model = WealthAndHours(names, grids, precision)
    logs, profiles = calibrated(model, start, (model.as_felt(p), targets), shocks)
    return model.with_logs(parameters, logs), with_errors(profiles, p)


Held = tuple[Parameters, Targets]


@dataclass(frozen=True)
class WealthAndHours(Calibration):
    """It solves for the logs of `names`. Its outputs are the true profiles."""

    names: tuple[str, ...]
    grids: Grids
    precision: Precision

    @property
    def tolerance(self) -> float:
        return _TOLERANCE[self.precision]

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

    def search(
        self, at: Callable[[Any], Found], start: Any, held: Held, shocks: Shocks | None, tolerance: float
    ) -> Found:
        xp = library_of(start)
        p = held[0]
        return broyden(
            at,
            start,
            blank=Profiles._make([xp.zeros(len(p.wage_profile))] * 7 + [xp.zeros(())] * 2),
            longest=np.array([_LONGEST_STEP[name] for name in self.names]),
            tolerance=tolerance,
            jacobian=self._usual_jacobian(p, xp),
        )

    def _usual_jacobian(self, p: Parameters, xp: Any) -> Any:
        """Roughly how the gaps move with log beta and log mean_phi. Hours follow from condition (7)."""
        hours = -1 / (p.sigma - p.tau_2 + p.gamma * (1 + p.tau_2))
        jacobian = xp.array([[15 / p.gamma + 15 / p.sigma, 1.15 * hours], [-5.7 * hours, hours]])
        kept = np.array([CALIBRATED.index(name) for name in self.names])
        return jacobian[kept][:, kept]
