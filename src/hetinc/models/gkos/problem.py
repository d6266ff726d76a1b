"""Join the data moments of `data` and the model's moments of `model` in a GMM estimation problem.

`rho` is the persistence of the AR(1) component z, and `sd_z0` its initial standard deviation. Its shock eta
and the transitory shock eps are each a mixture of two normals, numbered 1 and 2, the first of which has the
probability `p_z` or `p_eps`. Alpha and beta are a person's own level and growth rate, and `g0` to `g2` give
the quadratic age profile. `nu_a` to `nu_d` set the log odds of a nonemployment spell, and `lam` the rate at
which it ends.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.special

from hetinc.data.design_matrix import least_squares
from hetinc.data.panel import Panel
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import weight_matrix
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import InferenceSettings, Reporting, Resampling, SearchSettings
from hetinc.messages import Count, Message
from hetinc.models.gkos.data import EarningsSample, earnings_sample
from hetinc.models.gkos.expectations import MAX_LAM
from hetinc.models.gkos.model import POINTS, moments
from hetinc.models.gkos.moment_set import LOWEST_FREQUENCY, MomentSet
from hetinc.models.gkos.postestimation import add_postestimation
from hetinc.models.gkos.presets import BENCHMARK, VALUES_IF_ABSENT, printed_estimates
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE, Parameters
from hetinc.models.gkos.synthetic import resimulate
from hetinc.numerics.sizes import require_size

_VARIABLES = ("earnings", "income", "wage")  # in order of preference
_NONEMPLOYMENT = ("nu_a", "nu_b", "nu_c", "nu_d", "lam")
_MIN_HOUSEHOLDS_WITH_ZEROS = 50  # for nonemployment to be estimated
_MIN_HOUSEHOLDS_PER_MOMENT = 30
_WEIGHT_OF_VARIANCES = 10.0  # see `_weights`
_HEADLINE = {
    "rho": "the share of a persistent shock that is left a year later",
    "p_z": "the yearly probability of a large persistent shock",
    "mu_eta1": "its mean",
    "sd_eta1": "its standard deviation",
    "nu_c": "how the log odds of nonemployment move with persistent earnings",
}


class _Range(NamedTuple):
    """A parameter's starting value and bounds, and the standard error above which it is marked as weak."""

    start: float
    lower: float
    upper: float
    weak_above: float


# The starting values of g0, g1, g2 and nu_a are replaced by ones from the data.
_RANGES = {
    "rho": _Range(0.93, 0.0, 1.05, 0.05),
    "p_z": _Range(0.25, 0.005, 0.95, 0.1),
    "mu_eta1": _Range(-0.15, -2.0, 2.0, 0.1),
    "sd_eta1": _Range(0.3, 0.005, 3.0, 0.1),
    "sd_eta2": _Range(0.1, 0.005, 3.0, 0.03),
    "sd_z0": _Range(0.5, 0.005, 3.0, 0.15),
    "p_eps": _Range(0.2, 0.005, 0.95, 0.1),
    "mu_eps1": _Range(0.0, -3.0, 3.0, 0.15),
    "sd_eps1": _Range(0.5, 0.005, 3.0, 0.15),
    "sd_eps2": _Range(0.08, 0.005, 3.0, 0.03),
    "sd_alpha": _Range(0.4, 0.005, 3.0, 0.15),
    "sd_beta": _Range(0.1, 0.005, 1.0, 0.05),
    "corr_alpha_beta": _Range(0.0, -1.0, 1.0, 0.25),
    "g0": _Range(0.0, -np.inf, np.inf, 0.25),
    "g1": _Range(0.0, -np.inf, np.inf, 0.25),
    "g2": _Range(0.0, -np.inf, np.inf, 0.1),
    "nu_a": _Range(0.0, -20.0, 10.0, 1.0),
    "nu_b": _Range(0.0, -10.0, 10.0, 0.5),
    "nu_c": _Range(-2.0, -15.0, 15.0, 1.5),
    "nu_d": _Range(0.0, -8.0, 8.0, 1.0),
    "lam": _Range(0.1, 0.0, MAX_LAM, 0.2),
}


