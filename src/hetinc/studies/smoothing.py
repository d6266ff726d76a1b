"""Each household's permanent and transitory parts, given its whole history."""

from typing import cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from hetinc.data.histories import Histories, Pattern, Window
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.objectives.gaussian import GaussianForm
from hetinc.estimation.objectives.whitening import whitening
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.result import Result, converged_optimum
from hetinc.runtime.programs import program


def smooth(result: Result) -> pd.DataFrame:
    """The parts of residual log income (in HSV, of the wage) and their variances, by `id` and `year`.

    Each is the best linear prediction from all that the household reports, before and after, at the
    estimate. The table is microdata, and no result holds it.

    Args:
        result: a fit with `method="likelihood"`.
    """
    problem = converged_optimum(result).problem
    if not isinstance(problem, GaussianProblem):
        raise InputError('Smoothing needs a fit of bpp, hsv or income-process with method="likelihood".')
    histories, panel = problem.histories, cast(Panel, problem.reporting.samples["panel"])
    columns: dict[str, np.ndarray] = {}
    cohort, shape = None, (len(histories.values), histories.waves)
    for pattern in histories.patterns():
        if pattern.cohort != cohort:
            cohort, window = pattern.cohort, histories.window(pattern.cohort)
            cells, parts = jax.device_get(_covariances(problem.form, result.parameters, window))
        for name, values in _predictions(histories, pattern, cells, parts).items():
            if name not in columns:
                columns[name] = np.empty(shape)
            columns[name][pattern.households] = values
    by_row = {name: values[panel.household, histories.wave] for name, values in columns.items()}
    return pd.DataFrame({"id": panel["id"], "year": panel["year"], **by_row})


@program
def _covariances(form: GaussianForm, parameters: PyTree, window: Window) -> tuple[Array, dict[str, Array]]:
    return form.covariance(parameters, window), form.parts(parameters, window)


def _predictions(
    histories: Histories, pattern: Pattern, cells: np.ndarray, parts: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    whitener, inverse = whitening(cells, pattern)
    white, predictions = histories.observed(pattern) @ inverse.T, {}
    for name, covariance in parts.items():
        level, variance = np.zeros((1, 1)), np.diag(covariance)
        if name == "permanent" and histories.differenced[0]:
            # Less the household's first value, this part is free of the unknown level.
            seen = histories.seen[pattern.households[0], 0]
            first = int(np.argmax(seen))
            level = histories.values[pattern.households, first, None]
            variance = variance - 2 * covariance[:, first] + (cells[first, first] if seen.any() else np.nan)
            covariance = covariance - cells[first]
        loadings = covariance @ whitener.T
        predictions[name] = level + white @ loadings.T
        predictions[f"{name}_variance"] = np.maximum(variance - np.sum(loadings**2, axis=1), 0.0)
    return predictions
