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
    means, seen = np.nanmean(values, axis=0), np.isfinite(values)
    shares = np.nan_to_num(values - means) / seen.sum(axis=0)
    covariance = shares.T @ shares
    inverse = {"identity": np.eye(6), "diagonal": np.diag(np.diag(covariance)), "optimal": covariance}[
        weights
    ]
    root = np.linalg.cholesky(np.linalg.inv(inverse)).T
    return scipy.optimize.least_squares(lambda x: root @ (means - x[0] * np.exp(x[1] * AT)), [1, 0.1]).x


@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal"])
def test_robust_errors_match_a_bootstrap_under_misfit_and_classical_ones_do_not(skewed, weights):
    rng = np.random.default_rng(1)
    spread = np.std([by_hand(rng.choice(skewed, len(skewed)), weights) for _ in range(400)], axis=0)
    problem = Problem(exponential, SPACE, means_of(skewed), AT, weights=weights)
    robust, classical = (
        list(estimate(p).std_errors.values()) for p in (problem, replace(problem, errors="classical"))
    )
    np.testing.assert_allclose(robust, spread, rtol=0.1)
    assert weights == "identity" or not np.allclose(classical, spread, rtol=0.2)


def test_summed_shares_give_the_same_errors_and_survive_a_pickle(skewed):
    moments = means_of(skewed[:, :4]).join(means_of(skewed[::-1, 4:]))
    stored = pickle.loads(
        pickle.dumps(moments.with_shares(SummedInfluence(*moments.shares.crossed(np.eye(6), np.eye(6)))))
    )
    direct, again = (estimate(Problem(exponential, SPACE, m, AT)) for m in (moments, stored))
    assert again.std_errors == pytest.approx(direct.std_errors, rel=1e-9)
    assert again.tests["overidentification"].statistic == pytest.approx(
        direct.tests["overidentification"].statistic
    )
    bare = estimate(Problem(exponential, SPACE, pickle.loads(pickle.dumps(moments)), AT))
    assert any("take the weights as known" in note for note in bare.notes)


def test_the_test_keeps_its_size_and_power_with_many_thin_heavy_tailed_cells():
    rng = np.random.default_rng(2)
    first, second = np.triu_indices(12)
    jacobian, p_values = 1.0 * (first == second)[:, None], {0.0: [], 0.6: []}
    labels = pd.DataFrame({"moment": (first == second).astype(str)})
    for memory, samples in ((0.0, 300), (0.6, 20)):
        for _ in range(samples):
            x = rng.standard_t(5, (200, 12))
            x = np.where(rng.random(x.shape) < 0.35, np.nan, x + memory * np.roll(x, 1, axis=1))
            moments = means_of(x[:, first] * x[:, second])
            weights = pooled_weights(replace(moments, labels=labels), moments.covariance)
            own = moments.shares.crossed(weights[None], weights[None])[1][0, 0]
            test = overidentification(moments.values, jacobian, moments.covariance, weights, own)
            p_values[memory].append(test.p_value)
    assert test.degrees == 77
    assert 0.02 <= np.mean(np.less(p_values[0.0], 0.05)) <= 0.10
    assert 0.12 <= np.mean(np.less(p_values[0.0], 0.2)) <= 0.28
    assert max(p_values[0.0]) < 1
    assert max(p_values[0.6]) < 0.05


X = np.array([[1.0, 1.0], [1.0, 0.9], [1.0, 1.1]])
ERRORS = 0.01 * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))


def linear(p, x):
    return x @ jnp.array([p["v"], p["w"]])


def two_variances(v, **options):
    moments = Moments(pd.DataFrame({"moment": "m", "year": range(3)}), X @ [v, 0.5], 1e-4 * np.eye(3))
    space = ParameterSpace([Parameter("v", 0.1, 0.0), Parameter("w", 0.1, 0.0)])
    return estimate(Problem(linear, space, moments, X, **options))


def test_a_parameter_on_its_bound_has_a_one_sided_interval_and_leaves_its_neighbours_error(tmp_path):
    result = two_variances(-ERRORS[0])
    table = result.to_frame()
    assert table.loc["v", ["lower", "upper"]].tolist() == pytest.approx([0, 1.96 * ERRORS[0]], rel=1e-3)
    assert result.std_errors["w"] == pytest.approx(ERRORS[1])
    assert table["lower"]["w"] < 0.5 < table["upper"]["w"]
    pd.testing.assert_frame_equal(hetinc.load(result.save(tmp_path)).to_frame(), table)