@recipe
def problem(
    panel: Panel,
    *,
    preset: str = BENCHMARK,
    variable: str | None = None,
    first_stage: str | None = None,
    last_age: int = 60,
    lags: Sequence[int] | None = None,
    typical: float | None = None,
    points: int = POINTS,
) -> Problem:
    """Fit the earnings process of Guvenen, Karahan, Ozkan and Song (2021) to a panel, zeros included.

    Log earnings are the sum of an age profile, an individual level and growth rate, an AR(1) component and a
    transitory shock. Both shocks are mixtures of normals, and the risk of nonemployment depends on age and on
    the AR(1) component. `Parameters` gives the equations.

    The estimator is GMM with diagonal weights. It matches shares of years without earnings, and points of the
    empirical characteristic functions of log earnings and of their growth: means of sines and cosines, by age
    band. These are not the paper's moments. The model's side is integrated numerically, without simulation.
    Estimates are in annual units, whatever the spacing of the waves.

    Args:
        panel: `id`, `year`, `age` and real earnings, with 200 households or more in at least three waves. A
            year without work must be a zero. Nonemployment is estimated if 50 households or more have one.
        preset: the column of the paper's Table IV whose parameters are estimated; any but `model4`.
        variable: the variable to fit. The default is whichever of earnings, income and wage you named in
            reading the panel, or else the first of them that it has.
        first_stage: a regression formula whose effects are removed from log earnings, such as `"C(year)"`.
            The regression controls for age and leaves the age profile in. By default nothing is removed.
        last_age: the oldest age used. Older rows are dropped, as are those under 25.
        lags: the horizons, in years, over which growth is measured; from 2 to 12 of them. The default is 1,
            2, 3, 5, 10 and 20, each replaced if need be by the next longer lag in the panel, or its longest.
        typical: the level of earnings at which log earnings are centred before sines and cosines are taken.
            The default is the geometric mean of positive earnings.
        points: the size of the grid on which the persistent component is integrated, from 64 to 1,024.

    Returns:
        From `fit`, a `Result` with estimates, standard errors, warnings, and figures that compare the data
        with the model. From `problem`, the `Problem` that `hetinc.estimate` turns into that result.

    Raises:
        InputError: if the panel lacks a column or is too small, or an option is outside its range.
    """
    in_preset = printed_estimates(preset)
    if "pz_b" in in_preset:
        raise InputError(f"{preset} can be simulated but not fitted, since its p_z depends on age and z.")
    require_size("last_age", last_age, FIRST_AGE + 2, 80)
    require_size("points", points, 64, 1_024)
    variable = variable or default_variable(panel, _VARIABLES)
    data = earnings_sample(panel, variable, first_stage, last_age)
    lags = _checked_lags(data, lags, variable)
    if typical is None:
        typical = float(DOLLARS * np.exp(np.nanmean(data.logs)))
    if not 0 < typical < np.inf:
        raise InputError(f"Typical earnings must be a positive number, not {typical}.")
    centre = np.log(typical / DOLLARS)

    households_with_zeros = int(data.zero.any(axis=1).sum())
    preset_has_nonemployment = "nu_a" in in_preset
    fits_nonemployment = preset_has_nonemployment and households_with_zeros >= _MIN_HOUSEHOLDS_WITH_ZEROS
    data_moments, sparse_moments = _usable_moments(data.moments(lags, centre), fits_nonemployment)

    notes = _sample_notes(data, variable, sparse_moments)
    warnings = []
    if households_with_zeros and not fits_nonemployment:
        warnings.append(_ignored_zeros_warning(data, variable, preset, preset_has_nonemployment))
    if preset_has_nonemployment and not households_with_zeros:
        notes.append(
            Message(
                "gkos-no-zeros",
                "No year is without {variable}, so the process has no nonemployment.",
                variable=variable,
            )
        )
    free = [name for name in in_preset if fits_nonemployment or name not in _NONEMPLOYMENT]
    return Problem(
        moments,
        _parameter_space(data, free),
        data_moments,
        MomentSet(data.age_shares(lags), np.array(centre), lags, points),
        weights=_weights(data_moments),
        model="gkos",
        search=SearchSettings(corrections=1, tolerance=5e-7, slow=True, kinked=True),
        inference=InferenceSettings(default_errors="classical"),
        reporting=Reporting(
            headline={name: meaning for name, meaning in _HEADLINE.items() if name in free},
            review=partial(add_postestimation, data, first_stage is None),
            chosen={"variable": variable, "lags": lags, "typical": typical},
            samples={"panel": data.panel},
            notes=notes,
            warnings=warnings,
        ),
        resampling=Resampling(
            resimulate=partial(resimulate, data, variable), sizes={"lags": lags, "typical": typical}
        ),
    )


def _checked_lags(data: EarningsSample, requested: Sequence[int] | None, variable: str) -> tuple[int, ...]:
    """The requested lags in ascending order, or the default ones. Each needs a pair of positive earnings."""
    lags = data.default_lags() if requested is None else tuple(sorted({int(lag) for lag in requested}))
    require_size("The number of lags", len(lags), 2, 12)
    for lag in lags:
        require_size("A lag", lag, 1, data.ages - 1)
        if not np.isfinite(data.logs[:, lag:] + data.logs[:, :-lag]).any():
            raise InputError(f"No household has two years with {variable} that are {lag} apart.")
    return lags


