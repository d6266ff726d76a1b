"""ABB as an estimation problem."""

from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Scalar

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    PlausibleRange,
    Reporting,
    Resampling,
    SearchSettings,
)
from hetinc.estimation.result import Result
from hetinc.models.abb.consumption import Spending, prepare_spending
from hetinc.models.abb.data import IncomeSample, prepare
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.fixed_effect import FixedEffectLayout, VarianceCoordinates, even_rule
from hetinc.models.abb.interval import with_interval
from hetinc.models.abb.likelihood import FilterLikelihood
from hetinc.models.abb.model import POINTS, moments
from hetinc.models.abb.parameters import AGE_DEGREE, DEGREE, Parameters
from hetinc.models.abb.pilot import Pilot, fit_pilot, posterior_share
from hetinc.models.abb.postestimation import review
from hetinc.models.abb.presets import PAPERS_FIRST_STAGE, PRESETS
from hetinc.models.abb.quantiles import KNOT_RANKS
from hetinc.models.abb.synthetic import resimulate
from hetinc.numerics.sizes import require_size

_START_SHAPE = np.array([2.0, 1.2, 1.0, 1.2, 2.0])  # of the shocks' spreads: tails fatter than a logistic's
_HEADLINE = {
    "persistence": "how much of persistent income (eta) carries over a wave",
    "persistence_low_bad": "for a low past and a bad shock",
    "persistence_low_good": "for a low past and a good shock",
    "persistence_high_bad": "for a high past and a bad shock",
    "persistence_high_good": "for a high past and a good shock",
}
_FIXED_HEADLINE = {"sd_fixed": "the standard deviation of the household's fixed effect, in log points"}
_POINTS_FIXED = 60  # each node's filter takes time in the square of this
_NODE_SPACING = 2.0  # in posterior standard deviations of zeta: a normal peak is then integrated to 1.5%
_WEAK_SD_FIXED = 0.1
_PENALISED = "The log-likelihood includes the penalty on the spreads."
_PLAUSIBLE = (
    PlausibleRange(("persistence",), -0.5, 1.5, "mean persistence lies from 0 to 1", "the fitted column"),
)


@recipe
def problem(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    fixed_effect: bool = False,
    degree: int = DEGREE,
    age_degree: int = AGE_DEGREE,
    points: int | None = None,
    penalty: float = 1.0,
    assets: str | None = None,
    seed: int = 0,
) -> FilterLikelihood:
    """Fit the nonlinear income process by maximum likelihood, with a filter on a grid.

    Args:
        panel: `id`, `year`, `age` and income, as a level or a log. Consumption and assets are optional.
        preset: `"abb2017"` to remove only a quartic in age, or `"linear"` for one persistence at every rank.
        variable: what to fit; the default is the first of income, earnings and wage.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        fixed_effect: whether each household has a normal fixed effect in log income, with a standard
            deviation `sd_fixed`. Without one, all lasting differences count as persistent shocks.
        degree: of the polynomials in the last wave's eta, from 1 to 3.
        age_degree: of the polynomials in age, from 0 to 2.
        points: the cells of the grid of eta; the default is 80, or 60 with a fixed effect. More also give
            the integral over a fixed effect more nodes.
        penalty: the weight of the penalty that steadies the spreads; 0 gives plain maximum likelihood.
        assets: the column by whose rank consumption's response varies; the default is `wealth` or `assets`.
        seed: for the draws that set the model's persistence of income beside the data's.
    """
    require_known("preset", preset or PRESETS[0], PRESETS)
    require_size("degree", degree, 1, DEGREE)
    require_size("age_degree", age_degree, 0, AGE_DEGREE)
    if not 0 <= penalty < np.inf:
        raise InputError(f"The penalty must be a finite number from 0 up, not {penalty}.")
    first_stage = first_stage or (PAPERS_FIRST_STAGE if preset == "abb2017" else None)
    histories = prepare(panel, variable, first_stage)
    pilot = fit_pilot(histories) if fixed_effect else None
    layout = _layout(histories, pilot, points)
    spending, panel = prepare_spending(histories, assets, first_stage)
    return FilterLikelihood(
        _space(histories, 0 if preset == "linear" else degree, age_degree, pilot),
        layout,
        histories.weight,
        penalty,
        model="abb",
        search=SearchSettings(
            coordinates=VarianceCoordinates.of if fixed_effect else None,
            tolerance=1e-2,
            slow=True,
            kinked=True,
        ),
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            headline=_HEADLINE | _FIXED_HEADLINE if fixed_effect else _HEADLINE,
            derived=_persistence,
            chosen={"points": len(layout.edges) - 1},
            samples={"panel": panel},
            review=partial(_review, histories, spending, seed),
            notes=[
                f"Persistence is per {histories.period}-year wave, at the mean age. Its corners are at ranks "
                "1/12 and 11/12 of the past and of the shock.",
                "The test of fit counts moves of income by level and size, in the data and in the model.",
                *[_PENALISED] * (penalty > 0),
            ],
        ),
        resampling=Resampling(resimulate=partial(resimulate, histories, layout.lanes)),
    )


