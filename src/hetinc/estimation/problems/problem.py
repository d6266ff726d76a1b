"""An estimation problem: everything an estimator needs, and nothing about any one model."""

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
from hetinc.estimation.disclosure.withholding import unsafe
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
    """What every estimator's problem has. A subclass, which is a dataclass, says what is matched."""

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
        raise NotImplementedError

    def fingerprint(self) -> float:
        """A sum that changes with the data as the model sees them."""
        raise NotImplementedError

    def weighted(self, weights: Weights) -> Self:
        raise InputError(f"This objective of {self.model} is no quadratic form, so it takes no weights.")

    @property
    def box(self) -> Coordinates:
        return (
            self.search.coordinates(self.space)
            if self.search.coordinates
            else Coordinates(*self.space.bounds)
        )

    @cached_property
    def on_device(self) -> tuple[list[Array | None], Hashable]:
        """The objective's arrays, moved to the device once for all steps, and the rest of it."""
        leaves, structure = jax.tree.flatten(self.objective)
        arrays = jax.device_put([leaf if eqx.is_array(leaf) else None for leaf in leaves])
        return arrays, (structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))

    def changed(self, **fields: Any) -> Self:
        """A copy with other values for some fields. A setting is named directly, as in `tolerance=1e-6`."""
        settings = {name: fields.pop(name) for name in list(fields) if name in GROUP_OF_SETTING}
        problem = replace(self, **fields)
        return replace(problem, **_regrouped(problem, settings))

    def shown(self, moments: Moments) -> Moments:
        """Its `moments` as tables and figures may show them."""
        if self.reporting.min_cell is None:
            return moments
        return moments.without(unsafe(moments, self.reporting.min_cell))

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
        if self.resampling.recipe is None:
            data, settings = self._content()
            arrays = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(data) if not callable(leaf)]
            ranges = [(p.name, p.start, p.lower, p.upper, p.fixed, p.tied) for p in self.space.parameters]
            digest = hashlib.sha256(b"".join(arrays)).hexdigest()
            return {**identity, "data": digest, "specification": [ranges, settings]}
        samples = [
            s.provenance()
            for s in (self.resampling.recipe.panel, self.resampling.recipe.survey)
            if s is not None
        ]
        return {
            **identity,
            "data": [sample["hash"] for sample in samples],
            "sample selection": [sample["steps"] for sample in samples],
            "specification": dict(self.resampling.recipe.options),
        }

    def _content(self) -> tuple[PyTree, Any]:
        """The arrays and the settings that tell one problem with no recipe from another."""
        return self.inputs, None


@dataclass(frozen=True, eq=False, init=False)
class Problem(BaseProblem):
    """Choose the free parameters of `space` so that `statistics(parameters, inputs)` is near `moments`.

    The optional settings are kept in four groups, which `settings.py` describes. Each setting can also be
    given and read by its own name: `Problem(..., tolerance=1e-6).tolerance` is `search.tolerance`. Given in
    that way, `slow=True` also makes the problem `kinked` and its default errors classical.

    Attributes:
        statistics: a pure JAX function, finite for every moment. Define it once, at module level: a new
            function compiles anew.
        inputs: a pytree with everything else that `statistics` needs, such as cells or random draws.
        weights: `"identity"`, `"diagonal"`, `"optimal"`, a vector or a matrix.
        distance: a pytree that, called on the statistics, replaces the quadratic form. It is least at the
            data's values, and `weights` is half its Hessian there.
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
        vars(self).update(_regrouped(self, settings))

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
            "tolerance": np.asarray(self.search.tolerance),
            "target": np.asarray(self.moments.values, dtype=float),
            "weights": weights,
        }
        model: Any = {
            "statistics": self.statistics,
            "distance": self.distance,
            "calibrated": self.search.calibrated,
        }
        model |= {
            "corrections": self.search.corrections,
            "kinked": self.search.kinked or self.inference.simulation_noise > 0,
        }
        model["learns_curvature"] = self.search.learns_curvature and self.distance is None
        return Distance(self.space.unpack, self.box, self.inputs, **model, **arrays)

    @property
    def robust(self) -> bool:
        return (self.inference.errors or self.inference.default_errors) == "robust"

    def fingerprint(self) -> float:
        return float(np.nansum(np.abs(self.moments.values)))

    def for_estimates(self) -> Self:
        return self.changed(errors="classical", first_stage=None)

    def weighted(self, weights: Weights) -> Self:
        return replace(self, weights=weights) if self.distance is None else super().weighted(weights)

    def _content(self) -> tuple[PyTree, Any]:
        return (self.moments.values, self.inputs), self.weights


def _regrouped(problem: BaseProblem, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a problem's groups that hold any of `settings`, with the new values in place."""
    if "slow" in settings and isinstance(problem, Problem):  # the released keyword stands for all three
        slow = settings["slow"]
        settings = {"kinked": slow, "default_errors": "classical" if slow else "robust", **settings}
    groups: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in GROUP_OF_SETTING:
            raise TypeError(f"A problem has no setting called {name!r}.")
        group = GROUP_OF_SETTING[name]
        groups[group] = replace(groups.get(group, getattr(problem, group)), **{name: value})
    return groups


def _name_settings_directly() -> None:
    """Make each setting an attribute of a problem, and list it as a keyword of `Problem` for `help`."""
    _self, *own, _settings = inspect.signature(Problem.__init__).parameters.values()
    keywords = []
    for name, group in GROUP_OF_SETTING.items():
        setattr(
            BaseProblem, name, property(attrgetter(f"{group}.{name}"), doc=f"The same as `{group}.{name}`.")
        )
        default = getattr(GROUPS[group](), name)
        keywords.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    Problem.__signature__ = inspect.Signature([*own, *keywords])  # type: ignore[attr-defined]


_name_settings_directly()
