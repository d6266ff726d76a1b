"""Set up the estimation: join the data, the likelihood, the parameters to estimate and what to report.

Residual log income is a persistent component eta, a transitory one eps and, optionally, a fixed effect zeta.
Each distribution has a median and five "spreads": the slopes of its quantile function in logit(rank), at five
knots. The median and the log spreads are polynomials in age and, for eta given its past, in past eta. Their
coefficients are what is estimated. The "pilot" is a quick fit of a fixed effect plus an AR(1) plus noise,
which is made only if the model has a fixed effect.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import jax.numpy as jnp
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
from hetinc.messages import Message
from hetinc.models.abb.consumption import ConsumptionSample, prepare_consumption
from hetinc.models.abb.data import IncomeSample, prepare
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.fixed_effect import FixedEffectLayout, VarianceCoordinates, evenly_spaced_quadrature
from hetinc.models.abb.interval import with_interval
from hetinc.models.abb.likelihood import FilterLikelihood
from hetinc.models.abb.model import POINTS, moments
from hetinc.models.abb.parameters import AGE_DEGREE, DEGREE, Parameters
from hetinc.models.abb.pilot import Pilot, fit_pilot, relative_posterior_sd
from hetinc.models.abb.postestimation import add_postestimation
from hetinc.models.abb.presets import PAPERS_FIRST_STAGE, PRESETS
from hetinc.models.abb.quantiles import KNOT_RANKS
from hetinc.models.abb.synthetic import resimulate
from hetinc.numerics.sizes import require_size

# The relative sizes of the shocks' starting spreads at the five knots: tails fatter than a logistic's.
_START_SHAPE = np.array([2.0, 1.2, 1.0, 1.2, 2.0])
_START_INITIAL_SPREAD = 0.5  # gives the first eta a standard deviation near `scale`
_START_RHO = 0.9
_LOGISTIC_IQR = 2.2  # the interquartile range of a logistic distribution, in units of its spread
_HEADLINE = {
    "persistence": "how much of persistent income (eta) carries over a wave",
    "persistence_low_bad": "for low past income and a bad shock",
    "persistence_low_good": "for low past income and a good shock",
    "persistence_high_bad": "for high past income and a bad shock",
    "persistence_high_good": "for high past income and a good shock",
}
_FIXED_HEADLINE = {"sd_fixed": "the standard deviation of the household's fixed effect, in log points"}
_POINTS_FIXED = 60  # the default with a fixed effect: each node's filter takes time in the square of this
_NODE_SPACING = 2.0  # in posterior standard deviations of zeta: a normal peak is then integrated to 1.5%
_WEAK_SD_FIXED = 0.1  # with a larger standard error, sd_fixed is marked as weakly determined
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
    """Estimate the nonlinear income process of Arellano, Blundell and Bonhomme (2017) by maximum likelihood.

    Residual log income is a persistent component eta plus an independent transitory one, eps::

        y[t] = eta[t] + eps[t]
        eta[t] = Q(u[t] | eta[t-1], age[t])

    Q is a conditional quantile function, and u is the uniformly distributed rank of the shock. Persistence is
    the derivative of Q in eta[t-1], so it can depend on past income and the shock. The likelihood comes from
    a filter on a grid of eta, with a weak penalty on the "spreads", the derivatives of Q in logit(u).

    The estimate `persistence` is the mean over ranks, per wave and at the mean age. `persistence_low_good` is
    the persistence for a household with low past eta (rank 1/12) that gets a good shock (rank 11/12), and
    likewise for `persistence_low_bad`, `persistence_high_bad` and `persistence_high_good`. If the panel has
    consumption, the fit also estimates its response to eta.

    Args:
        panel: `id`, `year`, `age` and income, as a level or a log. Consumption and assets are optional.
        preset: `"abb2017"` to remove only a quartic in age, or `"linear"` for one persistence at every rank.
        variable: the income to fit; the default is the first of income, earnings and wage that the panel has.
        first_stage: the regressors to remove from logs; the default is year effects and a quartic in age.
        fixed_effect: whether each household has a normal fixed effect in log income, with a standard
            deviation `sd_fixed`. Without one, all permanent differences count as part of eta.
        degree: the degree of the polynomials in the last wave's eta, from 1 to 3.
        age_degree: the degree of the polynomials in age, from 0 to 2.
        points: the number of cells in the grid of eta; the default is 80, or 60 with a fixed effect. More
            also give the integral over a fixed effect more nodes.
        penalty: the weight of the penalty that steadies the spreads; 0 gives plain maximum likelihood.
        assets: the column by whose rank consumption's response varies; the default is `wealth` or `assets`.
        seed: the seed of the panels that are simulated from the fit, to compare it with the data.

    Returns:
        From `fit`, a `Result` whose `parameters` are the fitted process, with the tables `persistence`,
        `persistence by rank` and `risk by rank`. From `problem`, the problem to pass to `hetinc.estimate`.

    Raises:
        InputError: if an option is out of range, or the panel has fewer than 200 households with income and
            age in three waves (four, with a fixed effect).
    """
    require_known("preset", preset or PRESETS[0], PRESETS)
    require_size("degree", degree, 1, DEGREE)
    require_size("age_degree", age_degree, 0, AGE_DEGREE)
    if not 0 <= penalty < np.inf:
        raise InputError(f"The penalty must be a finite number from 0 up, not {penalty}.")
    first_stage = first_stage or (PAPERS_FIRST_STAGE if preset == "abb2017" else None)
    sample = prepare(panel, variable, first_stage)
    pilot = fit_pilot(sample) if fixed_effect else None
    layout = _layout(sample, pilot, points)
    consumption, panel = prepare_consumption(sample, assets, first_stage)
    return FilterLikelihood(
        _parameter_space(sample, 0 if preset == "linear" else degree, age_degree, pilot),
        layout,
        sample.weight,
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
            derived=_persistence_summary,
            chosen={"points": len(layout.edges) - 1},
            samples={"panel": panel},
            review=partial(_postestimation, sample, consumption, seed),
            notes=_notes(sample.period, penalty),
        ),
        resampling=Resampling(resimulate=partial(resimulate, sample, layout.lanes)),
    )


def _notes(period: int, penalty: float) -> list[Message]:
    """The notes that tell how to read a fit whose waves are `period` years apart."""
    notes = [
        Message(
            "abb-persistence-definition",
            "Persistence is per {period}-year wave, at the mean age. Low and high mean ranks 1/12 and 11/12 "
            "of past eta, and bad and good mean those ranks of the shock.",
            period=period,
        ),
        Message(
            "abb-test-of-fit",
            "The test of fit counts changes in income by level and size, in the data and in the model.",
        ),
    ]
    if penalty > 0:
        notes.append(
            Message("abb-penalised-likelihood", "The log-likelihood includes the penalty on the spreads.")
        )
    return notes


def _postestimation(
    sample: IncomeSample, consumption: ConsumptionSample | None, seed: int, result: Result
) -> Result:
    """Add the model's tables, tests and warnings to a fit, and the interval of any `sd_fixed`."""
    result = add_postestimation(sample, consumption, seed, result)
    return with_interval(result, sample.standard_deviation(sample.income))


