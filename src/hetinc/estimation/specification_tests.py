"""Three tests of a model that was fitted by the Gaussian likelihood.

The likelihood leans hardest on the shortest lags, so a small error in the model there can move its estimates
far. Each test holds under any distribution of shocks, and sees some errors that the other two miss.
"""

from collections import Counter
from typing import cast

import numpy as np

from hetinc.errors import InputError
from hetinc.estimation.differences import differences, influence_of
from hetinc.estimation.minimum_distance import MomentOptimum
from hetinc.estimation.optimisers import CONVERGED
from hetinc.estimation.problem import Problem
from hetinc.estimation.quasi_likelihood import GaussianProblem, ScoreSums
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search import local_at, minimise
from hetinc.results.uncertainty import TEST_OF_FIT, WARNING_LEVEL, ChiSquared

SCORE_TEST = "no further moving average (score)"
HAUSMAN_TEST = "agrees with minimum distance (Hausman)"
HAUSMAN_TABLE = "likelihood against minimum distance"
_MOST_PERIODS = 3  # of one parameter, in a joint test: one for each year would spoil its size
_LEAST_NEW_INFORMATION = 1e-6  # on a further term, as a share of what there would be with the rest known


def with_specification_tests(result: Result) -> Result:
    """The result with the test of fit, the score test, the Hausman test, and a warning if either rejects."""
    if not result.converged:
        return result.adding(notes=["The model is not tested, since the search did not converge."])
    result = _with_score_test(result)
    optimum = optimum_of(result)
    by_moments = cast(GaussianProblem, optimum.problem).by_minimum_distance(optimum.space)
    try:
        result = _with_test_of_fit(result, by_moments)
        return _with_hausman_test(result, by_moments)
    except InputError as error:
        # The likelihood can use samples that are too thin for moments.
        return result.adding(warnings=[f"The fit could not be checked against minimum distance. {error}"])


def _with_test_of_fit(result: Result, by_moments: Problem) -> Result:
    """The test uses only the part of the gap that no parameter moves, so any consistent estimate serves."""
    point = optimum_of(result).point
    local = local_at(by_moments, point)
    test = MomentOptimum(by_moments, point, local.outputs, local.jacobian).overidentification()
    if test is None:
        return result.adding(notes=["No overidentification test: the parameters leave no moment to spare."])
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


def _with_hausman_test(result: Result, by_moments: Problem) -> Result:
    search = minimise(by_moments)
    if search.status != CONVERGED:
        raise InputError("Its search did not converge, which is itself a sign of misfit or of thin data.")
    periods = Counter(name.partition("[")[0] for name in result.headline)
    names = [name for name in result.headline if periods[name.partition("[")[0]] <= _MOST_PERIODS]
    table, test = differences(
        influence_of(optimum_of(result), names), influence_of(MomentOptimum.of(by_moments, search), names)
    )
    if test is None:
        return result.adding(notes=["No Hausman test: no headline figure is estimated by both methods."])
    table = table.rename(columns={"first": "likelihood", "second": "minimum distance"})
    result = result.adding(tests={HAUSMAN_TEST: test}, tables={HAUSMAN_TABLE: table})
    if test.p_value >= WARNING_LEVEL:
        return result
    worst = table.loc[(table["difference"] / table["std_error"]).abs().idxmax()]
    warning = (
        f"The likelihood and minimum distance disagree ({test.p_text}), which they would not if the model "
        f"held: {worst.name} is {worst['likelihood']:.3g} by one and {worst['minimum distance']:.3g} by the "
        "other. " + cast(GaussianProblem, result.problem).form.other_remedies()
    )
    return result.adding(warnings=[warning])
