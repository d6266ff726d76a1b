"""Indirect inference: estimate an auxiliary model on real and on simulated data, and bring the two together.

An auxiliary model is a set of regressions, perhaps with some extra moments, that summarises a sample. It
need not be correctly specified. Here it is a pure function `(data, household_weights) -> AuxiliaryEstimates`.
The binding function maps the structural parameters to the mean of those estimates over simulated panels.

`indirect_problem` turns the two into an ordinary minimum-distance `Problem`, whose moments are the auxiliary
estimates. Their covariance comes from the influence function, which is found by differentiating the estimates
with respect to each household's weight (the infinitesimal jackknife).

A unit of chi-squared is what sampling error alone is expected to add to the objective, for each statistic.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Array, Float, Int, PyTree, Scalar

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.objective import Statistics
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.runtime.programs import brief_program

_LEAST_VARIANCE = 1e-9  # of a residual, or of any combination of regressors; below it they are collinear
_WARM_UP_TOLERANCE = 1.0  # in units of chi-squared
# How often the search may correct a step from the statistics' values, which cost far less than a Jacobian.
_CORRECTIONS = 3


class AuxiliaryRegression(NamedTuple):
    """One weighted least-squares regression of an auxiliary model.

    The Gaussian objective treats the residuals of different regressions as independent. So write a system of
    equations recursively, with each outcome among the regressors of the next.

    Attributes:
        coefficients: one for each of the k regressors.
        residual_sd: the standard deviation of the residuals, with no correction for degrees of freedom.
        gram: the regressors' second moments, X'X / observations.
        observations: the sum of the rows' weights.
    """

    coefficients: Float[Array, " k"]
    residual_sd: Scalar
    gram: Float[Array, "k k"]
    observations: Scalar


class AuxiliaryEstimates(NamedTuple):
    """An auxiliary model as estimated on one sample: its regressions, and extra moments such as a median."""

    regressions: list[AuxiliaryRegression]
    extra: Float[Array, " extra"]

    def vector(self) -> Float[Array, " statistics"]:
        """Stack each regression's coefficients and residual standard deviation, then the extra moments."""
        parts = [jnp.append(each.coefficients, each.residual_sd) for each in self.regressions]
        return jnp.concatenate([*parts, self.extra])


AuxiliaryModel = Callable[[PyTree, Float[Array, " households"]], AuxiliaryEstimates]


class KnownMoment(NamedTuple):
    """An extra moment whose value comes from another source, and so is independent of the sample."""

    value: float
    std_error: float


@jax.custom_jvp
def cross_products(columns: Float[Array, "*chunks k rows"]) -> Float[Array, "*chunks k k"]:
    """Compute Z'Z, where `columns` holds the k columns of Z. Leading axes index separate chunks of rows."""
    return jnp.einsum("...ar,...br->...ab", columns, columns)


