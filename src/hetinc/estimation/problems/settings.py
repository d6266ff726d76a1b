"""A problem's optional settings, in four groups: one for each part of estimation that reads them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import PyTree, Scalar

from hetinc.estimation.inference.two_step import FirstStageError
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import ParameterSpace

Errors = Literal["robust", "classical"]


class Sample(Protocol):
    """What estimation needs of a `Panel`."""

    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    def resample(self, seed: int, strata: str | None = None) -> "Sample": ...
    def provenance(self) -> dict[str, Any]: ...


class PlausibleRange(NamedTuple):
    """The values that some parameters can sensibly take. An estimate beyond them casts doubt on the data.

    Attributes:
        fields: the parameters' names, without any year.
        lowest, highest: the ends of the range.
        usual: a clause that says what values are usual, for the warning.
        columns: the data on which these parameters rest, for the warning.
    """

    fields: tuple[str, ...]
    lowest: float
    highest: float
    usual: str
    columns: str


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a problem was made from its samples, so that it can be made again from others."""

    build: Callable[..., Any]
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

    def on(self, panel: Sample, survey: Sample | None) -> Any:
        given = {} if survey is None else {"survey": survey}
        return self.build(panel, **{**self.sizes, **self.options, **given})


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchSettings:
    """How the objective is minimised.

    Attributes:
        warm_up: other values for some of the problem's fields, which make a cheaper or better behaved one.
            The search solves that first, and goes on from its optimum.
        coordinates: takes the final space and gives the box to search in, if not that of its bounds.
        calibrated: scalar fields that the model solves for itself and appends to its output. Each
            evaluation gets the last values as its guess, and the result reports them.
        tolerance: the gain, in units of chi-squared, below which the search stops.
        slow: whether one step takes long enough to deserve a progress bar and a checkpoint.
        kinked: whether the model is simulated or solved on a grid, so that its derivatives jump a little
            from point to point. Curvature is then measured over long steps, and never from successive ones.
        corrections: how often a step may be corrected for the curvature of the statistics, from their values
            alone. It pays where values cost far less than the Jacobian, or one heavy moment makes a valley.
        learns_curvature: whether the search adds up what its steps show of the misfit's curvature. It pays
            where the model misfits along a ridge, as that of risk aversion and patience. Any `corrections`
            then wait for a dozen steps.
        oldest_checkpoint: the oldest version of a checkpoint's record that was written for this objective.
            Of an older one, only the parameters' values are used.
    """

    warm_up: Mapping[str, Any] | None = None
    coordinates: Callable[[ParameterSpace], Coordinates] | None = None
    calibrated: tuple[str, ...] = ()
    tolerance: float = 1e-8
    slow: bool = False
    kinked: bool = False
    corrections: int = 0
    learns_curvature: bool = False
    oldest_checkpoint: int = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class InferenceSettings:
    """How the standard errors of minimum distance are computed.

    Attributes:
        errors: the user's choice. `"robust"` errors allow for misfit and for the noise of estimated weights,
            and take a Jacobian for each parameter. `"classical"` ones are the usual sandwich of GMM.
        default_errors: the model's choice, which holds unless the user makes one.
        covariance: takes the estimate and gives the covariance of the moments for inference, if that
            differs from `moments.covariance`, as it does after a first stage.
        first_stage: takes the estimate and gives a `FirstStageError`, whose covariance is then the one used.
            That error also reaches calibrated values, and any function of the parameters.
        simulation_noise: the covariance of the simulated statistics as a share of the data's.
    """

    errors: Errors | None = None
    default_errors: Errors = "robust"
    covariance: Callable[[PyTree], np.ndarray] | None = None
    first_stage: Callable[[PyTree], FirstStageError] | None = None
    simulation_noise: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Reporting:
    """What the result says beyond the estimates and their errors.

    Attributes:
        headline: the few names that answer the model's question, each with its meaning in words.
        plausible: ranges outside which an estimate earns a warning.
        assumptions: scalar fields that the model holds at an assumed value, each with a function
            from that value to other plausible ones. The fit is repeated at each, so a slow model has none.
        derived: a pure function of `(parameters, inputs)` that names further figures to report.
        review: the model's postestimation. It takes the finished `Result`, and adds its own warnings, tests,
            tables and curves.
        explain: takes `(parameters, inputs)` at which the model is not finite, and says why in sentences.
        samples: the samples as the model prepared them, by name, for their notes and warnings.
        notes, warnings: what was done in building the problem, and any reasons to doubt it.
        min_cell: the fewest households behind any cell of the data that the result shows.
        chosen: what the options whose default depends on the data came to, for the result's record.
    """

    headline: Mapping[str, str] = field(default_factory=dict)
    plausible: Sequence[PlausibleRange] = ()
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
class Resampling:
    """How the bootstrap makes the problem again from other samples.

    Attributes:
        recipe: the function, samples and options that made it. `hetinc.recipe` fills this in.
        resimulate: takes `(parameters, seed)` and gives `(panel, survey)` drawn from the model in the
            pattern of the data, for the parametric bootstrap.
        sizes: options of the recipe with which another sample gets arrays of these shapes, and so no compile.
    """

    recipe: Recipe | None = None
    resimulate: Callable[[PyTree, int], tuple[Sample, Sample | None]] | None = None
    sizes: Mapping[str, Any] = field(default_factory=dict)


GROUPS: dict[str, type] = {
    "search": SearchSettings,
    "inference": InferenceSettings,
    "reporting": Reporting,
    "resampling": Resampling,
}
GROUP_OF_SETTING = {setting.name: name for name, group in GROUPS.items() for setting in fields(group)}
