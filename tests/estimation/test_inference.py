"""Errors, intervals and tests where the model misfits, cells are thin, or a bound is near."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import hetinc
from hetinc import Moments, Parameter, ParameterSpace, Problem, estimate
from hetinc.estimation.inference.overidentification import overidentification, pooled_weights
from hetinc.estimation.inference.sandwich import wald
from hetinc.estimation.moments.cells import clustered_means
from hetinc.estimation.moments.influence import SummedInfluence
from hetinc.models.kaplan.space import SearchBox

AT = np.linspace(0, 2, 6)
SPACE = ParameterSpace([Parameter("level", 1.0), Parameter("rate", 0.1)])


def means_of(values):
    """The mean of each column as a moment, with a row for each household."""
    size = values.shape[1]
    labels = pd.DataFrame({"moment": "m", "year": range(size)})
    return clustered_means(
        labels, lambda rows: (np.arange(size), values[rows], np.ones(1)), np.arange(len(values))
    )


def exponential(p, at):
    return p["level"] * jnp.exp(p["rate"] * at)


@pytest.fixture(scope="module")
def skewed():
    """Means that no exponential fits, with skewed noise and empty cells."""
    rng = np.random.default_rng(0)
    values = 1 + 3 * (AT - 1) ** 2 + rng.exponential(size=(4_000, 6)) * np.linspace(2, 1, 6) - 1.5
    return np.where(rng.random(values.shape) < 0.2, np.nan, values)


def by_hand(values, weights):
    """The minimum-distance estimate from SciPy, with weights that are estimated from these values."""
    means = np.nanmean(values, axis=0)
    influence = np.nan_to_num(values - means) / np.isfinite(values).sum(axis=0)
    covariance = influence.T @ influence
    inverses = {"identity": np.eye(6), "diagonal": np.diag(np.diag(covariance)), "optimal": covariance}
    root = np.linalg.cholesky(np.linalg.inv(inverses[weights])).T
    return scipy.optimize.least_squares(lambda x: root @ (means - x[0] * np.exp(x[1] * AT)), [1, 0.1]).x


def codes_of(messages):
    return [message.code for message in messages]


@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal"])
@pytest.mark.slow
def test_under_misfit_it_takes_robust_errors_to_match_a_bootstrap(skewed, weights):
    rng = np.random.default_rng(1)
    bootstrap_errors = np.std([by_hand(rng.choice(skewed, len(skewed)), weights) for _ in range(400)], axis=0)
    problem = Problem(exponential, SPACE, means_of(skewed), AT, weights=weights)
    robust, classical = (
        list(estimate(p).std_errors.values()) for p in (problem, replace(problem, errors="classical"))
    )
    np.testing.assert_allclose(robust, bootstrap_errors, rtol=0.1)
    assert weights == "identity" or not np.allclose(classical, bootstrap_errors, rtol=0.2)


@pytest.fixture(scope="module")
def two_samples(skewed):
    return means_of(skewed[:, :4]).join(means_of(skewed[::-1, 4:]))


def test_pickled_sums_of_households_influence_give_the_same_inference_as_the_households(two_samples):
    sums = SummedInfluence(*two_samples.shares.crossed(np.eye(6), np.eye(6)))
    stored = pickle.loads(pickle.dumps(two_samples.with_shares(sums)))
    direct = estimate(Problem(exponential, SPACE, two_samples, AT))
    from_sums = estimate(Problem(exponential, SPACE, stored, AT))
    assert from_sums.std_errors == pytest.approx(direct.std_errors, rel=1e-9)
    assert from_sums.tests["overidentification"].statistic == pytest.approx(
        direct.tests["overidentification"].statistic
    )


def test_without_households_influence_a_note_says_that_the_weights_count_as_known(two_samples):
    without_households = pickle.loads(pickle.dumps(two_samples))
    result = estimate(Problem(exponential, SPACE, without_households, AT))
    assert "weights-taken-as-known" in codes_of(result.notes)


@pytest.fixture(scope="module")
def tests_on_thin_cells():
    """Tests that 12 heavy-tailed variables are white noise, from 78 covariances, by their true MA(1) term."""
    rng = np.random.default_rng(2)
    first, second = np.triu_indices(12)
    jacobian = 1.0 * (first == second)[:, None]
    labels = pd.DataFrame({"moment": (first == second).astype(str)})
    tests = {0.0: [], 0.6: []}
    for moving_average, samples in ((0.0, 300), (0.6, 20)):
        for _ in range(samples):
            x = rng.standard_t(5, (200, 12))
            x = np.where(rng.random(x.shape) < 0.35, np.nan, x + moving_average * np.roll(x, 1, axis=1))
            moments = means_of(x[:, first] * x[:, second])
            weights = pooled_weights(replace(moments, labels=labels), moments.covariance)
            own_squares = moments.shares.crossed(weights[None], weights[None])[1][0, 0]
            test = overidentification(moments.values, jacobian, moments.covariance, weights, own_squares)
            tests[moving_average].append(test)
    return tests


def test_the_overidentification_test_has_a_degree_for_each_moment_beyond_the_parameters(tests_on_thin_cells):
    assert tests_on_thin_cells[0.6][-1].degrees == 77


def test_the_overidentification_test_keeps_its_size_with_many_thin_cells(tests_on_thin_cells):
    p_values = np.array([test.p_value for test in tests_on_thin_cells[0.0]])
    assert 0.02 <= np.mean(p_values < 0.05) <= 0.10
    assert 0.12 <= np.mean(p_values < 0.2) <= 0.28
    assert p_values.max() < 1


def test_the_overidentification_test_rejects_a_wrong_model_with_many_thin_cells(tests_on_thin_cells):
    assert max(test.p_value for test in tests_on_thin_cells[0.6]) < 0.05


X = np.array([[1.0, 1.0], [1.0, 0.9], [1.0, 1.1]])
ERRORS = 0.01 * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))


def linear(p, x):
    return x @ jnp.array([p["v"], p["w"]])


def two_variances(v, **options):
    """A fit of two nearly collinear variances, to moments that are exact at `v` and w = 0.5."""
    moments = Moments(pd.DataFrame({"moment": "m", "year": range(3)}), X @ [v, 0.5], 1e-4 * np.eye(3))
    space = ParameterSpace([Parameter("v", 0.1, 0.0), Parameter("w", 0.1, 0.0)])
    return estimate(Problem(linear, space, moments, X, **options))


@pytest.fixture(scope="module")
def just_on_bound():
    """Without its bound, `v` would be only one standard error below zero."""
    return two_variances(-ERRORS[0])


def test_a_parameter_on_its_bound_has_a_one_sided_interval(just_on_bound):
    interval = just_on_bound.to_frame().loc["v", ["lower", "upper"]].tolist()
    assert interval == pytest.approx([0, 1.96 * ERRORS[0]], rel=1e-3)


def test_a_bound_that_barely_binds_does_not_shrink_the_error_of_another_parameter(just_on_bound):
    table = just_on_bound.to_frame()
    assert just_on_bound.std_errors["w"] == pytest.approx(ERRORS[1])
    assert table["lower"]["w"] < 0.5 < table["upper"]["w"]


def test_a_one_sided_interval_survives_saving(just_on_bound, tmp_path):
    loaded = hetinc.load(just_on_bound.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.to_frame(), just_on_bound.to_frame())


@pytest.mark.parametrize("simulated", [False, True])
def test_an_interval_stops_at_the_bound(simulated):
    row = two_variances(ERRORS[0], slow=simulated).to_frame().loc["v"]
    assert (row["lower"], row["upper"]) == (0, pytest.approx(2.96 * ERRORS[0], rel=1e-3))


@pytest.mark.parametrize(("simulated", "status"), [(False, "estimated"), (True, "weak")])
def test_a_variance_near_its_bound_is_weak_only_if_the_model_is_simulated(simulated, status):
    assert two_variances(ERRORS[0], slow=simulated).to_frame().loc["v", "status"] == status


def test_an_interval_in_logs_is_that_of_the_logarithm(tmp_path):
    space = ParameterSpace([Parameter("v", 0.1, 0.0, log_interval=True), Parameter("w", 0.1)])
    result = estimate(replace(two_variances(0.2).problem, space=space))
    value, error = result.delta(lambda p: jnp.log(p["v"]))
    row = hetinc.load(result.save(tmp_path)).to_frame(0.9).loc["v"]
    assert np.log([row["lower"], row["upper"]]) == pytest.approx(scipy.stats.norm.interval(0.9, value, error))


ONE_NOISY_MOMENT = np.random.default_rng(3).normal(1, [9, 1, 1, 1, 1, 1], (500, 6))


def warnings_by_code(values, weights):
    result = estimate(Problem(exponential, SPACE, means_of(values), AT, weights=weights))
    return {warning.code: warning.data for warning in result.warnings}


def test_optimal_weights_from_few_households_earn_a_warning():
    warnings = warnings_by_code(ONE_NOISY_MOMENT, "optimal")
    assert warnings["optimal-weights-biased"] == {"moments": 6, "households": 500}


def test_identity_weights_earn_a_warning_only_if_a_few_moments_hold_the_noise(skewed):
    data = warnings_by_code(ONE_NOISY_MOMENT, "identity")["identity-weights-inefficient"]
    assert (data["noisiest"], data["moments"]) == (1, 6)
    assert "identity-weights-inefficient" not in warnings_by_code(skewed, "identity")


def test_diagonal_weights_earn_no_warning():
    assert not warnings_by_code(ONE_NOISY_MOMENT, "diagonal")


def offset(p, x):
    return linear(p, x) + p["assumed"] * x[:, 0]


@pytest.mark.parametrize("other", [0.01, 0.2])
def test_an_assumed_value_is_reported_if_it_moves_a_headline_figure_by_more_than_its_error(other):
    moments = Moments(pd.DataFrame({"moment": "m", "year": range(3)}), X @ [0.5, 0.5], 1e-4 * np.eye(3))
    space = ParameterSpace([Parameter("v", 0.1), Parameter("w", 0.1), Parameter("assumed", 0.0, fixed=True)])
    settings = {"headline": {"v": "a variance"}, "assumptions": {"assumed": lambda _: [other]}}
    result = estimate(Problem(offset, space, moments, X, **settings))
    assert bool(result.notes) == bool(result.tables) == (other > ERRORS[0])
    assert set(codes_of(result.notes)) <= {"assumption-matters"}
    for table in result.tables.values():
        assert table["v"].to_dict() == pytest.approx({"assumed = 0": 0.5, "assumed = 0.2": 0.3}, abs=1e-4)


@pytest.mark.parametrize(
    ("restrictions", "households", "warns"), [(3, 500, False), (9, 500, True), (9, 10**6, False)]
)
def test_a_wald_test_of_many_restrictions_on_few_households_warns(restrictions, households, warns, caplog):
    assert wald(np.ones(restrictions), np.eye(restrictions), households).statistic == pytest.approx(
        restrictions
    )
    assert ("too often" in caplog.text) == warns


def line(p, at):
    return p["level"] + p["slope"] * at


@pytest.mark.parametrize(("slope", "warns"), [(-0.05, True), (-0.001, False)])
def test_a_test_of_fit_that_passes_only_beyond_a_bound_says_so(slope, warns):
    at = np.arange(6.0)
    moments = Moments(pd.DataFrame({"moment": at}), 1 + slope * at, 1e-4 * np.eye(6))
    space = ParameterSpace([Parameter("level", 0.5), Parameter("slope", 0.1, 0)])
    result = estimate(Problem(line, space, moments, at))
    assert result.status["slope"] == "on bound"
    assert result.tests["overidentification"].p_value > 0.99
    assert ("rejected-within-bounds" in codes_of(result.warnings)) == warns


def test_an_estimate_on_a_bound_is_never_rounded_beyond_it():
    def log_coordinates(space):
        box = SearchBox(*space.bounds, np.array([0.0, 3.0]), np.zeros(2, bool))
        return replace(box, lower=box.from_free(box.lower), upper=box.from_free(box.upper))

    at = np.arange(6.0)
    moments = Moments(pd.DataFrame({"moment": at}), 1 + 20 * at, 1e-4 * np.eye(6))
    for upper in np.random.default_rng(0).uniform(5, 15, 8):
        space = ParameterSpace([Parameter("level", 0.5, -99, 99), Parameter("slope", 1.0, 0.2, upper)])
        slope = estimate(Problem(line, space, moments, at, coordinates=log_coordinates)).estimates["slope"]
        assert upper - 1e-9 < slope <= upper