def _layout(sample: IncomeSample, pilot: Pilot | None, points: int | None) -> Layout:
    """The data arranged for the filter. With a `pilot`, it also has the quadrature for the fixed effect."""
    if pilot is None:
        return sample.layout(POINTS if points is None else points)
    points = _POINTS_FIXED if points is None else points
    plain = sample.layout(points)
    # The grid holds zeta + eta, so it must span income, whose standard deviation exceeds `scale`.
    edges = plain.edges * sample.standard_deviation(sample.income) / _scale(sample, pilot)
    # `relative_posterior_sd` is zeta's posterior standard deviation, given a long history, over its prior
    # one. A grid finer than the default also brings the nodes closer.
    spacing = _NODE_SPACING * relative_posterior_sd(sample, pilot) * min(_POINTS_FIXED / points, 1)
    return FixedEffectLayout(
        plain.lanes, plain.cohorts, edges, plain.households, evenly_spaced_quadrature(spacing)
    )


def _scale(sample: IncomeSample, pilot: Pilot | None) -> float:
    """The standard deviation of eta + eps. The floor is for a pilot that overstates the fixed effect."""
    sd_income = sample.standard_deviation(sample.income)
    if pilot is None:
        return sd_income
    return max((pilot.v_eta + pilot.v_eps) ** 0.5, sd_income / 2)


