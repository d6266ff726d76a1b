"""A problem's optional settings, in four groups: one for each part of estimation that reads them.

The models build these groups directly. A user gives each setting by name to `Problem`, whose docstring
therefore describes them all as well.

The statistics are the model's moments, and the `inputs` are all that it needs beside its parameters. The
parameters are an object with named fields. A first stage is anything that was estimated beforehand and then
taken as given, and a `FirstStageError` describes its sampling error.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import PyTree, Scalar

from hetinc.estimation.inference.two_step import FirstStageError
from hetinc.estimation.moments.reweighted import ReweightedMoments
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import ParameterSpace

Errors = Literal["robust", "classical"]


class Sample(Protocol):
    """What estimation needs of the data, which are a `Panel` or a `MomentTable`."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done in reading and preparing the sample."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Any reasons to doubt the sample."""

    def resample(self, seed: int, strata: str | None = None) -> "Sample":
        """A bootstrap sample: households drawn with replacement, within each value of the column `strata`."""

    def provenance(self) -> dict[str, Any]:
        """The sample's source, size, hash and steps of selection, for the record of a run."""


class PlausibleRange(NamedTuple):
    """The values that some parameters can sensibly take. An estimate beyond them suggests faulty data.

    Unlike a bound, it does not restrict the search: it only earns a warning.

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
    """How a problem was made from its samples, so that the bootstrap can make it again from others.

    Attributes:
        build: the function that made it, called as `build(panel, **options)`.
        panel: the main sample.
        survey: a second, independent sample, if the model takes one.
        options: the options that the user gave, apart from `survey`.
        sizes: further options, with which another sample gets arrays of the same shapes as this one, so that
            nothing is compiled again.
    """

    build: Callable[..., Any]
    panel: Sample
    survey: Sample | None
    options: Mapping[str, Any]
    sizes: Mapping[str, Any] = field(default_factory=dict)

    def every_option(self) -> dict[str, Any]:
        """The options that were given, and the defaults of the others. A second sample is not among them."""
        _panel, *options = inspect.signature(self.build).parameters.values()
        defaults = {option.name: option.default for option in options if option.default is not option.empty}
        defaults.pop("survey", None)
        return {**defaults, **self.options}

    def on(self, panel: Sample, survey: Sample | None) -> Any:
        """Build the problem again from these samples, with the same options."""
        options = {**self.sizes, **self.options}
        if survey is not None:
            options["survey"] = survey
        return self.build(panel, **options)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchSettings:
    """How the objective is minimised.

    Attributes:
        warm_up: other values for some of the problem's fields, which make a cheaper or better behaved
            problem. The search solves that one first, and goes on from its optimum.
        coordinates: takes the final `ParameterSpace`, and gives the coordinates in which to search. The
            default is the free parameters themselves, within their bounds.
        calibrated: scalar fields of the parameters that the model solves for itself, and appends to its
            statistics. Each evaluation gets a guess from the one before, and the result reports the values.
        tolerance: the search stops once a full step promises to lower the objective by less than this, in
            units of a chi-squared statistic.
        slow: whether one step takes long enough to deserve a progress bar and a checkpoint.
        kinked: whether the model is simulated or solved on a grid, so that its derivatives jump a little
            from point to point. Second derivatives are then measured over long steps, and the search makes
            no BFGS updates.
        corrections: how many times a step may be corrected for the curvature of the statistics, from their
            values alone. It pays where values cost far less than the Jacobian, or where one heavily weighted
            moment makes a narrow, curved valley.
        learns_curvature: whether the search estimates, from its own steps, the part of the Hessian that
            Gauss-Newton leaves out. It pays where the model misfits along a ridge, such as that of risk
            aversion and patience. Any `corrections` then begin only after a dozen steps.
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
        errors: the user's choice. `"classical"` errors are the usual sandwich of GMM, which takes the model
            to be true. `"robust"` ones also allow for misfit and for the sampling error of estimated weights,
            and cost one more Jacobian for each free parameter.
        default_errors: the model's choice, which holds unless the user makes one.
        covariance: takes the estimated parameters, and gives the covariance of the moments to use for
            inference. It is needed if that differs from `moments.covariance`, as it does after a first stage.
        first_stage: takes the estimated parameters, and gives a `FirstStageError`. Its covariance is then the
            one used, and its error also reaches calibrated values and any function of the parameters.
        simulation_noise: the covariance of the simulated statistics as a share of the data's, such as 1/10
            for ten simulated panels of the data's size. The covariance is multiplied by one plus this.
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
        derived: a pure function of `(parameters, inputs)` that gives further figures to report, by name.
        review: the model's postestimation. It takes the finished `Result`, and returns it with the model's
            own warnings, tests, tables and curves added.
        explain: takes `(parameters, inputs)` at which the model is not finite, and says why in sentences.
        samples: the samples as the model prepared them, by name, for their notes, warnings and provenance.
        notes: what was done in building the problem.
        warnings: any reasons for doubt that were found in building it.
        min_cell: the fewest households behind any cell of the data that the result shows.
        chosen: the values taken by options whose default depends on the data, for the record of the run.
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
        resimulate: takes `(parameters, seed)`, and gives `(panel, survey)` drawn from the model with the
            data's pattern of missing values, for the parametric bootstrap.
        sizes: options of the recipe with which another sample gets arrays of the same shapes as this one, so
            that nothing is compiled again.
        shortcuts: further options of the recipe, which spare it work that a replication does not need.
        reweighted: sets up the data moments as a pure function of how often each household is drawn, with
            which the bootstrap need not copy rows. It returns None if the samples do not allow that.
    """

    recipe: Recipe | None = None
    resimulate: Callable[[PyTree, int], tuple[Sample, Sample | None]] | None = None
    sizes: Mapping[str, Any] = field(default_factory=dict)
    shortcuts: Mapping[str, Any] = field(default_factory=dict)
    reweighted: Callable[[], ReweightedMoments | None] | None = None


# The field of a problem that holds each group, and the group that holds each setting.
GROUPS: dict[str, type] = {
    "search": SearchSettings,
    "inference": InferenceSettings,
    "reporting": Reporting,
    "resampling": Resampling,
}
GROUP_OF_SETTING = {setting.name: name for name, group in GROUPS.items() for setting in fields(group)}
