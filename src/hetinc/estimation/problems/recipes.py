"""Recipes: functions that build an estimation problem from a panel.

Each model's `problem` is a recipe. The decorator here gives them all the same options for fixing, tying and
bounding parameters. It also records in the problem how it was built, so that the bootstrap can build it again
from another sample.
"""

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
from hetinc.options import check_options, docstring_with_options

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
    """Declare the options that every recipe takes. This is never called: `recipe` reads its signature.

    A parameter that varies by year has names such as `v_omega[1985]`. The bare name stands for all of them.

    Args:
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
        weights: the weighting matrix of the moments: `"identity"`, `"diagonal"` (one over each moment's
            variance), `"optimal"` (the inverse of their covariance), or your own vector or matrix.
        errors: `"robust"` standard errors allow for a misspecified model and for estimated weights, and are
            the default unless the model is simulated. `"classical"` ones are the usual sandwich of GMM.
        seed: the seed of any random draws that the model simulates with.
    """


def recipe(build: Callable[..., P]) -> Callable[..., P]:
    """Decorate a function that builds a `Problem` from a panel, so that it works like a built-in model's.

    The problem then remembers its function, samples and options, so `hetinc.bootstrap` can build it again
    from each resampled panel.

    The decorated function also takes the options `fix`, `free`, `tie`, `bounds`, `start`, `weights`, `errors`
    and `seed`, as every model's `fit` does. Those that `build` itself names are passed on to it. Once the
    problem is built, its parameters are bounded, freed, tied, fixed and given their starts, in that order. An
    option that is None counts as not given.

    Args:
        build: a function of a panel, and of any options of its own, that returns a problem. An option called
            `survey` is a second sample. If the first argument is annotated as `Panel`, a `MomentTable` is
            refused in its place.

    Returns:
        A function `(panel, **options)` that checks the options, and returns the problem.

    Example:
        >>> @hetinc.recipe
        ... def mean_wage(panel):
        ...     moments = hetinc.cell_moments(
        ...         {"w": panel["log_wage"]},
        ...         [("w",)],
        ...         cells=pd.DataFrame(index=[0]),
        ...         cell=np.zeros(len(panel), int),
        ...         household=panel.household,
        ...         weight=panel.weight,
        ...     )
        ...     space = hetinc.ParameterSpace([hetinc.Parameter("mean", 0.0)])
        ...     return hetinc.Problem(lambda p, inputs: p["mean"] * np.ones(1), space, moments)
        >>> mean_wage(hetinc.hsv.simulate_panel(households=200), start={"mean": 0.5}).space.start
        array([0.5])
    """
    own = inspect.signature(build).parameters
    shared = inspect.signature(shared_options).parameters
    # An option that starts with an underscore is for the bootstrap alone: see `Resampling.shortcuts`.
    private = [name for name in list(own)[1:] if name.startswith("_")]
    public = [option for name, option in own.items() if name not in private]
    signature = inspect.signature(build).replace(
        parameters=[*public, *(option for name, option in shared.items() if name not in own)]
    )

    # A model that can fit moments alone says so by its annotation, `Panel | MomentTable`.
    needs_households = next(iter(own.values())).annotation in (Panel, "Panel", "hetinc.Panel")

    @functools.wraps(build)
    def problem(panel: Any, **options: Any) -> P:
        options = {name: value for name, value in options.items() if value is not None}
        shortcuts = {name: options.pop(name) for name in private if name in options}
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
        built = build(panel, **{name: value for name, value in options.items() if name in own}, **shortcuts)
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

    problem.__doc__ = docstring_with_options(build, shared_options)
    problem.__signature__ = signature  # type: ignore[attr-defined]
    return problem
