"""The jump-drift process as an estimation problem: its parameters' ranges, and the weights on its moments.

The model's moments (`model.py`) are sums over a quadrature rule of *histories*, whose size is `points`. The
data's come from a panel or a table (`data.py`). A moment's *relative gap* is model / data - 1.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.external_moments import adapted_to_table
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.messages import Message
from hetinc.models.growth_statistics import Statistic
from hetinc.models.kmv import model
from hetinc.models.kmv.data import interpreted, statistics_of
from hetinc.models.kmv.data_moments import measure
from hetinc.models.kmv.histories import POINTS, histories
from hetinc.models.kmv.model import MomentSet
from hetinc.models.kmv.postestimation import postestimation
from hetinc.models.kmv.presets import preset_options
from hetinc.models.kmv.process import QUARTERS, Parameters
from hetinc.models.kmv.synthetic import resimulate
from hetinc.runtime.programs import brief_program

_HEADLINE = {
    "lambda_1": "transitory jumps in a quarter",
    "beta_1": "their quarterly rate of decay",
    "sigma_1": "their standard deviation",
    "lambda_2": "persistent jumps in a quarter",
    "beta_2": "their quarterly rate of decay",
    "sigma_2": "their standard deviation",
}
# Each parameter's start, and its bounds. Those on the rates of decay keep the two components apart, and the
# upper ones on the rates of arrival are what the quadrature covers. A persistent jump comes at least once a
# century, since a rarer one would be a fixed effect.
_RANGES = {
    "lambda_1": (0.1, 0.002, 0.75),
    "beta_1": (0.9, 0.05, 10.0),
    "sigma_1": (1.8, 0.02, 4.0),
    "lambda_2": (0.008, 0.0025, 0.15),
    "beta_2": (0.005, 0.0001, 0.05),
    "sigma_2": (1.2, 0.02, 4.0),
}
_SIZES = tuple(2**power for power in range(7, 17))  # the values that `points` may take
_MOST_DEFAULT_POINTS = 16_384
_OTHER_RULES = 6  # over which the quadrature's own error is measured
_TOLERANCE = 1e-4  # a hundredth of a standard error
_TOLERANCE_WITHOUT_ERRORS = 1e-3
_compiled_moments = brief_program(model.moments)


class LogCoordinates(Coordinates):
    """The search moves in the logs of the parameters, since the rates differ by orders of magnitude."""

    @classmethod
    def of(cls, space: ParameterSpace) -> Self:
        """The coordinates for `space`, whose lower bounds must be positive."""
        lower, upper = space.bounds
        if (lower <= 0).any():
            raise InputError("The lower bounds of kmv must be above zero, since its search moves in logs.")
        return cls(np.log(lower), np.log(upper))

    def from_free(self, x: Any) -> Any:
        return np.log(x)

    def to_free(self, point: Any) -> Any:
        return jnp.exp(point)


@recipe
def problem(
    panel: Panel | MomentTable,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    spans: Sequence[int] | None = None,
    points: int | None = None,
    weights: Weights | None = None,
    seed: int = 0,
) -> Problem:
    """Fit the jump-drift process of Kaplan, Moll and Violante (2018) to moments of annual earnings.

    The six parameters are quarterly, and `Parameters` defines them. They are chosen by minimum distance (GMM)
    to match eight moments: the variance of log annual earnings, the variance and kurtosis of their changes
    over one year and over five, and the shares of one-year changes within 0.1, 0.2 and 0.5 of the median.
    A panel adds the variance of two-year changes, which shows how fast transitory jumps fade.

    The objective has several local minima. So `fit` tries three starting values unless you give `start`, and
    warns if very different parameters fit about as well.

    Args:
        panel: a panel with `id`, `year` and annual earnings; or, from `read_moments` or `measure_moments`, a
            table of moments or an export from the Global Repository of Income Dynamics.
        preset: a published specification, which fills in options that you do not give: `"kmv2018"`.
        variable: what to fit. The default is a column that you named, or else the first of earnings, income
            and wage that the panel has.
        first_stage: the formula of the regressors to remove from logs, or `"0"` for none. The default is
            year effects and a quartic in age.
        spans: for a panel, the years over which changes are taken. The first and the last give the eight
            moments, and any between add a variance. The default is 1, 2 and 5, or the nearest that the panel
            has, such as 2, 4 and 6.
        points: the size of the quadrature behind the model's moments, a power of two from 128 to 65,536. The
            default is 2,048, and more for a panel of over 5,000 households.
        weights: `"diagonal"` (the default) is one over each moment's variance. `"relative"` minimises the
            squares of model / data - 1, and is the default for moments with no standard errors.
            `"identity"`, `"optimal"` and an array are also accepted.
        seed: chooses among equally accurate quadrature rules.

    Returns:
        From `fit`, a `Result` whose tables show how well each moment is matched, and how far the moments
        leave each parameter open. From `problem`, the problem itself, which `hetinc.estimate` solves.

    Raises:
        InputError: if the data lack a column or have too few changes, or if a table has several groups.

    Example:
        >>> problem = hetinc.kmv.problem(hetinc.kmv.simulate_panel(households=1_000))
        >>> problem.moments.labels["span"].tolist()
        [0, 1, 5, 1, 5, 1, 1, 1, 2]
    """
    shaping = {"variable": variable, "first_stage": first_stage, "spans": spans}
    if isinstance(panel, MomentTable):
        table = panel
        table.require("kmv", likelihood=False, **shaping)
        preset = preset or table.options.get("preset")
    else:
        table = measure(panel, preset=preset, variable=variable, first_stage=first_stage, spans=spans)
    moments = table.moments if table.model else interpreted(table.moments)

    has_errors = table.errors != "none"
    if weights is None:
        weights = preset_options(preset).get("weights", "diagonal" if has_errors else "relative")
    points = _checked_points(points, moments.households)
    design = MomentSet(statistics_of(moments), histories(points, seed))
    of_quadrature = partial(_quadrature_covariance, design.statistics, points, seed)
    chosen = {name: table.options.get(name) for name in shaping} | {"points": points}
    notes = []
    if isinstance(weights, str) and weights == "relative":
        chosen["weights"] = weights
        notes.append(Message("kmv-relative-weights", "The fit minimises the squares of model / data - 1."))
        weights = 1 / moments.values**2

    parameters = [Parameter(name, *values, log_interval=True) for name, values in _RANGES.items()]
    built = Problem(
        model.moments,
        ParameterSpace(parameters, Parameters()),
        moments,
        design,
        weights=weights,
        model="kmv",
        coordinates=LogCoordinates.of,
        tolerance=_TOLERANCE if has_errors else _TOLERANCE_WITHOUT_ERRORS,
        learns_curvature=True,
        covariance=partial(_covariance_of_gap, moments.covariance, of_quadrature) if has_errors else None,
        headline=_HEADLINE,
        derived=_derived,
        explain=_why_not_finite,
        review=partial(postestimation, design.statistics, of_quadrature),
        notes=notes,
        chosen=chosen,
        sizes={"points": points, "spans": chosen["spans"]},
    )
    residuals = table.samples.get("panel")
    if isinstance(residuals, Panel):
        built = built.changed(resimulate=partial(resimulate, residuals, table.options["variable"]))
    return adapted_to_table(table, built)


def _checked_points(points: int | None, households: int | None) -> int:
    """The user's size of the quadrature, or else one whose error is below the panel's sampling error."""
    if points is None:
        wanted = 2 ** round(np.log2((households or 1) / 2))
        return int(np.clip(wanted, POINTS, _MOST_DEFAULT_POINTS))
    if points not in _SIZES:
        raise InputError(f"points must be a power of two from {_SIZES[0]} to {_SIZES[-1]:,}, not {points}.")
    return points


def _quadrature_covariance(
    statistics: tuple[Statistic, ...], points: int, seed: int, parameters: Parameters
) -> Float[np.ndarray, "moments moments"]:
    """The covariance of the error in the model's moments, which their spread over other rules shows."""
    parameters = jax.tree.map(np.asarray, parameters)
    rules = [histories(points, seed + 1 + other) for other in range(_OTHER_RULES)]
    by_rule = [_compiled_moments(parameters, MomentSet(statistics, rule)) for rule in rules]
    return np.atleast_2d(np.cov(by_rule, rowvar=False))


def _covariance_of_gap(
    of_data: np.ndarray, of_model: Callable[[Parameters], np.ndarray], parameters: Parameters
) -> Float[np.ndarray, "moments moments"]:
    """Standard errors and the test allow for the quadrature's error as well as the data's."""
    return of_data + of_model(parameters)


def _derived(p: Parameters, _: MomentSet) -> dict[str, Array]:
    """Each component's variance at an instant, and its autocorrelation over a year."""
    v_1, v_2 = p.variances
    rho_1, rho_2 = jnp.exp(-QUARTERS * (p.arrival + p.decay))
    return {"v_1": v_1, "v_2": v_2, "rho_1": rho_1, "rho_2": rho_2}


def _why_not_finite(_parameters: Parameters, _design: MomentSet) -> list[str]:
    return ["kmv needs lambda_1 above 0 and up to 0.8, and lambda_2 above 0 and up to 0.2."]
