"""Three tests of a model that was fitted by the Gaussian likelihood.

They are a score test for a missing moving-average term, the overidentification test of minimum distance, and
Hausman's test that the two methods agree. `GaussianProblem.specification_tests` runs them.

The likelihood leans hardest on the shortest lags, so a small error in the model there can move its estimates
far. Each test holds under any distribution of shocks, and sees some errors that the other two miss.

A figure is any function of the parameters, and the headline figures are the few that answer the model's
question. A household's influence function is its additive part in an estimate's sampling error.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.errors import InputError, saved_text
from hetinc.estimation.inference.minimum_distance import EXACTLY_IDENTIFIED, MomentOptimum
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.inference.sandwich import NO_EFFECT, wald
from hetinc.estimation.postestimation.findings import Findings
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.search.minimise import minimise, quadratic_model_at
from hetinc.estimation.search.optimisers import CONVERGED
from hetinc.messages import Message
from hetinc.results.record import Record
from hetinc.results.uncertainty import TEST_OF_FIT, WARNING_LEVEL, ChiSquared

# Titles in `Result.tests`.
SCORE_TEST = "no further moving average (score)"
HAUSMAN_TEST = "agrees with minimum distance (Hausman)"

NOT_TESTED = Message("model-not-tested", "The model is not tested, since the search did not converge.")

_MOST_PERIODS = 3  # of one parameter, in a joint test: one for each year would spoil its size
_LEAST_NEW_INFORMATION = 1e-6  # on a further term, as a share of what there would be with the rest known


class ScoreSums(NamedTuple):
    """Sums over households, for a score test.

    Attributes:
        total: of the weighted scores.
        products: of their outer products.
        information: of Fisher's information.
    """

    total: Float[np.ndarray, " parameters"]
    products: Float[np.ndarray, "parameters parameters"]
    information: Float[np.ndarray, "parameters parameters"]


def check_moving_average(sums: ScoreSums, lag: int, remedy: str) -> Findings:
    """Test whether transitory shocks still have an effect at a `lag` at which the model gives them none.

    Args:
        sums: the scores at the estimate, of the free parameters and then of a coefficient at that lag.
        remedy: a sentence on what to try, for the warning.

    Returns:
        The score test, with a warning if it rejects at 1%. Only a note if the data cannot show the effect.
    """
    test = score_test(sums)
    if test is None:
        note = Message(
            "no-score-test",
            "These waves cannot show whether transitory shocks still have an effect at lag {lag}.",
            lag=lag,
        )
        return Findings(notes=[note])
    if test.p_value >= WARNING_LEVEL:
        return Findings(tests={SCORE_TEST: test})
    warning = Message(
        "moving-average-missing",
        "A score test finds a moving-average term at lag {lag}, which the model lacks ({p_value}). The "
        "likelihood confuses that with persistent shocks, so its estimates may be far off. {remedy}",
        lag=lag,
        p_value=test.p_text,
        remedy=remedy,
    )
    return Findings(tests={SCORE_TEST: test}, warnings=[warning])


def score_test(sums: ScoreSums) -> ChiSquared | None:
    """Neyman's C(alpha) test that the last parameter is zero.

    With s for a household's score in that parameter, t for its scores in the others, and I for the
    information matrix::

        e = s - I_st I_tt^-1 t      # the efficient score, which the other parameters cannot affect
        statistic = (sum of e)^2 / sum of e^2

    This form holds when other parameters are on a bound, and under heavy tails.

    Returns:
        The test, with one degree of freedom. None if the other parameters can mimic the last one.
    """
    # The information is scaled to ones on its diagonal, so that the tolerances have no units.
    lengths = np.sqrt(np.diag(sums.information))
    scale = 1 / np.where(lengths > NO_EFFECT * lengths.max(), lengths, np.inf)
    information = sums.information * np.outer(scale, scale)
    on_the_others = np.linalg.pinv(information[:-1, :-1], 1e-12, hermitian=True) @ information[:-1, -1]
    combination = np.append(-on_the_others, 1.0)
    if combination @ information @ combination < _LEAST_NEW_INFORMATION:
        return None

    combination *= scale
    efficient_score = combination @ sums.total
    variance = combination @ sums.products @ combination
    return ChiSquared(float(efficient_score**2 / variance), 1)


def check_against_minimum_distance(
    result: Record, likelihood: Optimum, by_moments: Problem, remedy: str
) -> Findings:
    """Test a likelihood's estimate against the data's moments: by overidentification, and by Hausman's test.

    Both tests linearise minimum distance at the likelihood's estimate, so they need no second search.

    Args:
        result, likelihood: the fit by likelihood, and its optimum.
        by_moments: the same model and data as a minimum-distance problem, in the same coordinates.
        remedy: a sentence on what to try if the two methods disagree, for the warning.
    """
    try:
        local = quadratic_model_at(by_moments, likelihood.point)
    except InputError as error:  # the likelihood can use samples that are too thin for moments
        warning = Message(
            "not-checked-against-moments",
            "The fit could not be checked against minimum distance. {reason}",
            reason=saved_text(error),
        )
        return Findings(warnings=[warning])
    moments = MomentOptimum(
        by_moments, likelihood.point, np.asarray(local.outputs), np.asarray(local.jacobian)
    )

    # This test uses only the part of the gap that no parameter can close, so any consistent estimate serves.
    test = moments.overidentification()
    of_fit = Findings(notes=[EXACTLY_IDENTIFIED]) if test is None else Findings(tests={TEST_OF_FIT: test})
    return of_fit.join(_check_agreement(result, likelihood, moments, remedy))


def _check_agreement(result: Record, likelihood: Optimum, moments: MomentOptimum, remedy: str) -> Findings:
    """Hausman's test of the headline figures that both methods estimate, with a warning if p < 0.01.

    A figure that has more than three entries, such as `v[1985]`, `v[1986]` and so on, is left out. So is one
    that is fixed, or that either method does not identify.
    """
    periods = Counter(name.partition("[")[0] for name in result.headline)
    names = [name for name in result.headline if periods[name.partition("[")[0]] <= _MOST_PERIODS]
    rows = [list(result.estimates).index(name) for name in names]
    gradients = result._gradients[rows]
    estimated = gradients.any(axis=1)
    usable = estimated & result._uncertainty.determined(gradients) & moments.uncertainty.determined(gradients)
    if not usable.any():
        note = Message("no-hausman-test", "No Hausman test: no headline figure is estimated by both methods.")
        return Findings(notes=[note])

    test = hausman_test(likelihood, moments, gradients[usable])
    if test.p_value >= WARNING_LEVEL:
        return Findings(tests={HAUSMAN_TEST: test})
    tested = [name for name, is_usable in zip(names, usable, strict=True) if is_usable]
    warning = Message(
        "estimators-disagree",
        "The likelihood and minimum distance disagree ({p_value}), which they would not if the model "
        "held. {largest_difference}{remedy}",
        p_value=test.p_text,
        largest_difference=_largest_difference(result, moments.problem, tested),
        remedy=remedy,
    )
    return Findings(tests={HAUSMAN_TEST: test}, warnings=[warning])


def hausman_test(
    likelihood: Optimum, moments: MomentOptimum, gradients: Float[np.ndarray, "figures free"]
) -> ChiSquared:
    """Hausman's (1978) test that the likelihood and minimum distance estimate the same figures.

    It is a Wald test of the difference between the two estimates. The covariance of that comes from the
    difference between their influence functions, so neither method need be efficient. Both estimates are one
    Newton step from the likelihood's. The test then depends neither on bounds nor on how the model is
    parametrised, which would spoil its size along a curved ridge.

    Args:
        likelihood: the optimum of the likelihood.
        moments: minimum distance, linearised at that same point.
        gradients: those of the figures to compare, in the free parameters.
    """
    samples = zip(likelihood.influence(gradients), moments.influence(gradients), strict=True)
    difference = -gradients @ moments.newton_step
    covariance = np.zeros((len(gradients), len(gradients)))
    for of_likelihood, of_moments in samples:
        # The likelihood's own Newton step, which is zero unless a bound stopped the search.
        difference += of_likelihood.values.sum(axis=0)
        influence = of_likelihood.values.copy()  # it has a row for every household, and the moments may not
        influence[of_moments.households] -= of_moments.values
        covariance += influence.T @ influence
    return wald(difference, covariance)


def _largest_difference(result: Record, by_moments: Problem, names: list[str]) -> str:
    """A sentence with both estimates of the figure on which the methods are the most standard errors apart.

    It takes a full fit by minimum distance, and is empty if that does not converge.
    """
    search = minimise(by_moments)
    if search.status != CONVERGED:
        return ""
    other_estimates = MomentOptimum.of(by_moments, search).named().values
    errors = dict(zip(result.estimates, result._uncertainty.std_errors(result._gradients), strict=True))

    def errors_apart(name: str) -> float:
        return np.nan_to_num(abs(result.estimates[name] - other_estimates[name]) / errors[name])

    name = max(names, key=errors_apart)
    return f"They put {name} at {result.estimates[name]:.3g} and {other_estimates[name]:.3g}. "
