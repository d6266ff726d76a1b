"""The shared regression against statsmodels, on an unbalanced, weighted panel with heavy tails."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from hetinc.data.regression import regress

HOUSEHOLDS = 300
storage = pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
# With the regressors as their own instruments, two stages must give least squares.
method = pytest.mark.parametrize("two_stage", [False, True], ids=["one stage", "two stages"])


@pytest.fixture(scope="module")
def data():
    """`x` holds an endogenous regressor, a constant, two dummies and a control; `z` has two instruments."""
    rng = np.random.default_rng(0)
    household = rng.permutation(np.repeat(np.arange(HOUSEHOLDS), rng.integers(1, 12, HOUSEHOLDS)))
    rows = len(household)
    error = rng.standard_t(3, HOUSEHOLDS)[household] + rng.standard_t(3, rows)
    controls = np.c_[np.ones(rows), np.eye(3)[rng.integers(0, 3, rows), 1:], rng.standard_t(3, rows)]
    excluded = rng.normal(size=(rows, 2))
    x = np.c_[excluded @ [1.0, 0.5] + 0.5 * error, controls]
    return SimpleNamespace(
        y=x @ [0.8, 1.0, -0.5, 0.3, 0.2] + error,
        x=x,
        z=np.c_[excluded, controls],
        weight=rng.lognormal(size=rows),
        household=household,
    )


def clustered(data, x):
    """The fit of statsmodels, with errors clustered by household."""
    options = {"groups": data.household, "use_correction": False}
    return sm.WLS(data.y, x, data.weight).fit(cov_type="cluster", cov_kwds=options)


def covariance(influence):
    return influence.T @ influence


@storage
@method
def test_weighted_least_squares_matches_statsmodels(data, stored, two_stage):
    x = stored(data.x)
    fit = regress(data.y, x, data.weight, instruments=x if two_stage else None)
    robust = sm.WLS(data.y, data.x, data.weight).fit(cov_type="HC0")
    assert_allclose(fit.coefficients, robust.params, rtol=1e-10)
    assert_allclose(fit.residuals, robust.resid, atol=1e-10)
    assert_allclose(covariance(fit.influence()), robust.cov_params(), rtol=1e-9)
    assert_allclose(
        covariance(fit.influence(data.household)), clustered(data, data.x).cov_params(), rtol=1e-9
    )


def test_two_stage_least_squares_matches_statsmodels_and_the_sandwich(data):
    fit = regress(data.y, data.x, data.weight, instruments=data.z)
    root = np.sqrt(data.weight)
    y = data.y * root
    x = data.x * root[:, None]
    z = data.z * root[:, None]
    expected = IV2SLS(y, x, z).fit()
    assert_allclose(fit.coefficients, expected.params, rtol=1e-9)
    assert_allclose(fit.residuals * root, expected.resid, atol=1e-9)

    first_stage = np.linalg.solve(z.T @ z, z.T @ x)
    bread = np.linalg.solve(x.T @ z @ first_stage, first_stage.T)
    moments = np.zeros((HOUSEHOLDS, z.shape[1]))
    np.add.at(moments, data.household, z * expected.resid[:, None])
    assert_allclose(fit.influence(data.household), moments @ bread.T, atol=1e-12)


@storage
@method
def test_collinear_columns_change_nothing_that_is_identified(data, stored, two_stage):
    omitted_dummy = 1 - data.x[:, 2] - data.x[:, 3]
    x = stored(np.c_[data.x, omitted_dummy, np.zeros(len(data.y))])
    fit = regress(data.y, x, data.weight, instruments=x if two_stage else None)
    assert fit.rank == 5
    assert fit.coefficients[-1] == pytest.approx(0, abs=1e-12)
    assert fit.identifies(np.eye(7)).tolist() == [True, False, False, False, True, False, False]

    # The constant takes in the omitted group's dummy, and the other dummies are measured from it.
    contrasts = np.eye(5, 7)
    contrasts[1:4, 5] = [1, -1, -1]
    expected = clustered(data, data.x)
    assert fit.identifies(contrasts).all()
    assert_allclose(contrasts @ fit.coefficients, expected.params, rtol=1e-9)
    assert_allclose(covariance(fit.influence(data.household) @ contrasts.T), expected.cov_params(), rtol=1e-8)


@method
def test_the_units_of_regressors_and_weights_do_not_matter(data, two_stage):
    units = np.array([1e-9, 1, 1, 1e4, 1e12])
    x = data.x * units
    fit = regress(data.y, x, 1e-12 * data.weight, instruments=x if two_stage else None)
    expected = clustered(data, data.x)
    assert fit.identifies(np.eye(5)).all()
    assert_allclose(fit.coefficients * units, expected.params, rtol=1e-9)
    assert_allclose(np.linalg.norm(fit.influence(data.household), axis=0) * units, expected.bse, rtol=1e-9)


def test_two_stages_keep_a_quadratic_in_the_calendar_year(data):
    """Its columns are too nearly collinear for the normal equations."""
    year = 1990.0 + data.household % 5
    fits = []
    for time in (year, year - 1992):
        trend = np.c_[time, time**2]
        fits.append(regress(data.y, np.c_[data.x, trend], data.weight, instruments=np.c_[data.z, trend]))
    raw, centred = fits
    assert raw.rank == 7
    assert_allclose(raw.residuals, centred.residuals, atol=1e-6)
    assert_allclose(raw.influence()[:, [0, -1]], centred.influence()[:, [0, -1]], atol=1e-8)


@storage
def test_rows_with_no_weight_and_households_with_no_rows_have_no_influence(data, stored):
    used = data.household < 250
    weightless = regress(data.y, stored(data.x), data.weight * used)
    dropped = regress(data.y[used], stored(data.x[used]), data.weight[used])
    influence = dropped.influence(data.household[used], HOUSEHOLDS)
    assert_allclose(weightless.coefficients, dropped.coefficients, rtol=1e-10)
    assert_allclose(weightless.influence(data.household), influence, atol=1e-12)
    assert not influence[250:].any()


def test_sparse_regressors_give_sparse_scores(data):
    fit = regress(data.y, scipy.sparse.csr_array(data.x), data.weight)
    assert scipy.sparse.issparse(fit.scores(data.household))
