"""The process as an estimation problem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.special

from hetinc.data.design_matrix import least_squares
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import weight_matrix
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import InferenceSettings, Reporting, Resampling, SearchSettings
from hetinc.models.gkos.data import EarningsSample, histories
from hetinc.models.gkos.expectations import MAX_LAM
from hetinc.models.gkos.model import POINTS, moments
from hetinc.models.gkos.moment_set import SLOWEST, MomentSet
from hetinc.models.gkos.postestimation import review
from hetinc.models.gkos.presets import ABSENT, BENCHMARK, printed
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE, Parameters
from hetinc.models.gkos.synthetic import resimulate
from hetinc.models.income_process.data import default_variable
from hetinc.numerics.sizes import require_size

_VARIABLES = ("earnings", "income", "wage")
_NONEMPLOYMENT = ("nu_a", "nu_b", "nu_c", "nu_d", "lam")
_FEWEST_ZEROS = 50  # households with a year of no earnings, from which to estimate nonemployment
_FEWEST_IN_A_MOMENT = 30
_WEIGHT_OF_VARIANCES = 10.0
_HEADLINE = {
    "rho": "the share of a persistent shock that is left a year later",
    "p_z": "the yearly chance of a large persistent shock",
    "mu_eta1": "its mean",
    "sd_eta1": "its deviation",
    "nu_c": "how the log odds of nonemployment move with persistent earnings",
}
# A start, a range, and the standard error above which the estimate says little.
_RANGES = {
    "rho": (0.93, 0.0, 1.05, 0.05),
    "p_z": (0.25, 0.005, 0.95, 0.1),
    "mu_eta1": (-0.15, -2.0, 2.0, 0.1),
    "sd_eta1": (0.3, 0.005, 3.0, 0.1),
    "sd_eta2": (0.1, 0.005, 3.0, 0.03),
    "sd_z0": (0.5, 0.005, 3.0, 0.15),
    "p_eps": (0.2, 0.005, 0.95, 0.1),
    "mu_eps1": (0.0, -3.0, 3.0, 0.15),
    "sd_eps1": (0.5, 0.005, 3.0, 0.15),
    "sd_eps2": (0.08, 0.005, 3.0, 0.03),
    "sd_alpha": (0.4, 0.005, 3.0, 0.15),
    "sd_beta": (0.1, 0.005, 1.0, 0.05),
    "corr_alpha_beta": (0.0, -1.0, 1.0, 0.25),
    "g0": (0.0, -np.inf, np.inf, 0.25),
    "g1": (0.0, -np.inf, np.inf, 0.25),
    "g2": (0.0, -np.inf, np.inf, 0.1),
    "nu_a": (0.0, -20.0, 10.0, 1.0),
    "nu_b": (0.0, -10.0, 10.0, 0.5),
    "nu_c": (-2.0, -15.0, 15.0, 1.5),
    "nu_d": (0.0, -8.0, 8.0, 1.0),
    "lam": (0.1, 0.0, MAX_LAM, 0.2),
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
    """Fit Guvenen, Karahan, Ozkan and Song's process to earnings, zeros included.

    Args:
        panel: `id`, `year`, `age`, and real earnings in three waves or more.
        preset: the column of the paper's Table IV whose parameters are estimated; any but `model4`.
        variable: the default is the one that you named, or else the first of earnings, income and wage.
        first_stage: what to remove from logs, such as `"C(year)"`. The age profile stays in.
        last_age: older rows are dropped, as are those under 25.
        lags: the years between paired observations; the default is the nearest to 1, 2, 3, 5, 10 and 20.
        typical: the earnings from which the moments measure levels; the default is their geometric mean.
        points: the size of the grid on which the persistent part is integrated.
    """
    column = printed(preset)
    if "pz_b" in column:
        raise InputError(f"{preset} can be simulated but not fitted, since its p_z moves with age and z.")
    require_size("last_age", last_age, FIRST_AGE + 2, 80)
    require_size("points", points, 64, 1_024)
    name = variable or default_variable(panel, _VARIABLES)
    data = histories(panel, name, first_stage, last_age)
    lags = data.usable_lags() if lags is None else tuple(sorted({int(lag) for lag in lags}))
    require_size("The number of lags", len(lags), 2, 12)
    for lag in lags:
        require_size("A lag", lag, 1, data.ages - 1)
        if not np.isfinite(data.logs[:, lag:] + data.logs[:, :-lag]).any():
            raise InputError(f"No household has two years with {name} that are {lag} apart.")
    typical = float(DOLLARS * np.exp(np.nanmean(data.logs))) if typical is None else typical
    if not 0 < typical < np.inf:
        raise InputError(f"Typical earnings must be a positive number, not {typical}.")
    centre = np.log(typical / DOLLARS)

    with_zeros = int(data.zero.any(axis=1).sum())
    spells = "nu_a" in column and with_zeros >= _FEWEST_ZEROS
    measured, thin = _usable(data.moments(lags, centre), spells)

    notes = [f"Fitted to {name} at ages {FIRST_AGE} to {FIRST_AGE + data.ages - 1}, in annual units."]
    notes += [f"Moments left out, with under {_FEWEST_IN_A_MOMENT} households each: {thin}."] * bool(thin)
    warnings = []
    if not spells and with_zeros:
        reason = (
            f"fewer than {_FEWEST_ZEROS} households have one" if "nu_a" in column else f"{preset} has none"
        )
        warnings.append(f"Years without {name}, left out because {reason}: {data.zero.sum():,}.")
    elif not spells and "nu_a" in column:
        notes.append(f"No year is without {name}, so the process has no nonemployment.")
    free = [name for name in column if spells or name not in _NONEMPLOYMENT]
    return Problem(
        moments,
        _space(data, free),
        measured,
        MomentSet(data.shares(lags), np.array(centre), lags, points),
        weights=_weights(measured),
        model="gkos",
        search=SearchSettings(corrections=1, tolerance=5e-7, slow=True, kinked=True),
        inference=InferenceSettings(default_errors="classical"),
        reporting=Reporting(
            headline={name: meaning for name, meaning in _HEADLINE.items() if name in free},
            review=partial(review, data, first_stage is None),
            chosen={"variable": name, "lags": lags, "typical": typical},
            samples={"panel": data.panel},
            notes=notes,
            warnings=warnings,
        ),
        resampling=Resampling(
            resimulate=partial(resimulate, data, name), sizes={"lags": lags, "typical": typical}
        ),
    )


def _usable(measured: Moments, spells: bool) -> tuple[Moments, int]:
    """Without the moments that are thin, or of zeros that the process lacks; and how many were thin."""
    counts = np.asarray(measured.counts) * (spells | ~measured.labels["zeros"].to_numpy())
    kept = (counts >= _FEWEST_IN_A_MOMENT) & (measured.std_errors > 0)
    usable = replace(
        measured.without(~kept), labels=measured.labels.drop(columns="zeros"), counts=counts * kept
    )
    return usable, int(np.sum((counts > 0) & ~kept))


def _weights(measured: Moments) -> np.ndarray:
    """Diagonal, with more on the few moments that measure variances. A process that does not quite fit would
    otherwise give those up for the many that measure the shape of small changes."""
    variances = measured.labels["moment"].str.startswith(f"cos({SLOWEST:g} ").to_numpy()
    return weight_matrix("diagonal", measured) * np.where(variances, _WEIGHT_OF_VARIANCES, 1.0)


def _space(data: EarningsSample, free: list[str]) -> ParameterSpace:
    positive = np.isfinite(data.logs) * data.weight
    totals = positive.sum(axis=0)
    means = np.nansum(data.logs * positive, axis=0) / np.where(totals > 0, totals, 1.0)
    powers = np.vander(np.arange(1, data.ages + 1) / 10, 3, increasing=True)
    starts = dict(zip(["g0", "g1", "g2"], least_squares(powers, means, totals).tolist(), strict=True))
    starts["nu_a"] = float(
        scipy.special.logit(np.clip(np.average(data.zero, weights=data.weight), 1e-3, 0.9))
    )
    parameters = [
        Parameter(name, starts.get(name, start), lower, upper, weak_above=weak)
        for name, (start, lower, upper, weak) in _RANGES.items()
        if name in free
    ]
    return ParameterSpace(parameters, Parameters(**ABSENT, ages=data.ages))