def _review(histories: IncomeSample, spending: Spending | None, seed: int, result: Result) -> Result:
    reviewed = review(histories, spending, seed, result)
    return with_interval(reviewed, histories.deviation(histories.income))


def _layout(histories: IncomeSample, pilot: Pilot | None, points: int | None) -> Layout:
    if pilot is None:
        return histories.layout(POINTS if points is None else points)
    points = _POINTS_FIXED if points is None else points
    plain = histories.layout(points)
    # The grid holds zeta + eta, so it must span income itself, although `scale` is less.
    edges = plain.edges * histories.deviation(histories.income) / _scale(histories, pilot)
    spacing = _NODE_SPACING * posterior_share(histories, pilot) * min(_POINTS_FIXED / points, 1)
    return FixedEffectLayout(plain.lanes, plain.cohorts, edges, plain.households, even_rule(spacing))


def _scale(histories: IncomeSample, pilot: Pilot | None) -> float:
    """The standard deviation of eta + eps. The floor is for a pilot that overstates the fixed effect."""
    sd_income = histories.deviation(histories.income)
    if pilot is None:
        return sd_income
    return max((pilot.v_eta + pilot.v_eps) ** 0.5, sd_income / 2)


def _space(histories: IncomeSample, degree: int, age_degree: int, pilot: Pilot | None) -> ParameterSpace:
    """The parameters to estimate. They include a fixed effect if there is a `pilot`."""
    age, income = histories.age, histories.income
    scale = _scale(histories, pilot)
    leading = [Parameter("rho", 0.9)]
    if pilot is not None:
        sd_fixed = Parameter("sd_fixed", np.sqrt(pilot.v_fixed), 0.0, weak_above=_WEAK_SD_FIXED)
        leading = [sd_fixed, Parameter("rho", pilot.rho)]
    template = Parameters(
        median=np.zeros((DEGREE + 1, AGE_DEGREE + 1)),
        profile=histories.profile(),
        scale=scale,
        mean_age=histories.mean(age),
        sd_age=histories.deviation(age),
        first_age=int(age.min()),
        last_age=int(age.max()),
        period=histories.period,
    )

    def by_age(ages: np.ndarray) -> list[tuple[int]]:
        """A polynomial needs ages to span, such as a single cohort's first wave does not have."""
        span = np.subtract(*np.quantile(ages, [0.95, 0.05])) / template.sd_age
        return [(k,) for k in range(min(age_degree, len(np.unique(ages)) - 1, int(span)) + 1)]

    later = by_age(age[~histories.first])
    terms = [(j, k) for j, (k,) in product(range(degree + 1), later) if j * k <= 1]
    growth = np.diff(income)[histories.successive - 1]
    # A logistic's quartiles are 2.2 spreads apart, and growth is a sum of three shocks.
    shock = np.log(_START_SHAPE * np.subtract(*np.quantile(growth, [0.75, 0.25])) / (2.2 * 2 * scale))
    first = by_age(age[histories.first])
    parameters = [
        *leading,
        *_coefficients("median", [term for term in terms if term != (1, 0)]),
        *_coefficients("spread", terms, shock),
        *_coefficients("transitory_spread", by_age(age), shock),
        *_coefficients("initial_median", first),
        *_coefficients("initial_spread", first, np.full(len(shock), np.log(0.5))),
    ]
    return ParameterSpace(parameters, template)


def _coefficients(field: str, terms: list, levels: np.ndarray | None = None) -> list[Parameter]:
    """Names such as `spread[95%, eta2]`, for each term and, given their starting `levels`, each knot."""
    shape, parameters = np.shape(getattr(Parameters(), field)), []
    for knot, term in product([()] if levels is None else np.ndindex(len(levels)), terms):
        powers = zip(("eta", "age")[-len(term) :], term, strict=True)
        label = "*".join(f"{name}{power}".removesuffix("1") for name, power in powers if power) or "level"
        name = ", ".join([*(f"{KNOT_RANKS[k]:.0%}" for k in knot), label])
        loading = np.zeros(shape)
        loading[*knot, *term] = 1.0
        start = 0.0 if levels is None or any(term) else float(levels[knot])
        parameters.append(Parameter(f"{field}[{name}]", start, loading=loading))
    return parameters


def _persistence(parameters: Parameters, layout: Layout) -> dict[str, Scalar]:
    surface = moments(parameters, layout.cohorts).persistence
    ends = {"low": 0, "high": -1}, {"bad": 0, "good": -1}
    corners = {f"persistence_{a}_{b}": surface[ends[0][a], ends[1][b]] for a, b in product(*ends)}
    return {"persistence": surface.mean(), **corners}
