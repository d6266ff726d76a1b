"""The coordinates in which sigma_beta's interval is found."""

import numpy as np
import pytest

from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.economy import profile_covariance
from hetinc.models.guvenen_smith.parameters import Parameters
from hetinc.models.guvenen_smith.ridge import CovarianceCoordinates

# Over sigma_alpha, sigma_beta, corr_alpha_beta, rho and lam.
LOWER = np.array([0.01, 0.0005, -0.95, 0.05, 0.0])
UPPER = np.array([1.0, 0.045, 0.95, 1.0, 1.0])
POSITION = np.arange(5)
COORDINATES = CovarianceCoordinates(
    LOWER, UPPER, is_sigma=POSITION < 2, is_corr=POSITION == 2, is_lam=POSITION == 4
)
POINTS = np.random.default_rng(0).uniform(LOWER, UPPER * [1, 1, 1, 1, 0.8], (20, 5))


def covariance_of_profiles(point):
    p = Parameters(sigma_alpha=point[0], sigma_beta=point[1], corr_alpha_beta=point[2], lam=0.0)
    return profile_covariance(p)


def test_the_covariance_of_income_profiles_is_linear_in_the_coordinates():
    for one, other in POINTS.reshape(-1, 2, 5):
        halfway = COORDINATES.to_search((COORDINATES.from_search(one) + COORDINATES.from_search(other)) / 2)
        expected = (covariance_of_profiles(one) + covariance_of_profiles(other)) / 2
        np.testing.assert_allclose(covariance_of_profiles(halfway), expected, atol=1e-12)


def test_the_derivative_is_that_of_central_differences():
    steps = 1e-7 * np.eye(5)
    for point in POINTS:
        differences = (COORDINATES.from_search(point + steps) - COORDINATES.from_search(point - steps)) / 2e-7
        np.testing.assert_allclose(COORDINATES.derivative(point), differences.T, atol=1e-8)


def test_any_coordinates_map_to_a_point_at_which_the_model_can_be_differentiated():
    for coordinates in np.random.default_rng(1).normal(size=(50, 5)):
        point = COORDINATES.to_search(coordinates)
        assert ((point >= LOWER) & (point <= UPPER)).all()
        assert point[4] < 1  # lam is off its limit


@pytest.mark.slow
def test_the_inverted_interval_covers_sigma_beta_from_income_alone_with_the_correlation_fixed():
    panel = gs.simulate_panel(households=1500)
    fixed = {"corr_alpha_beta": Parameters.corr_alpha_beta}
    fit = gs.fit(panel, income_only=True, fix=fixed, objective="wald", fill="mean", panels=2)
    row = fit.to_frame().loc["sigma_beta"]
    assert "test of each value of sigma_beta" in fit.tables
    assert 0.005 < row["lower"] < Parameters.sigma_beta < row["upper"] < 0.03
