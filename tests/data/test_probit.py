"""The probit against SciPy's optimiser, and chained influence functions against reweighting."""

import numpy as np
import pytest
import scipy.optimize
from scipy.stats import norm, truncnorm

from hetinc.data.influence import Estimate, Rows, column_means
from hetinc.data.probit import probit, probit_error


def sample(seed, rows=400):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, 2))]
    return 1.0 * (x @ [0.5, 1.0, -0.3] + rng.normal(size=rows) > 0), x, rng.uniform(0.5, 2, rows)


@pytest.mark.parametrize("seed", range(3))
def test_the_probit_maximises_the_likelihood_and_knows_each_rows_influence(seed):
    outcome, x, weight = sample(seed)
    fit = probit(outcome, x, weight)
    best = scipy.optimize.minimize(lambda b: -weight @ norm.logcdf((2 * outcome - 1) * (x @ b)), np.zeros(3))
    np.testing.assert_allclose(fit.coefficients, best.x, atol=1e-4)

    change = 1e-4 * np.random.default_rng(seed).normal(size=len(weight))
    moved = probit(outcome, x, weight * (1 + change)).coefficients - fit.coefficients
    np.testing.assert_allclose(change @ fit.influence(), moved, rtol=0.01, atol=1e-8)


def test_a_category_that_is_always_one_leaves_the_other_coefficients_alone():
    outcome, x, weight = sample(0)
    always = np.arange(len(x)) < 30
    with_dummy = probit(np.where(always, 1.0, outcome), np.c_[x, always], weight).coefficients
    np.testing.assert_allclose(with_dummy[:3], probit(outcome, x, weight * ~always).coefficients, atol=1e-6)
    assert with_dummy[3] > 4


def test_the_errors_moments_are_those_of_a_truncated_normal():
    index = np.array([-2.0, 0.3, 1.5])
    for outcome, truncated in ((1.0, truncnorm(-index, np.inf)), (0.0, truncnorm(-np.inf, -index))):
        error = probit_error(outcome, index)
        np.testing.assert_allclose([error.mean, 1 - error.shrinkage], [truncated.mean(), truncated.var()])


def test_an_estimate_inherits_the_error_of_one_that_it_rests_on():
    rng = np.random.default_rng(0)
    x, household = rng.lognormal(size=(300, 1)), np.repeat(np.arange(100), 3)

    def third_moment(weight):
        mean = column_means(Rows(household, weight), x)
        own = column_means(Rows(household, weight), (x - mean.values) ** 3)
        return own.resting_on(mean, mean.derivative_of(lambda m: np.average((x - m) ** 3, 0, weight)))

    estimate, change = third_moment(np.ones(300)), 1e-6 * rng.normal(size=100)
    moved = third_moment(1 + change[household]).values - estimate.values
    np.testing.assert_allclose(change @ estimate.scores @ estimate.loadings, moved, rtol=1e-4)
    assert Estimate.stacked([estimate, estimate]).std_errors == pytest.approx([*estimate.std_errors] * 2)
