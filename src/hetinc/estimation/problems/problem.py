"""An estimation problem: everything that an estimator needs, and nothing about any one model.

`BaseProblem` is what the search and the studies, such as the bootstrap, rely on. `Problem` is its subclass
for GMM (minimum distance); the one for likelihoods is `BaseLikelihood`, in `inference/likelihood.py`. A
problem's optional settings, which `Problem` describes, are kept in groups such as `search` and `reporting`.
"""

import hashlib
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.disclosure.withholding import unsafe_moments
from hetinc.estimation.moments.cells import MIN_COUNT, Moments
from hetinc.estimation.objectives.objective import Coordinates, Distance, Objective, Statistics
from hetinc.estimation.objectives.weights import Weights, weight_matrix
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.settings import (
    GROUP_OF_SETTING,
    GROUPS,
    InferenceSettings,
    Reporting,
    Resampling,
    SearchSettings,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseProblem:
    """What every estimator's problem has. A subclass, which is a dataclass, adds the data and the objective.

    Attributes:
        model: the model's name, for results and messages.
        search: how the objective is minimised.
        reporting: what the result says beyond the estimates and their errors.
        resampling: how the bootstrap makes the problem again from other samples.
    """

    model: str = "custom"
    search: SearchSettings = field(default_factory=SearchSettings)
    reporting: Reporting = field(default_factory=Reporting)
    resampling: Resampling = field(default_factory=Resampling)

    if TYPE_CHECKING:  # each subclass has these fields, in an order of its own

        @property
        def space(self) -> ParameterSpace: ...
        @property
        def inputs(self) -> PyTree: ...

    @cached_property
    def objective(self) -> Objective:
        """The function of the free parameters that the search minimises."""
        raise NotImplementedError

    def fingerprint(self) -> float:
        """Sum the data as the model sees them, so that a checkpoint can tell when they have changed."""
        raise NotImplementedError

    def moment_count(self) -> int:
        """Count the moments that a result reports when none is withheld."""
        return 0

    def resolved_options(self) -> dict[str, Any]:
        """Give the values in force for options that the user may leave open, for the record of the run."""
        return {**self.reporting.chosen, "min_cell": self.reporting.min_cell}

    def weighted(self, weights: Weights) -> Self:
        """Copy the problem with other weights. Only an objective that is a quadratic form takes any."""
        raise InputError(f"This objective of {self.model} is no quadratic form, so it takes no weights.")

    @property
    def box(self) -> Coordinates:
        """The coordinates in which the search moves, with their `lower` and `upper` bounds.

        They are the free parameters themselves, unless the setting `coordinates` gives others.
        """
        if self.search.coordinates:
            return self.search.coordinates(self.space)
        return Coordinates(*self.space.bounds)

    @cached_property
    def on_device(self) -> tuple[list[Array | None], Hashable]:
        """The objective in two parts, for the search: its arrays, and everything else.

        The arrays are moved to the device once, and serve every step. Each part lists all the objective's
        leaves with None in place of the other part's, and the second comes with the structure of the tree.
        """
        leaves, structure = jax.tree.flatten(self.objective)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        other_leaves = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return jax.device_put(arrays), (structure, other_leaves)

    def changed(self, **fields: Any) -> Self:
        """Copy the problem, with other values for some of its fields or settings.

        Args:
            fields: the new values by name, such as `space=...`, `weights="identity"` or `tolerance=1e-6`.

        Returns:
            The new problem. This one stays as it is.
        """
        settings = {name: value for name, value in fields.items() if name in GROUP_OF_SETTING}
        own_fields = {name: value for name, value in fields.items() if name not in GROUP_OF_SETTING}
        problem = replace(self, **own_fields)
        return replace(problem, **_groups_with(problem, settings))

    def shown(self, moments: Moments) -> Moments:
        """Leave out the moments that tables and figures may not show under the setting `min_cell`.

        Args:
            moments: the data's moments.

        Returns:
            The same moments, with NaN for each that rests on fewer than `min_cell` households or that one or
            two households dominate. Without `min_cell`, nothing is left out.
        """
        if self.reporting.min_cell is None:
            return moments
        return moments.without(unsafe_moments(moments, self.reporting.min_cell))

    def for_estimates(self) -> Self:
        """Copy the problem with the cheapest standard errors, for a caller that uses only the estimates."""
        return self

    def bare(self) -> Self:
        """Copy the problem without its samples, so that it is small enough to send to another process.

        The copy has the same objective. It cannot be bootstrapped, and has no postestimation of its own.
        """
        return self.changed(
            samples={}, recipe=None, resimulate=None, reweighted=None, review=None, assumptions={}
        )

    def identity(self) -> dict[str, Any]:
        """Describe the problem, so that a checkpoint is resumed only by the problem that wrote it.

        Returns:
            A dict with the model's name, the `fingerprint` to eight digits (which leaves room for another
            machine's rounding), hashes of the data, and the specification.
        """
        # A step or an option that is a function is recorded by name alone, so its effect is checked too.
        identity = {"model": self.model, "moments": f"{self.fingerprint():.7e}"}
        recipe = self.resampling.recipe
        if recipe is None:
            data, weights = self._data_and_weights()
            arrays = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(data) if not callable(leaf)]
            digest = hashlib.sha256(b"".join(arrays)).hexdigest()
            parameters = [(p.name, p.start, p.lower, p.upper, p.fixed, p.tied) for p in self.space.parameters]
            return {**identity, "data": digest, "specification": [parameters, weights]}

        samples = [sample.provenance() for sample in (recipe.panel, recipe.survey) if sample is not None]
        return {
            **identity,
            "data": [sample["hash"] for sample in samples],
            "sample selection": [sample["steps"] for sample in samples],
            "specification": dict(recipe.options),
        }

    def _data_and_weights(self) -> tuple[PyTree, Weights | None]:
        """What `identity` uses if there is no recipe: the arrays to hash, and any weights to record."""
        return self.inputs, None


