"""Estimates of each household's permanent and transitory income, given its whole history.

They are those of a Kalman smoother. They are computed here by one linear projection for each pattern of
observed years, from the covariance matrices that the Gaussian likelihood also uses.

A cell is one variable in one wave. A pattern is the households of one cohort that have values in the same
cells. A variable is `differenced` if its starting level is unknown, and then only its changes count as
observations. A model's `GaussianForm` gives the covariances that its parameters imply, for the years in a
cohort's `Window`.
"""

from typing import cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from hetinc.data.histories import Histories, Pattern, Window
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.objectives.gaussian import GaussianForm
from hetinc.estimation.objectives.whitening import whitening
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.result import Result, converged_optimum
from hetinc.runtime.programs import program


def smooth(result: Result) -> pd.DataFrame:
    """Split each household's residual log income into its permanent and transitory components.

    Let x be a component in some year, and y everything that the household reports, before and after that
    year. The estimate of x is its best linear predictor, at the estimated parameters::

        prediction = Cov(x, y) Var(y)^-1 y
        variance   = Var(x) - Cov(x, y) Var(y)^-1 Cov(y, x)

    If shocks are normal, these are the mean and the variance of x given y. The variance leaves out the
    sampling error of the parameters. For HSV the components are those of the log wage.

    Args:
        result: a converged fit of `bpp`, `hsv` or `income_process` with `method="likelihood"`. It must be
            fresh from the fit, since a loaded result holds no data.

    Returns:
        A row for each row of the fitted panel, with `id`, `year`, `permanent`, `permanent_variance`,
        `transitory` and `transitory_variance`. HSV adds `uninsurable` and `uninsurable_variance`. The table
        describes single households, so no result holds it and nothing saves it.

    Raises:
        InputError: if the result is of another model or method, did not converge, or was loaded.
    """
    problem = converged_optimum(result).problem
    if not isinstance(problem, GaussianProblem):
        raise InputError('Smoothing needs a fit of bpp, hsv or income-process with method="likelihood".')
    histories = problem.histories
    panel = cast(Panel, problem.reporting.samples["panel"])

    by_household: dict[str, Float[np.ndarray, "households waves"]] = {}
    cohort = None
    for pattern in histories.patterns():
        if pattern.cohort != cohort:  # the patterns of one cohort share their covariances
            cohort = pattern.cohort
            covariances = _covariances(problem.form, result.parameters, histories.window(cohort))
            cell_covariance, component_covariances = jax.device_get(covariances)
        predictions = _predictions(histories, pattern, cell_covariance, component_covariances)
        for name, values in predictions.items():
            if name not in by_household:
                by_household[name] = np.empty((len(histories.values), histories.waves))
            by_household[name][pattern.households] = values

    by_row = {name: values[panel.household, histories.wave] for name, values in by_household.items()}
    return pd.DataFrame({"id": panel["id"], "year": panel["year"], **by_row})


@program
def _covariances(
    form: GaussianForm, parameters: PyTree, window: Window
) -> tuple[Float[Array, "cells cells"], dict[str, Float[Array, "waves cells"]]]:
    """One cohort's covariance matrix of the cells, and the covariance of each component with the cells.

    The waves of the variable that is being split come first.
    """
    return form.covariance(parameters, window), form.parts(parameters, window)


def _predictions(
    histories: Histories,
    pattern: Pattern,
    cell_covariance: Float[np.ndarray, "cells cells"],
    component_covariances: dict[str, Float[np.ndarray, "waves cells"]],
) -> dict[str, np.ndarray]:
    """Predict each component for the households that share one pattern of observed cells.

    With Var(y) = L L', the standardised observations z = L^-1 y are uncorrelated and have unit variance. So
    with B = Cov(x, z), the prediction of x is B z, and its error has the variance Var(x) - diag(B B').

    Returns:
        Under each component's name, its predictions by household and wave. Under `NAME_variance`, the
        variance of their errors by wave, which is the same for all these households.
    """
    # With A the matrix that picks and differences the cells to give y, these are L^-1 A and L^-1.
    standardise_cells, standardise_observations = whitening(cell_covariance, pattern)
    standardised = histories.observed(pattern) @ standardise_observations.T

    predictions = {}
    for name, covariance in component_covariances.items():
        # A component is uncorrelated with the rest of its variable, so this covariance is its variance.
        variance = np.diag(covariance)
        level = np.zeros((1, 1))
        if name == "permanent" and histories.differenced[0]:
            # The model says nothing about the household's level. So predict the permanent component less
            # the household's first observed value, from which the level drops out, and add that value back.
            seen = histories.seen[pattern.households[0], 0]
            first = int(np.argmax(seen))
            level = histories.values[pattern.households, first, None]
            variance_of_first = cell_covariance[first, first] if seen.any() else np.nan
            variance = variance - 2 * covariance[:, first] + variance_of_first
            covariance = covariance - cell_covariance[first]
        coefficients = covariance @ standardise_cells.T
        predictions[name] = level + standardised @ coefficients.T
        predictions[f"{name}_variance"] = np.maximum(variance - np.sum(coefficients**2, axis=1), 0.0)
    return predictions
