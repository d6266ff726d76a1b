"""Three tests of a model that was fitted by the Gaussian likelihood.

The likelihood leans hardest on the shortest lags, so a small error in the model there can move its estimates
far. Each test holds under any distribution of shocks, and sees some errors that the other two miss.
"""

from collections import Counter
from itertools import compress
from typing import cast

import numpy as np

from hetinc.errors import InputError, saved_text
from hetinc.estimation.inference.minimum_distance import UNTESTED, MomentOptimum
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.inference.sandwich import wald
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem, ScoreSums
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import local_at, minimise
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.results.uncertainty import TEST_OF_FIT, WARNING_LEVEL, ChiSquared

SCORE_TEST = "no further moving average (score)"
HAUSMAN_TEST = "agrees with minimum distance (Hausman)"
_MOST_PERIODS = 3  # of one parameter, in a joint test: one for each year would spoil its size
_LEAST_NEW_INFORMATION = 1e-6  # on a further term, as a share of what there would be with the rest known


def with_specification_tests(result: Result) -> Result:
    """The result with the test of fit, the score test, the Hausman test, and the last two's warnings."""
    if not result.converged:
        return result.adding(notes=["The model is not tested, since the search did not converge."])
    result = _with_score_test(result)
    optimum = optimum_of(result)
    by_moments = cast(GaussianProblem, optimum.problem).by_minimum_distance(optimum.space)
    try:
        local = local_at(by_moments, optimum.point)
    except InputError as error:
        # The likelihood can use samples that are too thin for moments.
        warning = f"The fit could not be checked against minimum distance. {saved_text(error)}"
        return result.adding(warnings=[warning])
    moments_here = MomentOptimum(
        by_moments, optimum.point, np.asarray(local.outputs), np.asarray(local.jacobian)
    )
    return _with_hausman_test(_with_test_of_fit(result, moments_here), moments_here)


def _with_test_of_fit(result: Result, moments_here: MomentOptimum) -> Result:
    """The test uses only the part of the gap that no parameter moves, so any consistent estimate serves."""
    if (test := moments_here.overidentification()) is None:
        return result.adding(notes=[UNTESTED])
    return result.adding(tests={TEST_OF_FIT: test})


def _with_score_test(result: Result) -> Result:
    optimum = optimum_of(result)
    problem = cast(GaussianProblem, optimum.problem)
    lag = _next_visible_lag(problem, problem.form.ma_order(result.parameters))
    test = score_test(problem.richer_scores(optimum.point, result.parameters, lag))
    if test is None:
        note = f"These waves cannot show whether transitory shocks still have an effect at lag {lag}."
        return result.adding(notes=[note])
    result = result.adding(tests={SCORE_TEST: test})
    if test.p_value >= WARNING_LEVEL:
        return result
    warning = (
        f"A score test finds a moving-average term at lag {lag}, which the model lacks ({test.p_text}). The "
        "likelihood confuses that with persistent shocks, so its estimates may be far off. "
        + problem.form.ma_remedy(result.parameters, lag)
    )
    return result.adding(warnings=[warning])


def _next_visible_lag(problem: GaussianProblem, order: int) -> int:
    """The first lag beyond `order` that is a multiple of the shortest time between two waves."""
    gaps = np.diff(problem.histories.windows.years, axis=1)
    spacing = int(gaps[gaps > 0].min()) if gaps.any() else 1
    return (order // spacing + 1) * spacing


def score_test(sums: ScoreSums) -> ChiSquared | None:
    """Neyman's C(alpha) test that the last parameter is zero. None if the others can mimic it.

    Its score s is freed of the others' scores t, as `s - I_st I_tt^-1 t` for the information I. The statistic
    is the squared sum of that over its sum of squares, which holds on a bound and under heavy tails too.
    """
    lengths = np.sqrt(np.diag(sums.information))
    scale = 1 / np.where(lengths > 1e-11 * lengths.max(), lengths, np.inf)
    information = sums.information * np.outer(scale, scale)
    on_the_others = np.linalg.pinv(information[:-1, :-1], 1e-12, hermitian=True) @ information[:-1, -1]
    combination = np.append(-on_the_others, 1.0)
    if combination @ information @ combination < _LEAST_NEW_INFORMATION:
        return None
    combination *= scale
    return ChiSquared(float((combination @ sums.total) ** 2 / (combination @ sums.products @ combination)), 1)


def _with_hausman_test(result: Result, moments_here: MomentOptimum) -> Result:
    periods = Counter(name.partition("[")[0] for name in result.headline)
    names = [name for name in result.headline if periods[name.partition("[")[0]] <= _MOST_PERIODS]
    gradients = result._gradients[[list(result.estimates).index(name) for name in names]]
    usable = gradients.any(axis=1) & result._uncertainty.determined(gradients)
    usable &= moments_here.uncertainty.determined(gradients)
    if not usable.any():
        return result.adding(notes=["No Hausman test: no headline figure is estimated by both methods."])
    test = hausman_test(optimum_of(result), moments_here, gradients[usable])
    result = result.adding(tests={HAUSMAN_TEST: test})
    if test.p_value >= WARNING_LEVEL:
        return result
    warning = (
        f"The likelihood and minimum distance disagree ({test.p_text}), which they would not if the model "
        f"held. {_widest_gap(result, moments_here.problem, list(compress(names, usable)))}"
        + cast(GaussianProblem, result.problem).form.other_remedies()
    )
    return result.adding(warnings=[warning])


def hausman_test(likelihood: Optimum, moments_here: MomentOptimum, gradients: np.ndarray) -> ChiSquared:
    """Hausman's (1978) test that both methods estimate the same figures, whose `gradients` are given.

    The covariance of the difference comes from the two influence functions, so neither method need be
    efficient. Both estimates are one Newton step from the likelihood's: the test then depends neither on
    bounds nor on how the model is parametrised, which would spoil its size along a curved ridge.
    """
    samples = zip(likelihood.influence(gradients), moments_here.influence(gradients), strict=True)
    difference = -gradients @ moments_here.newton_step
    covariance = np.zeros((len(gradients), len(gradients)))
    for of_likelihood, of_moments in samples:
        # The likelihood's own step, which is zero unless a bound stopped it.
        difference += of_likelihood.values.sum(axis=0)
        influence = of_likelihood.values.copy()  # a row for every household
        influence[of_moments.households] -= of_moments.values
        covariance += influence.T @ influence
    return wald(difference, covariance)


def _widest_gap(result: Result, by_moments: Problem, names: list[str]) -> str:
    """A sentence with both estimates of the figure on which they are the most standard errors apart."""
    search = minimise(by_moments)
    if search.status != CONVERGED:
        return ""
    other = MomentOptimum.of(by_moments, search).named()[0]
    errors = dict(zip(result.estimates, result._uncertainty.std_errors(result._gradients), strict=True))
    name = max(
        names, key=lambda name: np.nan_to_num(abs(result.estimates[name] - other[name]) / errors[name])
    )
    return f"They put {name} at {result.estimates[name]:.3g} and {other[name]:.3g}. "