@dataclass(frozen=True, eq=False, init=False)
class Problem(BaseProblem):
    """A GMM (minimum-distance) problem: choose parameters that bring a model's moments near the data's.

    `hetinc.estimate` solves it. With x for the free parameters, m(x) for the model's moments, d for the
    data's and W for the weighting matrix, it minimises within the parameters' bounds::

        Q(x) = (d - m(x))' W (d - m(x))

    Only the first three arguments are required. The keyword arguments are optional settings. Each can be
    read back by its name, as in `problem.tolerance`, and `changed` gives a copy with other values.

    Args:
        statistics: the model, as a pure JAX function `statistics(parameters, inputs)` that returns a vector
            with a finite value for every moment. Define it once, at module level, since each new function is
            compiled anew.
        space: the `ParameterSpace`, which has the parameters' names, starting values and bounds.
        moments: the data's `Moments`, with their sampling covariance.
        inputs: a pytree with everything else that `statistics` needs, such as years or random draws.
        weights: `"diagonal"` (the default) for the inverse of each moment's variance, `"identity"`,
            `"optimal"` for the inverse of the moments' covariance, or your own vector or matrix.
        distance: a callable pytree that takes the model's moments and replaces the quadratic form Q. It must
            be least at the data's values, and `weights` must be half its Hessian there.
        model: a name for the model, which results and messages show.
        search, inference, reporting, resampling: the groups in which the settings below are kept. Leave
            them out, and give the settings by name.

    Keyword Args:
        tolerance: the search stops once a full step promises to lower the objective by less than this, in
            units of a chi-squared statistic. The estimate is then within about `sqrt(tolerance)` standard
            errors of the minimum. The default is 1e-8; a simulated model needs a far larger one.
        slow: true if a step takes long. The search then shows a progress bar, and can use a checkpoint. It
            also sets `kinked=True` and `default_errors="classical"`, unless you give those as well.
        kinked: true if the model is simulated or solved on a grid, so that its derivatives jump a little
            from point to point. Second derivatives are then measured over long steps, and the search makes
            no BFGS updates.
        warm_up: a dict of other values for some arguments or settings, such as `inputs` with fewer draws.
            The search first takes up to 20 steps on that cheaper problem, and goes on from there.
        corrections: how many times a Gauss-Newton step may be corrected for the curvature of the moments,
            from their values alone. The default is 0. It pays where values cost far less than the Jacobian,
            or where one heavily weighted moment makes a narrow, curved valley.
        learns_curvature: true to estimate, from the search's own steps, the part of the Hessian that
            Gauss-Newton leaves out. It pays where the model misfits along a ridge of the objective. Any
            `corrections` then begin only after a dozen steps.
        calibrated: the names of scalar fields of the parameters that `statistics` solves for itself, and
            returns after the moments. Each call finds a guess in those fields, and the result reports them.
        coordinates: a function from the `ParameterSpace` to other coordinates in which to search, for an
            admissible set that is a box only after a change of variables. The built-in models use it.
        oldest_checkpoint: the oldest version of a checkpoint's record that suits this objective. Of an older
            record, only the parameters' values are used. The built-in models use it.
        errors: `"classical"` for the usual sandwich of GMM, which takes the model to be true. `"robust"`
            also allows for misfit and for the sampling error of estimated weights, at the cost of one more
            Jacobian for each free parameter.
        default_errors: the kind of standard errors to use if `errors` is not given. It is `"robust"`.
        simulation_noise: the covariance of simulated moments as a share of the data's, such as 0.1 for ten
            simulated panels of the data's size. The moments' covariance is multiplied by one plus this.
        covariance: a function from the estimated parameters to the covariance of `d - m(x)`. Standard errors
            and tests then use that in place of `moments.covariance`, for instance after a first stage.
        first_stage: a function from the estimated parameters to the sampling error of a first stage, which
            then also reaches calibrated values and `Result.delta`. It overrides `covariance`.
            `hetinc.Model` fills it in.
        headline: a dict from the few names that answer the model's question to their meanings in words. A
            summary shows these first.
        derived: a pure JAX function `derived(parameters, inputs)` that returns a dict of further scalars.
            They are reported like parameters, with standard errors by the delta method.
        assumptions: a dict from the name of a scalar that the model holds fixed to a function, which takes
            its assumed value and returns other plausible ones. The fit is repeated at each, and a note says
            if a headline figure moves by more than its standard error.
        plausible: ranges outside which an estimate earns a warning. Each is a named tuple of `fields` (the
            names), `lowest`, `highest`, `usual` (a clause on usual values) and `columns` (the data to check).
        review: the model's own postestimation, as a function from the finished `Result` to another. It adds
            warnings, tests, tables and curves with `Result.adding`.
        explain: a function `explain(parameters, inputs)` that is called if the model is not finite at the
            starting values. It returns sentences that say why, for the error's message.
        notes, warnings: sentences, or `Message` objects, that the result will carry among its own.
        min_cell: the fewest households behind any cell of the data that the result shows.
        samples: a dict of the panels behind the moments, by name. The result carries their notes, warnings
            and provenance. `hetinc.recipe` fills it in.
        chosen: a dict of the values taken by options whose default depends on the data, for `Result.run`.
        recipe: the function, samples and options that made the problem, so that `hetinc.bootstrap` can make
            it again. `hetinc.recipe` fills it in.
        resimulate: a function `resimulate(parameters, seed)` for the parametric bootstrap. It returns a
            panel drawn from the model with the data's pattern of missing values, and a second sample or None.
        sizes: a dict of further options for the recipe, with which a bootstrap sample gets arrays of the
            same shapes as this problem's, so that nothing is compiled again.
        shortcuts: a dict of further options for the recipe, which spare it work that a bootstrap replication
            does not need, such as that for figures and standard errors. The built-in models use it.
        reweighted: a function with no arguments that sets up the data moments as a pure function of how often
            each household is drawn, so that the bootstrap need not copy rows. The built-in models use it.

    Example:
        >>> import numpy as np
        >>> import pandas as pd
        >>> def variance(p, years):
        ...     return p["level"] + p["trend"] * years
        >>> years = np.arange(4.0)
        >>> labels = pd.DataFrame({"moment": "variance", "year": years})
        >>> moments = hetinc.Moments(labels, np.array([0.10, 0.12, 0.14, 0.16]), 1e-4 * np.eye(4))
        >>> space = hetinc.ParameterSpace([hetinc.Parameter("level", 0.2), hetinc.Parameter("trend", 0.0)])
        >>> problem = hetinc.Problem(variance, space, moments, years, errors="classical")
        >>> round(hetinc.estimate(problem).estimates["trend"], 3)
        0.02
    """

    statistics: Statistics
    space: ParameterSpace
    moments: Moments
    inputs: PyTree
    weights: Weights
    distance: Callable[[Array], Scalar] | None
    inference: InferenceSettings

    def __init__(
        self,
        statistics: Statistics,
        space: ParameterSpace,
        moments: Moments,
        inputs: PyTree = None,
        *,
        weights: Weights = "diagonal",
        distance: Callable[[Array], Scalar] | None = None,
        model: str = "custom",
        search: SearchSettings | None = None,
        inference: InferenceSettings | None = None,
        reporting: Reporting | None = None,
        resampling: Resampling | None = None,
        **settings: Any,
    ) -> None:
        vars(self).update(  # a frozen class refuses plain assignment
            statistics=statistics,
            space=space,
            moments=moments,
            inputs=inputs,
            weights=weights,
            distance=distance,
            model=model,
            search=search or SearchSettings(),
            inference=inference or InferenceSettings(),
            reporting=reporting or Reporting(),
            resampling=resampling or Resampling(),
        )
        vars(self).update(_groups_with(self, settings))

    @cached_property
    def objective(self) -> Distance:
        """The criterion Q as a function of a vector of the free parameters, ready for `jit` and `grad`.

        The vector is in the coordinates of `box`. Raises `InputError` if no moment can be used, the moments
        have no sampling variance, or the weights do not exist.
        """
        used = self.moments.used
        if not used.any():
            raise InputError(f"No moment has the {MIN_COUNT} observations it needs: the sample is too small.")
        weights = weight_matrix(self.weights, self.moments)

        # With S for the moments' covariance, sampling error alone gives Q an expected value of trace(W S).
        covariance = np.nan_to_num(self.moments.covariance)
        expected_value = np.sum(weights * (np.diag(covariance) if weights.ndim == 1 else covariance))
        if not expected_value > 0:
            raise InputError("The moments do not vary across households. Check that no column is constant.")

        # Numbers go in as arrays, because a Python float would be compiled in as a constant.
        return Distance(
            unpack=self.space.unpack,
            box=self.box,
            inputs=self.inputs,
            unit=np.asarray(expected_value / used.sum()),
            tolerance=np.asarray(self.search.tolerance),
            kinked=self.search.kinked or self.inference.simulation_noise > 0,
            statistics=self.statistics,
            distance=self.distance,
            calibrated=self.search.calibrated,
            target=np.asarray(self.moments.values, dtype=float),
            weights=weights,
            corrections=self.search.corrections,
            learns_curvature=self.search.learns_curvature and self.distance is None,
        )

    @property
    def robust(self) -> bool:
        """Whether the standard errors are robust to misfit, by `errors` or else by `default_errors`."""
        return (self.inference.errors or self.inference.default_errors) == "robust"

    def fingerprint(self) -> float:
        """Sum the absolute values of the data's moments, so that a checkpoint can tell when they change."""
        return float(np.nansum(np.abs(self.moments.values)))

    def moment_count(self) -> int:
        """Count the moments that the fit matches, which are those whose value in the data is not NaN."""
        return int(self.moments.used.sum())

    def resolved_options(self) -> dict[str, Any]:
        """Give the values in force for options that the user may leave open, for `Result.run`.

        Returns:
            The setting `chosen`, with `min_cell`, `errors` and, if they are given by name, the `weights`.
        """
        options = super().resolved_options()
        options["errors"] = "robust" if self.robust else "classical"
        if isinstance(self.weights, str):
            options.setdefault("weights", self.weights)
        return options

    def for_estimates(self) -> Self:
        """Copy the problem with the cheapest standard errors, for a caller that uses only the estimates.

        Those errors are classical, and leave out the setting `first_stage`. The objective is the same.
        """
        return self.changed(errors="classical", first_stage=None)

    def weighted(self, weights: Weights) -> Self:
        """Copy the problem with another weighting matrix.

        Args:
            weights: `"identity"`, `"diagonal"`, `"optimal"`, or your own vector or matrix.

        Raises:
            InputError: if the problem has a `distance` of its own, which takes no weights.
        """
        if self.distance is not None:
            return super().weighted(weights)
        return replace(self, weights=weights)

    def _data_and_weights(self) -> tuple[PyTree, Weights | None]:
        return (self.moments.values, self.inputs), self.weights