def _sample_notes(data: EarningsSample, variable: str, sparse_moments: int) -> list[Message]:
    """Say which variable and ages are fitted, and how many moments had too few households."""
    notes = [
        Message(
            "gkos-sample",
            "Fitted to {variable} at ages {first_age} to {last_age}, in annual units.",
            variable=variable,
            first_age=FIRST_AGE,
            last_age=FIRST_AGE + data.ages - 1,
        )
    ]
    if sparse_moments:
        notes.append(
            Message(
                "gkos-sparse-moments",
                "Moments left out, with under {minimum} households each: {moments}.",
                minimum=_MIN_HOUSEHOLDS_PER_MOMENT,
                moments=Count(sparse_moments),
            )
        )
    return notes


def _ignored_zeros_warning(
    data: EarningsSample, variable: str, preset: str, preset_has_nonemployment: bool
) -> Message:
    """Say why the panel's years without earnings are not used."""
    rows = int(data.zero.sum())
    if preset_has_nonemployment:
        return Message(
            "gkos-too-few-zeros",
            "Years without {variable}, left out because fewer than {minimum} households have one: {rows:,}.",
            variable=variable,
            minimum=_MIN_HOUSEHOLDS_WITH_ZEROS,
            rows=Count(rows),
        )
    return Message(
        "gkos-zeros-not-in-preset",
        "Years without {variable}, left out because {preset} has none: {rows:,}.",
        variable=variable,
        preset=preset,
        rows=Count(rows),
    )


def _usable_moments(data_moments: Moments, fits_nonemployment: bool) -> tuple[Moments, int]:
    """Set aside the moments that cannot be matched.

    Moments that involve zero earnings are set aside unless nonemployment is fitted. Of the others, a moment
    is sparse, and set aside too, if it has too few households or no sampling variance.

    Returns:
        The moments with those set aside, and the number of sparse ones that have any households.
    """
    relevant = fits_nonemployment | ~data_moments.labels["zeros"].to_numpy()
    counts = np.asarray(data_moments.counts) * relevant
    kept = (counts >= _MIN_HOUSEHOLDS_PER_MOMENT) & (data_moments.std_errors > 0)
    labels = data_moments.labels.drop(columns="zeros")
    usable = replace(data_moments.without(~kept), labels=labels, counts=counts * kept)
    return usable, int(np.sum((counts > 0) & ~kept))


def _weights(data_moments: Moments) -> np.ndarray:
    """Diagonal GMM weights, raised on the cosines of the lowest frequency, which measure variances.

    A process that does not quite fit would otherwise give up those few moments for the many that measure the
    shape of small changes.
    """
    measures_variance = data_moments.labels["moment"].str.startswith(f"cos({LOWEST_FREQUENCY:g} ").to_numpy()
    return weight_matrix("diagonal", data_moments) * np.where(measures_variance, _WEIGHT_OF_VARIANCES, 1.0)


def _parameter_space(data: EarningsSample, free: list[str]) -> ParameterSpace:
    """The `free` parameters with their bounds and starting values. Other features are switched off."""
    starts = _starts_from_data(data)
    parameters = [
        Parameter(name, starts.get(name, own.start), own.lower, own.upper, weak_above=own.weak_above)
        for name, own in _RANGES.items()
        if name in free
    ]
    return ParameterSpace(parameters, Parameters(**VALUES_IF_ABSENT, ages=data.ages))


def _starts_from_data(data: EarningsSample) -> dict[str, float]:
    """Start g0, g1 and g2 at a quadratic through mean log earnings, and nu_a at the log odds of a zero."""
    weight_if_positive = np.isfinite(data.logs) * data.weight
    age_weight = weight_if_positive.sum(axis=0)
    means = np.nansum(data.logs * weight_if_positive, axis=0) / np.where(age_weight > 0, age_weight, 1.0)
    # The profile is g0 + g1 t + g2 t^2, with t = (age - 24) / 10.
    t = np.arange(1, data.ages + 1) / 10
    g0, g1, g2 = least_squares(np.vander(t, 3, increasing=True), means, age_weight).tolist()
    # Clipped, so that the log odds are finite.
    share_of_zeros = np.clip(np.average(data.zero, weights=data.weight), 1e-3, 0.9)
    return {"g0": g0, "g1": g1, "g2": g2, "nu_a": float(scipy.special.logit(share_of_zeros))}
