"""Recipes: functions from a panel to a problem, which all take the same further options."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.tables import NO_HOUSEHOLDS, MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.problems.settings import Errors, Recipe
from hetinc.options import check_options, with_options

P = TypeVar("P", bound=BaseProblem)


def shared_options(
    *,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    seed: int = 0,
) -> None:
    """The options that every recipe takes. A bare name such as `v_omega` stands for all of its years.

    Args:
        fix: parameters and the values to hold them at.
        free: parameters that the model holds, to be estimated.
        tie: parameters and the others that they must equal.
        bounds: parameters and their `(lower, upper)` limits.
        start: parameters and their starting values.
        weights: of the moments: `"identity"`, `"diagonal"`, `"optimal"`, or your own vector or matrix.
        errors: `"robust"` to misfit, which is the default unless the model is simulated, or `"classical"`.
        seed: for any simulation.
    """


def recipe(build: Callable[..., P]) -> Callable[..., P]:
    """Decorate a function from a panel to a `Problem`, so that the bootstrap can call it again.

    The decorated function also takes `fix`, `free`, `tie`, `bounds`, `start`, `weights`, `errors` and `seed`,
    and passes on those that `build` itself names.
    """
    own = inspect.signature(build).parameters
    shared = inspect.signature(shared_options).parameters
    signature = inspect.signature(build).replace(
        parameters=[*own.values(), *(option for name, option in shared.items() if name not in own)]
    )

    # A model that can fit moments alone says so by its annotation, `Panel | MomentTable`.
    needs_households = next(iter(own.values())).annotation in (Panel, "Panel", "hetinc.Panel")

    @functools.wraps(build)
    def problem(panel: Any, **options: Any) -> P:
        options = {name: value for name, value in options.items() if value is not None}
        for name in options:
            require_known("option", name, list(signature.parameters)[1:])
        samples = {"panel": panel} | ({"survey": options["survey"]} if "survey" in options else {})
        for name, sample in samples.items():
            if not hasattr(sample, "provenance"):
                raise InputError(f"The {name} must be a hetinc.Panel, not a {type(sample).__name__}.")
        if isinstance(panel, MomentTable) and needs_households:
            raise InputError(f"This model {NO_HOUSEHOLDS}")
        if isinstance(options.get("survey"), MomentTable):
            raise InputError(f"The survey {NO_HOUSEHOLDS}")
        check_options(signature, options)
        built = build(panel, **{name: value for name, value in options.items() if name in own})
        if "weights" in options and "weights" not in own:
            built = built.weighted(options["weights"])
        if "errors" in options:
            if not isinstance(built, Problem):
                raise InputError("The option errors is for moments: a likelihood's are always robust.")
            built = built.changed(errors=options["errors"])
        space = built.space.bound(options.get("bounds", {})).release(options.get("free", ()))
        space = space.tie(options.get("tie", {})).fix(options.get("fix", {}))
        survey = options.pop("survey", None)
        return built.changed(
            space=space.starting_at(options.get("start", {})),
            samples=built.reporting.samples or samples,
            recipe=Recipe(problem, panel, survey, options, built.resampling.sizes),
        )

    problem.__doc__ = with_options(build, shared_options)
    problem.__signature__ = signature  # type: ignore[attr-defined]
    return problem