def _groups_with(problem: BaseProblem, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a problem's groups that hold any of `settings`, by field, with the new values in place."""
    if "slow" in settings and isinstance(problem, Problem):  # given by name, `slow` sets two more defaults
        slow = settings["slow"]
        settings = {"kinked": slow, "default_errors": "classical" if slow else "robust", **settings}
    groups: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in GROUP_OF_SETTING:
            raise TypeError(f"A problem has no setting called {name!r}.")
        group_name = GROUP_OF_SETTING[name]
        group = groups.get(group_name, getattr(problem, group_name))
        groups[group_name] = replace(group, **{name: value})
    return groups


def _expose_settings_by_name() -> None:
    """Make each setting an attribute of a problem, and list it as a keyword of `Problem` for `help`."""
    _self, *own_arguments, _settings = inspect.signature(Problem.__init__).parameters.values()
    keywords = []
    for name, group in GROUP_OF_SETTING.items():
        doc = f"The setting `{name}`, which is kept as `{group}.{name}`."
        setattr(BaseProblem, name, property(attrgetter(f"{group}.{name}"), doc=doc))
        default = getattr(GROUPS[group](), name)
        keywords.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    Problem.__signature__ = inspect.Signature([*own_arguments, *keywords])  # type: ignore[attr-defined]


_expose_settings_by_name()