def _parameter_space(
    sample: IncomeSample, degree: int, age_degree: int, pilot: Pilot | None
) -> ParameterSpace:
    """The parameters to estimate, with their starting values.

    Args:
        sample: the data, which set the units, the ages and the starting spreads.
        degree: of the polynomials in the last wave's eta. Zero gives the linear process.
        age_degree: the highest degree of the polynomials in age.
        pilot: the linear fit that starts `sd_fixed` and `rho`, or None for no fixed effect.
    """
    age = sample.age
    scale = _scale(sample, pilot)
    # rho is the slope of eta's median in past eta.
    leading = [Parameter("rho", _START_RHO)]
    if pilot is not None:
        sd_fixed = Parameter("sd_fixed", np.sqrt(pilot.v_fixed), lower=0.0, weak_above=_WEAK_SD_FIXED)
        leading = [sd_fixed, Parameter("rho", pilot.rho)]
    # The template holds all that is not estimated, including the coefficients that stay at zero.
    template = Parameters(
        median=np.zeros((DEGREE + 1, AGE_DEGREE + 1)),
        profile=sample.profile(),  # mean log income by age
        scale=scale,
        mean_age=sample.mean(age),
        sd_age=sample.standard_deviation(age),
        first_age=int(age.min()),
        last_age=int(age.max()),
        period=sample.period,
    )

    def age_terms(ages: np.ndarray) -> list[tuple[int]]:
        """The degrees in age that these `ages` vary enough to identify.

        Degree k needs k + 1 distinct ages, whose range from the 5th to the 95th percentile is at least k
        times the standard deviation of all the sample's ages. So one cohort's first wave has only a constant.
        """
        oldest, youngest = np.quantile(ages, [0.95, 0.05])
        span = (oldest - youngest) / template.sd_age
        highest = min(age_degree, len(np.unique(ages)) - 1, int(span))
        return [(k,) for k in range(highest + 1)]

    initial_terms = age_terms(age[sample.is_first])
    later_terms = age_terms(age[~sample.is_first])
    # A term is (degree in eta, degree in age). The only interaction is the one that is linear in both.
    transition_terms = [(j, k) for j, (k,) in product(range(degree + 1), later_terms) if j * k <= 1]
    median_terms = [term for term in transition_terms if term != (1, 0)]  # that term's coefficient is rho
    # Growth is eta's shock plus eps[t] - eps[t-1]. So each of the three starts with about 1 / sqrt(3), or
    # half, of growth's interquartile range. Spreads are in units of `scale`.
    start_log_spreads = np.log(
        _START_SHAPE * sample.growth_interquartile_range() / (_LOGISTIC_IQR * 2 * scale)
    )
    start_initial_log_spreads = np.full(len(KNOT_RANKS), np.log(_START_INITIAL_SPREAD))
    parameters = [
        *leading,
        *_coefficients("median", median_terms),
        *_coefficients("spread", transition_terms, start_log_spreads),
        *_coefficients("transitory_spread", age_terms(age), start_log_spreads),
        *_coefficients("initial_median", initial_terms),
        *_coefficients("initial_spread", initial_terms, start_initial_log_spreads),
    ]
    return ParameterSpace(parameters, template)


def _coefficients(
    field: str, terms: Sequence[tuple[int, ...]], levels: np.ndarray | None = None
) -> list[Parameter]:
    """One scalar parameter, with a name such as `spread[95%, eta2]`, for each estimated entry of an array.

    Args:
        field: the name of the array in `Parameters`.
        terms: the polynomial terms to estimate, as (degree in eta, degree in age) or (degree in age,).
        levels: for a field of spreads, the starting constant at each knot. All else starts at zero.
    """
    shape = np.shape(getattr(Parameters(), field))
    knots: Sequence[int | None] = [None] if levels is None else range(len(levels))
    parameters = []
    for knot, term in product(knots, terms):
        label = _term_label(term)
        position = term
        start = 0.0
        if levels is not None and knot is not None:
            label = f"{KNOT_RANKS[knot]:.0%}, {label}"
            position = (knot, *term)
            if not any(term):
                start = float(levels[knot])
        # The array is the sum of its parameters, each times its loading, so this one sets a single entry.
        loading = np.zeros(shape)
        loading[position] = 1.0
        parameters.append(Parameter(f"{field}[{label}]", start, loading=loading))
    return parameters


def _term_label(term: tuple[int, ...]) -> str:
    """A term's name, such as `eta2` or `eta*age`. The constant is called `level`."""
    variables = ("eta", "age") if len(term) == 2 else ("age",)
    factors = []
    for variable, degree in zip(variables, term, strict=True):
        if degree > 0:
            factors.append(variable if degree == 1 else f"{variable}{degree}")
    return "*".join(factors) or "level"


def _persistence_summary(parameters: Parameters, layout: Layout) -> dict[str, Scalar]:
    """Mean persistence, and its value at the lowest and highest ranks of past eta and of the shock."""
    surface = jnp.asarray(moments(parameters, layout.cohorts).persistence)
    return {
        "persistence": surface.mean(),
        "persistence_low_bad": surface[0, 0],
        "persistence_low_good": surface[0, -1],
        "persistence_high_bad": surface[-1, 0],
        "persistence_high_good": surface[-1, -1],
    }
