"""An estimation problem: everything an estimator needs, and nothing about any one model."""

import hashlib
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.moments import MIN_COUNT, Moments
from hetinc.estimation.objective import Coordinates, Distance, Objective, Statistics
from hetinc.estimation.parameters import ParameterSpace
from hetinc.estimation.two_step import FirstStageError
from hetinc.estimation.weights import Weights, weight_matrix
from hetinc.estimation.withholding import unsafe

Errors = Literal["robust", "classical"]


class Sample(Protocol):
    """What estimation needs of a `Panel`."""

    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def resample(self, seed: int, strata: str | None = None) -> "Sample": ...
    def provenance(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a problem was made from its samples, so that it can be made again from others."""

    build: Callable[..., "BaseProblem"]
    panel: Sample
    survey: Sample | None
    options: Mapping[str, Any]
    sizes: Mapping[str, Any] = field(default_factory=dict)

    def every_option(self) -> dict[str, Any]:
        """The options that were given, and the defaults of the others. A second sample is not among them."""
        own = list(inspect.signature(self.build).parameters.values())[1:]
        defaults = {option.name: option.default for option in own if option.default is not option.empty}
        defaults.pop("survey", None)
        return {**defaults, **self.options}

    def on(self, panel: Sample, survey: Sample | None) -> "BaseProblem":
        given = {} if survey is None else {"survey": survey}
        return self.build(panel, **{**self.sizes, **self.options, **given})


@dataclass(frozen=True, eq=False, kw_only=True)
class Searching:
    """How a problem is searched.

    Attributes:
        warm_up: other values for some of the problem's fields, which make a cheaper or better behaved one.
            The search solves that first, and goes on from its optimum.
        coordinates: takes the final space and gives the box to search in, if not that of its bounds.
        calibrated: scalar fields that the model solves for itself and appends to its output. Each
            evaluation gets the last values as its guess, and the result reports them.
        tolerance: the gain, in units of chi-squared, below which the search stops.
        slow: whether one step takes long enough to deserve a progress bar and a checkpoint.
    """

    warm_up: Mapping[str, Any] | None = None
    coordinates: Callable[[ParameterSpace], Coordinates] | None = None
    calibrated: tuple[str, ...] = ()
    tolerance: float = 1e-8
    slow: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Reporting:
    """What is reported afterwards.

    Attributes:
        headline: the few names that answer the model's question, each with its meaning in words.
        assumptions: scalar fields that the model holds at an assumed value, each with a function
            from that value to other plausible ones. The fit is repeated at each, so none if `slow`.
        derived: a pure function of `(parameters, inputs)` that names further figures to report.
        review: takes the finished `Result` and adds the model's own warnings, tests, tables and curves.
        explain: takes `(parameters, inputs)` at which the model is not finite, and says why in sentences.
        samples: the samples as the model prepared them, by name, for their notes and warnings.
        min_cell: the fewest households behind any cell of the data that the result shows.
        chosen: what the options whose default depends on the data came to, for the result's record.
    """

    model: str = "custom"
    headline: Mapping[str, str] = field(default_factory=dict)
    assumptions: Mapping[str, Callable[[float], Sequence[float]]] = field(default_factory=dict)
    derived: Callable[[PyTree, PyTree], dict[str, Scalar]] | None = None
    review: Callable[[Any], Any] | None = None
    explain: Callable[[PyTree, PyTree], Sequence[str]] | None = None
    samples: Mapping[str, Sample] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    min_cell: int | None = None
    chosen: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rebuilding:
    """How the problem is made again from other samples.

    Attributes:
        resimulate: takes `(parameters, seed)` and gives `(panel, survey)` drawn from the model in the
            pattern of the data, for the parametric bootstrap.
        sizes: options of the recipe with which another sample gets arrays of these shapes, and so no compile.
    """

    recipe: Recipe | None = None
    resimulate: Callable[[PyTree, int], tuple[Sample, Sample | None]] | None = None
    sizes: Mapping[str, Any] = field(default_factory=dict)


class BaseProblem(Searching, Reporting, Rebuilding):
    """What every estimator's problem has. A subclass, which is a dataclass, says what is matched."""

    space: ParameterSpace
    inputs: PyTree

    @cached_property
    def objective(self) -> Objective:
        raise NotImplementedError

    def fingerprint(self) -> float:
        """A sum that changes with the data as the model sees them."""
        raise NotImplementedError

    def weighted(self, weights: Weights) -> Self:
        raise InputError(f"This objective of {self.model} is no quadratic form, so it takes no weights.")

    @property
    def box(self) -> Coordinates:
        return self.coordinates(self.space) if self.coordinates else Coordinates(*self.space.bounds)

    @cached_property
    def on_device(self) -> tuple[list[Array | None], Hashable]:
        """The objective's arrays, moved to the device once for all steps, and the rest of it."""
        leaves, structure = jax.tree.flatten(self.objective)
        arrays = jax.device_put([leaf if eqx.is_array(leaf) else None for leaf in leaves])
        return arrays, (structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))

    def changed(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def shown(self, moments: Moments) -> Moments:
        """Its `moments` as tables and figures may show them."""
        if self.min_cell is None:
            return moments
        return moments.without(unsafe(moments, self.min_cell))

    def for_estimates(self) -> Self:
        """With the cheapest standard errors, for a caller that uses none."""
        return self

    def bare(self) -> Self:
        """Without its rows of data, which a worker or a batch should not hold on to."""
        return self.changed(samples={}, recipe=None, resimulate=None, review=None, assumptions={})

    def identity(self) -> dict[str, Any]:
        """What must be the same for saved work to count. It does not depend on the machine's rounding."""
        # A step or an option that is a function is recorded by name alone, so its effect is checked too.
        identity = {"model": self.model, "moments": f"{self.fingerprint():.7e}"}
        if self.recipe is None:
            data, settings = self._content()
            arrays = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(data) if not callable(leaf)]
            ranges = [(p.name, p.start, p.lower, p.upper, p.fixed, p.tied) for p in self.space.parameters]
            digest = hashlib.sha256(b"".join(arrays)).hexdigest()
            return {**identity, "data": digest, "specification": [ranges, settings]}
        samples = [s.provenance() for s in (self.recipe.panel, self.recipe.survey) if s is not None]
        return {
            **identity,
            "data": [sample["hash"] for sample in samples],
            "sample selection": [sample["steps"] for sample in samples],
            "specification": dict(self.recipe.options),
        }

    def _content(self) -> tuple[PyTree, Any]:
        """The arrays and the settings that tell one problem with no recipe from another."""
        return self.inputs, None