def test_an_interval_stops_at_the_bound_and_is_weak_where_the_model_is_simulated():
    for slow, status in ((False, "estimated"), (True, "weak")):
        row = two_variances(ERRORS[0], slow=slow).to_frame().loc["v"]
        assert (row["lower"], row["upper"], row["status"]) == (
            0,
            pytest.approx(2.96 * ERRORS[0], rel=1e-3),
            status,
        )


def test_an_interval_in_logs_is_that_of_the_logarithm(tmp_path):
    space = ParameterSpace([Parameter("v", 0.1, 0.0, log_interval=True), Parameter("w", 0.1)])
    result = estimate(replace(two_variances(0.2).problem, space=space))
    value, error = result.delta(lambda p: jnp.log(p["v"]))
    row = hetinc.load(result.save(tmp_path)).to_frame(0.9).loc["v"]
    assert np.log([row["lower"], row["upper"]]) == pytest.approx(scipy.stats.norm.interval(0.9, value, error))


def test_weights_that_mislead_are_named(skewed):
    def warnings(values, weights):
        return " ".join(estimate(Problem(exponential, SPACE, means_of(values), AT, weights=weights)).warnings)

    noisy = np.random.default_rng(3).normal(1, [9, 1, 1, 1, 1, 1], (500, 6))
    assert "Altonji and Segal" in warnings(noisy, "optimal")
    assert "1 of 6 hold" in warnings(noisy, "identity")
    assert not warnings(noisy, "diagonal")
    assert "Identity" not in warnings(skewed, "identity")


def offset(p, x):
    return linear(p, x) + p["assumed"] * x[:, 0]


@pytest.mark.parametrize("other", [0.01, 0.2])
def test_an_assumed_value_is_reported_if_it_moves_a_headline_figure_by_more_than_its_error(other):
    moments = Moments(pd.DataFrame({"moment": "m", "year": range(3)}), X @ [0.5, 0.5], 1e-4 * np.eye(3))
    space = ParameterSpace([Parameter("v", 0.1), Parameter("w", 0.1), Parameter("assumed", 0.0, fixed=True)])
    told = {"headline": {"v": "a variance"}, "assumptions": {"assumed": lambda _: [other]}}
    result = estimate(Problem(offset, space, moments, X, **told))
    assert bool(result.notes) == bool(result.tables) == (other > ERRORS[0])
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


def _line(p, at):
    return p["level"] + p["slope"] * at


@pytest.mark.parametrize(("slope", "told"), [(-0.05, True), (-0.001, False)])
def test_a_test_of_fit_that_passes_only_beyond_a_bound_says_so(slope, told):
    at = np.arange(6.0)
    moments = Moments(pd.DataFrame({"moment": at}), 1 + slope * at, 1e-4 * np.eye(6))
    space = ParameterSpace([Parameter("level", 0.5), Parameter("slope", 0.1, 0)])
    result = estimate(Problem(_line, space, moments, at))
    assert result.status["slope"] == "on bound"
    assert result.tests["overidentification"].p_value > 0.99
    assert any("held there, it is rejected" in warning for warning in result.warnings) == told


def test_an_estimate_on_a_bound_is_never_rounded_beyond_it():
    def bent(space):
        box = SearchBox(*space.bounds, np.array([0.0, 3.0]), np.zeros(2, bool))
        return replace(box, lower=box.from_free(box.lower), upper=box.from_free(box.upper))

    at = np.arange(6.0)
    moments = Moments(pd.DataFrame({"moment": at}), 1 + 20 * at, 1e-4 * np.eye(6))
    for upper in np.random.default_rng(0).uniform(5, 15, 8):
        space = ParameterSpace([Parameter("level", 0.5, -99, 99), Parameter("slope", 1.0, 0.2, upper)])
        slope = estimate(Problem(_line, space, moments, at, coordinates=bent)).estimates["slope"]
        assert upper - 1e-9 < slope <= upper