@cross_products.defjvp
def _cross_products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate Z'Z as dZ'Z + (dZ'Z)', which takes one matrix product where JAX would take two."""
    half = jnp.einsum("...ar,...br->...ab", tangents[0], primals[0])
    return cross_products(*primals), half + half.mT


def regression_from_products(products: Float[Array, "k+1 k+1"], observations: Scalar) -> AuxiliaryRegression:
    """Regress y on X by solving the normal equations.

    Args:
        products: the `cross_products` of the columns [X, y]. For weighted least squares, first multiply each
            row by the square root of its weight.
        observations: the sum of the rows' weights.
    """
    second_moments = products / observations
    gram = second_moments[:-1, :-1]
    with_outcome = second_moments[:-1, -1]
    coefficients = jax.scipy.linalg.solve(gram, with_outcome, assume_a="pos")
    residual_variance = second_moments[-1, -1] - with_outcome @ coefficients
    return AuxiliaryRegression(coefficients, jnp.sqrt(residual_variance), gram, observations)


class GaussianDistance(eqx.Module):
    """The Gaussian log-likelihood, per observation, that the data lose under other auxiliary estimates.

    Let a regression have coefficients b, residual standard deviation s and Q = X'X / n in the data. If they
    are replaced by the model's b* and s*, the mean log-likelihood of the data falls by::

        log(s* / s) + (s^2 / s*^2 - 1) / 2 + (b* - b)' Q (b* - b) / (2 s*^2).

    The distance is the mean of this over the regressions, weighted by their observations, plus a weighted
    square of the gap in each extra moment. It is (24)-(25) of Guvenen and Smith (2010), in logs.

    Attributes:
        data_values: the data's auxiliary estimates, in the order of `AuxiliaryEstimates.vector`.
        curvature: half the Hessian of the distance at `data_values`, with a block for each regression. It is
            the weighting matrix to which the distance is locally equivalent.
        is_coefficient: 1 where a statistic is a coefficient of that row's regression, and otherwise 0.
        sd_positions: the position of each regression's residual standard deviation among the statistics.
        observation_shares: each regression's share of all the observations.
    """

    data_values: Float[np.ndarray, " statistics"]
    curvature: Float[np.ndarray, "statistics statistics"]
    is_coefficient: Float[np.ndarray, "regressions statistics"]
    sd_positions: Int[np.ndarray, " regressions"]
    observation_shares: Float[np.ndarray, " regressions"]

    @classmethod
    def around(
        cls, data: AuxiliaryEstimates, data_values: np.ndarray, extra_weights: np.ndarray
    ) -> "GaussianDistance":
        """Build the distance from the data's auxiliary estimates.

        Args:
            data: supplies each regression's Q, s and number of observations.
            data_values: `data.vector()`, with any `KnownMoment` put in its place.
            extra_weights: the weight on the squared gap of each extra moment.
        """
        observations = [regression.observations for regression in data.regressions]
        shares = np.array(observations) / sum(observations)
        blocks = [
            share * scipy.linalg.block_diag(regression.gram / 2, 1) / regression.residual_sd**2
            for share, regression in zip(shares, data.regressions, strict=True)
        ]
        edges = np.cumsum([0, *map(len, blocks)])
        starts = edges[:-1]
        sd_positions = edges[1:] - 1
        position = np.arange(len(data_values))
        is_coefficient = (position >= starts[:, None]) & (position < sd_positions[:, None])
        curvature = scipy.linalg.block_diag(*blocks, np.diag(extra_weights))
        return cls(data_values, curvature, 1.0 * is_coefficient, sd_positions, shares)

    def __call__(self, statistics: Float[Array, " statistics"]) -> Scalar:
        """Compute the distance of the model's auxiliary estimates from the data's. It is 0 if they agree."""
        gap = statistics - self.data_values
        weighted_squares = gap * (self.curvature @ gap)
        sd_ratio = statistics[self.sd_positions] / jnp.asarray(self.data_values)[self.sd_positions]
        from_sds = self.observation_shares @ (jnp.log(sd_ratio) + (sd_ratio**-2 - 1) / 2)
        from_coefficients = (self.is_coefficient @ weighted_squares) @ sd_ratio**-2
        is_extra = jnp.arange(len(gap)) > self.sd_positions[-1]
        return from_sds + from_coefficients + weighted_squares @ is_extra


class DataInfluence(NamedTuple):
    """How the data's auxiliary estimates vary with the sample, when any first stage is taken as known.

    Attributes:
        covariance: their covariance matrix.
        influence: their influence function. A column is one household's contribution to their error.
        effects_jacobian: their Jacobian with respect to the effects that a first stage removed from the data.
    """

    covariance: Float[np.ndarray, "statistics statistics"]
    influence: Float[np.ndarray, "statistics households"]
    effects_jacobian: Float[np.ndarray, "statistics effects"]


class FirstStageInfluence(NamedTuple):
    """First-stage estimates that come from the same households, so that their sampling error counts too.

    They are of two kinds, in this order: inputs to the model, such as an income profile, and effects that
    were removed from the data, such as the coefficients of year dummies.

    Attributes:
        influence: their influence function. A column is one household's contribution to their error.
            Households that only the first stage uses come last.
        model_jacobian: takes the parameters, and gives the Jacobian of the model's statistics with respect
            to the estimates of the first kind.
        with_effect_errors: takes the data and an error in each removed effect, and gives the data as they
            would then be. It must be a pytree, such as `eqx.Partial`, since a compiled program takes it.
        removed_effects: the number of estimates of the second kind.
    """

    influence: Float[np.ndarray, "estimates households"]
    model_jacobian: Callable[[PyTree], Float[np.ndarray, "statistics inputs"]]
    with_effect_errors: Callable[[PyTree, Array], PyTree] | None = None
    removed_effects: int = 0

    def gap_covariance(
        self, data: DataInfluence, parameters: PyTree
    ) -> Float[np.ndarray, "statistics statistics"]:
        """Compute the covariance of the data's statistics less the model's, allowing for the first stage.

        With D the influence function of the data's statistics, and F that which the first stage passes on to
        the model's statistics less the data's, the gap has influence D - F and covariance::

            D D' + F F' - F D' - D F'.
        """
        jacobian = np.c_[self.model_jacobian(parameters), -data.effects_jacobian]
        passed_on = jacobian @ self.influence
        households = data.influence.shape[1]
        cross_covariance = passed_on[:, :households] @ data.influence.T
        return data.covariance + passed_on @ passed_on.T - cross_covariance - cross_covariance.T


def indirect_problem(
    binding: Statistics,
    space: ParameterSpace,
    inputs: PyTree,
    *,
    auxiliary: AuxiliaryModel,
    data: PyTree,
    households: int,
    labels: pd.DataFrame,
    panels: int,
    padded_households: int | None = None,
    objective: Literal["gaussian", "wald"] = "gaussian",
    extra_weights: Sequence[float] = (),
    known_moments: Mapping[int, KnownMoment] | None = None,
    warm_up_inputs: PyTree = None,
    first_stage: FirstStageInfluence | None = None,
    tolerance: float = 0.01,
    rough_covariance: np.ndarray | None = None,
    **options: Any,
) -> Problem:
    """Estimate the auxiliary model on the data, and set up the problem of matching it by simulation.

    Args:
        binding: takes `(parameters, inputs)`, and gives the mean of `AuxiliaryEstimates.vector()` over the
            simulated panels. Each panel must have the data's size and pattern of missing values.
        space: the parameters to estimate, with their bounds and starting values.
        inputs: all else that `binding` needs, such as its random draws.
        auxiliary: takes `data` and a weight for each household, and estimates the auxiliary model. It must be
            differentiable in the weights.
        data: the real sample, in whatever form `auxiliary` takes.
        households: the number of households in it.
        labels: a row that names each statistic.
        panels: the number of simulated panels. Simulation adds 1 / panels to the estimates' variance.
        padded_households: the length of the weights, if `data` is padded with households that do not count.
        objective: `"gaussian"` minimises the `GaussianDistance`. `"wald"` minimises the squared gap between
            the two sets of auxiliary estimates, weighted by the inverse of their covariance.
        extra_weights: the Gaussian objective's weight on each extra moment.
        known_moments: values that replace the data's, by their position among the extra moments.
        warm_up_inputs: cheaper inputs, such as those of fewer panels, with which the search starts.
        first_stage: estimates made beforehand from the same households, whose error is to be allowed for.
        tolerance: the gain, in units of chi-squared, below which the search stops. Simulated statistics have
            kinks, so it cannot be very small.
        rough_covariance: that of the auxiliary estimates in a similar sample, to use in place of this one's,
            which is costly. The Gaussian objective needs it only to scale its tolerance, so the estimates
            stay as they are, but their standard errors are wrong.
        options: passed on to `Problem`.

    Returns:
        A `Problem` whose standard errors include the noise of simulation and of any first stage.

    Raises:
        InputError: if an auxiliary regression is collinear, or fits the data perfectly.
    """
    require_known("objective", objective, ["gaussian", "wald"])
    padded_households = padded_households or households
    if rough_covariance is None:
        estimates, values, sampling = _measure_data(
            auxiliary, data, households, padded_households, first_stage
        )
    else:
        estimates, values = jax.tree.map(np.array, _estimates_alone(auxiliary, data, padded_households))
        _require_regular(estimates, values)
        no_influence = np.zeros((len(values), 0))
        sampling = DataInfluence(rough_covariance.copy(), no_influence, no_influence)
        first_stage = None
    first_extra = len(values) - len(estimates.extra)
    for position, known in (known_moments or {}).items():
        _replace_by_known(values, sampling, first_extra + position, known)
    moments = Moments(labels, values, sampling.covariance, households=households)

    if first_stage is not None:
        options["covariance"] = partial(first_stage.gap_covariance, sampling)
    options |= {"weights": "optimal", "simulation_noise": 1 / panels, "tolerance": tolerance}
    options.setdefault("corrections", _CORRECTIONS)
    warm_up = {"inputs": warm_up_inputs, "tolerance": _WARM_UP_TOLERANCE}
    if objective == "gaussian":
        full_weights = np.array(extra_weights, dtype=float)
        distance = GaussianDistance.around(estimates, values, full_weights)
        options |= {"distance": distance, "weights": distance.curvature}

        # What sampling error in each statistic is expected to add to the distance.
        expected_loss = np.diag(distance.curvature @ sampling.covariance)
        typical_loss = expected_loss[:first_extra].mean()
        # A heavily weighted extra moment makes a narrow, curved valley, in which the search is slow. So the
        # warm-up lowers its weight until its sampling error costs no more than a typical coefficient's.
        extra_variances = np.diag(sampling.covariance)[first_extra:]
        lighter_weights = np.minimum(full_weights, typical_loss / extra_variances)
        warm_up_distance = GaussianDistance.around(estimates, values, lighter_weights)
        warm_up |= {"distance": warm_up_distance, "weights": warm_up_distance.curvature}
        # Such a moment also inflates the unit of chi-squared, which must not loosen the tolerance.
        options["tolerance"] *= min(typical_loss / expected_loss.mean(), 1)
    return Problem(
        binding, space, moments, inputs, warm_up=None if warm_up_inputs is None else warm_up, **options
    )


def _measure_data(
    auxiliary: AuxiliaryModel,
    data: PyTree,
    households: int,
    padded_households: int,
    first_stage: FirstStageInfluence | None,
) -> tuple[AuxiliaryEstimates, Float[np.ndarray, " statistics"], DataInfluence]:
    """Estimate the auxiliary model on the data, and refuse it if a regression is degenerate.

    Returns:
        The estimates, the same as a vector, and their sampling variation, all in NumPy arrays.
    """
    with_effect_errors = first_stage.with_effect_errors if first_stage else None
    removed_effects = first_stage.removed_effects if first_stage else 0
    measured = _estimates_and_jacobians(
        auxiliary, data, padded_households, with_effect_errors, removed_effects
    )
    estimates, values, (influence, effects_jacobian) = jax.tree.map(np.array, measured)
    influence = influence[:, :households]
    _require_regular(estimates, np.c_[values, influence])
    return estimates, values, DataInfluence(influence @ influence.T, influence, effects_jacobian)


def _require_regular(estimates: AuxiliaryEstimates, figures: np.ndarray) -> None:
    """Refuse auxiliary estimates if a regression is degenerate, or any of these `figures` is not finite."""
    if not np.isfinite(figures).all() or any(map(_is_degenerate, estimates.regressions)):
        raise InputError(
            "The auxiliary regressions are collinear or fit perfectly: households are too few, are seen too "
            "seldom, or have a column that never changes."
        )


@brief_program
def _estimates_alone(
    auxiliary: AuxiliaryModel, data: PyTree, padded_households: int
) -> tuple[AuxiliaryEstimates, Array]:
    """Estimate the auxiliary model, and give the estimates both as they are and as a vector."""
    estimates = auxiliary(data, jnp.ones(padded_households))
    return estimates, estimates.vector()


@brief_program
def _estimates_and_jacobians(
    auxiliary: AuxiliaryModel,
    data: PyTree,
    padded_households: int,
    with_effect_errors: Callable[[PyTree, Array], PyTree] | None,
    removed_effects: int,
) -> tuple[AuxiliaryEstimates, Array, tuple[Array, Array]]:
    """Estimate the auxiliary model, and differentiate it in reverse mode, one statistic at a time.

    Returns:
        The estimates, the same as a vector, and a pair of its Jacobians: with respect to the households'
        weights, which is the influence function, and with respect to errors in the removed effects.
    """

    def statistics(weights: Array, effect_errors: Array) -> tuple[Array, AuxiliaryEstimates]:
        sample = data
        if with_effect_errors is not None and removed_effects:
            sample = with_effect_errors(data, effect_errors)
        estimates = auxiliary(sample, weights)
        return estimates.vector(), estimates

    values, jacobian_row, estimates = jax.vjp(
        statistics, jnp.ones(padded_households), jnp.zeros(removed_effects), has_aux=True
    )
    return estimates, values, jax.lax.map(jacobian_row, jnp.eye(len(values)))


def _is_degenerate(regression: AuxiliaryRegression) -> bool:
    """Tell whether the regressors are collinear, or fit the outcome perfectly."""
    least_eigenvalue = np.linalg.eigvalsh(regression.gram)[0]
    return bool(min(least_eigenvalue, regression.residual_sd**2) < _LEAST_VARIANCE)


def _replace_by_known(values: np.ndarray, sampling: DataInfluence, row: int, known: KnownMoment) -> None:
    """Overwrite one statistic, in place, with a known value that no household of the sample influences."""
    values[row] = known.value
    sampling.covariance[row, :] = 0
    sampling.covariance[:, row] = 0
    sampling.covariance[row, row] = known.std_error**2
    sampling.influence[row] = 0
    sampling.effects_jacobian[row] = 0