@dataclass(frozen=True, eq=False)
class Problem(BaseProblem):
    """Choose the free parameters of `space` so that `statistics(parameters, inputs)` is near `moments`.

    The other keywords are those of `Searching`, `Reporting` and `Rebuilding`.

    Attributes:
        statistics: a pure JAX function, finite for every moment. Define it once, at module level: a new
            function compiles anew.
        inputs: a pytree with everything else that `statistics` needs, such as cells or random draws.
        weights: `"identity"`, `"diagonal"`, `"optimal"`, a vector or a matrix.
        errors: `"robust"` to misfit and to the noise of estimated weights, which takes a Jacobian for each
            parameter, or the `"classical"` sandwich. The default is robust, unless the problem is `slow`.
        distance: a pytree that, called on the statistics, replaces the quadratic form. It is least at the
            data's values, and `weights` is half its Hessian there.
        covariance: takes the estimate and gives the covariance of the moments for inference, if that
            differs from `moments.covariance`, as it does after a first stage.
        first_stage: takes the estimate and gives a `FirstStageError`, whose covariance is then the one used.
            That error also reaches calibrated values, and any function of the parameters.
        corrections: how often a step may be corrected for the bend of the statistics, from their values
            alone. It pays where values cost far less than the Jacobian, or one heavy moment makes a valley.
        learns_curvature: whether the search adds up what its steps show of the misfit's curvature. It pays
            where the model misfits along a ridge, as that of risk aversion and patience. Any `corrections`
            then wait for a dozen steps.
        simulation_noise: the covariance of the simulated statistics as a share of the data's.
    """

    statistics: Statistics
    space: ParameterSpace
    moments: Moments
    inputs: PyTree = None
    _: KW_ONLY
    weights: Weights = "diagonal"
    errors: Errors | None = None
    distance: Callable[[Array], Scalar] | None = None
    covariance: Callable[[PyTree], np.ndarray] | None = None
    first_stage: Callable[[PyTree], FirstStageError] | None = None
    simulation_noise: float = 0.0
    corrections: int = 0
    learns_curvature: bool = False

    @cached_property
    def objective(self) -> Distance:
        """The distance as a function of the free parameters, ready for `jit` and `grad`."""
        if not self.moments.used.any():
            raise InputError(f"No moment has the {MIN_COUNT} observations it needs: the sample is too small.")
        weights = weight_matrix(self.weights, self.moments)
        covariance = np.nan_to_num(self.moments.covariance)
        noise = np.sum(weights * (np.diag(covariance) if weights.ndim == 1 else covariance))
        if not noise > 0:
            raise InputError("The moments do not vary across households. Check that no column is constant.")
        arrays: Any = {
            "unit": np.asarray(noise / self.moments.used.sum()),
            "tolerance": np.asarray(self.tolerance),
            "target": np.asarray(self.moments.values, dtype=float),
            "weights": weights,
        }
        model: Any = {"statistics": self.statistics, "distance": self.distance, "calibrated": self.calibrated}
        model |= {"corrections": self.corrections, "kinked": self.slow or self.simulation_noise > 0}
        model["learns_curvature"] = self.learns_curvature and self.distance is None
        return Distance(self.space.unpack, self.box, self.inputs, **model, **arrays)

    @property
    def robust(self) -> bool:
        return self.errors == "robust" or (self.errors is None and not self.slow)

    def fingerprint(self) -> float:
        return float(np.nansum(np.abs(self.moments.values)))

    def for_estimates(self) -> Self:
        return self.changed(errors="classical", first_stage=None)

    def weighted(self, weights: Weights) -> Self:
        return replace(self, weights=weights) if self.distance is None else super().weighted(weights)

    def _content(self) -> tuple[PyTree, Any]:
        return (self.moments.values, self.inputs), self.weights
