"""Recovery of known processes, the authors' panel, and what is refused."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import hetinc
from hetinc.models import abb
from hetinc.models.abb.data import prepare
from hetinc.models.abb.model import Surfaces
from hetinc.models.abb.postestimation import precision_warnings
from hetinc.models.abb.regression import income_persistence

pytestmark = pytest.mark.slow
CORNERS = [f"persistence_{past}_{shock}" for past in ("low", "high") for shock in ("bad", "good")]
WAVES = 5
SHOCK = scipy.stats.t(4)


def simulated_rows(nonlinearity, households=3_000):
    """A panel from a process outside the model's family, and its true persistence at the four `CORNERS`.

    It has heavy tails, skipped waves and weights. The size of shocks grows with `nonlinearity` times eta
    squared. Consumption's response to eta is 0.4 at the median of assets, and falls with them.
    """
    random, shape = np.random.default_rng(0), (WAVES, households)
    eta = 0.5 * random.normal(size=shape)
    for t, shock in enumerate(SHOCK.rvs((WAVES - 1, households), random_state=random)):
        eta[t + 1] = 0.88 * eta[t] + (0.12 + nonlinearity * np.minimum(eta[t] ** 2, 2)) * shock
    eps, assets = 0.1 * SHOCK.rvs(shape, random_state=random), random.normal(size=shape)
    wave, household = np.indices(shape)
    age = 30 + household % 8 * 2 + 2 * wave
    columns = {"id": household, "year": 2000 + 2 * wave, "age": age, "weight": 1 + household % 2}
    columns |= {"log_income": 10 + 0.01 * age + 0.03 * wave + eta + eps, "wealth": np.sinh(assets)}
    columns["log_consumption"] = (0.4 - 0.1 * assets) * eta + 0.1 * eps + 0.2 * random.normal(size=shape)
    seen = np.random.default_rng(0).random(shape) > 0.15
    corners = 0.88 + 2 * nonlinearity * np.outer(
        np.quantile(eta, [1 / 12, 11 / 12]), SHOCK.ppf([1 / 12, 11 / 12])
    )
    return pd.DataFrame({name: values[seen] for name, values in columns.items()}), corners.ravel()


@pytest.fixture(scope="module")
def fitted():
    return abb.fit(hetinc.Panel(simulated_rows(0.12)[0]), points=60)


def test_a_large_panel_gives_persistence_at_extreme_ranks_to_a_tenth():
    frame, corners = simulated_rows(0.12, 10_000)
    result = hetinc.estimate(abb.problem(hetinc.Panel(frame), points=60).changed(review=None))
    assert result.converged
    np.testing.assert_allclose([result.estimates[name] for name in CORNERS], corners, atol=0.1)


def test_nonlinear_persistence_is_recovered(fitted):
    assert fitted.converged
    assert not fitted.warnings
    corners = fitted.to_frame().loc[CORNERS]
    assert (np.abs(corners["estimate"] - simulated_rows(0.12)[1]) < 3 * corners["std_error"]).all()


def test_equal_persistence_is_rejected_for_a_nonlinear_process(fitted):
    assert fitted.tests["the corners are equal"].p_value < 1e-6


def test_the_table_by_rank_agrees_with_the_estimates(fitted):
    surfaces = fitted.tables["persistence by rank"]
    assert surfaces.loc["eta"].iloc[10].tolist() == pytest.approx(
        [fitted.estimates[CORNERS[1]], fitted.std_errors[CORNERS[1]]], rel=0.01
    )


def test_the_model_matches_the_persistence_of_income_in_the_data(fitted):
    surfaces = fitted.tables["persistence by rank"]
    gap = surfaces.loc["income, model", "persistence"] - surfaces.loc["income, data", "persistence"]
    assert gap.abs().mean() < 0.03


def test_the_response_of_consumption_is_found(fitted):
    table = fitted.tables["consumption response"]
    truth = 0.4 - 0.1 * scipy.stats.norm.ppf(table["assets"].fillna(0.5))
    assert (np.abs(table["response"] - truth) < 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.03


def test_a_linear_process_has_flat_persistence():
    result = abb.fit(hetinc.Panel(simulated_rows(0.0)[0]), points=60)
    eta = result.tables["persistence by rank"].loc["eta"]
    assert (np.abs(eta["persistence"] - 0.88) < np.minimum(3.5 * eta["std_error"], 0.1)).all()
    assert result.tests["the corners are equal"].p_value > 0.01


def test_a_saved_fit_keeps_the_whole_process(fitted, tmp_path):
    process = hetinc.load(fitted.save(tmp_path)).parameters
    assert (process.first_age, process.last_age, process.period) == (30, 52, 2)
    assert jax.tree.all(jax.tree.map(np.array_equal, process, fitted.parameters))
    assert np.diff(process.mean_log_income(np.array([34, 48])))[0] == pytest.approx(0.14, abs=0.05)


def test_a_resimulated_panel_resembles_the_data(fitted):
    drawn = fitted.problem.resimulate(fitted.parameters, 1)[0]
    data = hetinc.Panel(simulated_rows(0.12)[0])
    pd.testing.assert_frame_equal(drawn.frame[["id", "year", "age"]], data.frame[["id", "year", "age"]])
    assert drawn["log_income"].std() == pytest.approx(data["log_income"].std(), rel=0.05)


def test_a_large_standard_error_of_persistence_gets_a_warning(fitted):
    wide_shocks = Surfaces(*np.full((4, 11), 1.0))
    noisy = replace(fitted, std_errors=fitted.std_errors | {CORNERS[0]: 0.3})
    [warning] = precision_warnings(noisy, fitted.problem.inputs, wide_shocks)
    assert warning.code == "abb-persistence-weakly-determined"
    assert CORNERS[0] in warning.data["names"]


def test_a_coarse_grid_gets_a_warning(fitted):
    narrow_shocks = Surfaces(*np.full((4, 11), 0.05))
    [warning] = precision_warnings(fitted, fitted.problem.inputs, narrow_shocks)
    assert (warning.code, warning.data) == ("abb-grid-too-coarse", {"points": 60})


def linear_pairs(seed):
    past, shock = np.random.default_rng(seed).normal(size=(2, 500))
    return past, 0.8 * past + 0.3 * shock


def test_quantile_regression_has_the_right_sampling_distribution():
    found = np.array(
        [income_persistence(*linear_pairs(seed), np.ones(500), np.arange(500)) for seed in range(15)]
    )
    assert found[:, 0].mean() == pytest.approx(0.8, abs=0.01)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(axis=0, ddof=1).mean(), rel=0.25)


def test_a_weight_in_quantile_regression_acts_as_copies_of_the_row():
    copies = 1 + 2 * (linear_pairs(0)[1] > 0)
    weighted = income_persistence(*linear_pairs(0), copies, np.arange(500))
    owner = np.arange(500).repeat(copies)
    copied = income_persistence(*np.repeat(linear_pairs(0), copies, axis=1), np.ones(len(owner)), owner)
    np.testing.assert_allclose(weighted[0], copied[0], atol=0.005)


def test_the_authors_panel_gives_the_persistence_of_independent_implementations(real_data):
    result = abb.fit(hetinc.read_panel(real_data / "abb_panel.csv"), preset="abb2017")
    found = {
        name: part["persistence"].to_numpy()
        for name, part in result.tables["persistence by rank"].groupby("surface")
    }
    expected = dict(list(pd.read_csv(real_data / "abb_expected.csv").groupby("surface")["persistence"]))
    assert result.converged
    np.testing.assert_allclose(found["income, data"], expected["y_data"], atol=0.01)
    for run in ("eta_em_seed0", "eta_em_seed1"):
        assert np.corrcoef(found["eta"], expected[run])[0, 1] > 0.8
    low_bad, low_good, high_bad, high_good = (result.estimates[name] for name in CORNERS)
    assert max(low_good, high_bad) < result.estimates["persistence"] < min(low_bad, high_good)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.query("year < 2004"), {}, "in 3 waves or more"),
        (lambda frame: frame.query("id < 150"), {}, "needs 200 households"),
        (lambda frame: frame.drop(columns="age"), {}, "needs 'age'"),
        (lambda frame: frame.rename(columns={"log_income": "dlog_income"}), {}, "levels and not growth"),
        (
            lambda frame: frame.assign(year=frame.year + (frame.id < 9) * (frame.year == 2002)),
            {},
            "evenly spaced",
        ),
        (lambda frame: frame, {"assets": "welth"}, "Did you mean 'wealth'"),
        (lambda frame: frame, {"points": 5}, "points must be"),
        (lambda frame: frame, {"penalty": -1}, "penalty must be"),
    ],
)
def test_unusable_input_is_refused(change, options, message):
    with pytest.raises(hetinc.InputError, match=message):
        abb.problem(hetinc.Panel(change(simulated_rows(0.0)[0])), **options)


@pytest.fixture(scope="module")
def one_cohort():
    process = abb.Parameters(profile=np.array([10, 0.2, 0, 0, 0]), period=1, last_age=34)
    panel = abb.simulate_panel(process, households=3_000, waves=10)
    return process, panel, abb.problem(panel).space


def test_one_cohort_has_no_age_terms_in_its_first_wave(one_cohort):
    _, _, space = one_cohort
    assert [name for name in space.names if name.startswith("initial_median")] == ["initial_median[level]"]


def test_one_cohort_keeps_its_age_profile(one_cohort):
    process, panel, space = one_cohort
    means = panel.frame.groupby("age")["log_income"].mean()
    np.testing.assert_allclose(space.template.mean_log_income(process.ages), means, atol=0.01)


def test_misreported_ages_are_set_by_the_calendar():
    frame = simulated_rows(0.0)[0].sort_values(["id", "year"])
    misreported = frame.assign(
        age=frame.age + (frame.year == 2002) * (frame.groupby("id").age.transform("size") > 2)
    )
    np.testing.assert_array_equal(prepare(hetinc.Panel(misreported), None, None).age, frame.age)


def test_logs_that_keep_their_mean_are_centred_on_the_grid():
    sample = prepare(hetinc.Panel(simulated_rows(0.0)[0]), None, "0")
    assert abs(sample.mean(sample.income)) < 1e-9
    assert sample.profile()[0] == pytest.approx(10.5, abs=0.1)


def test_the_test_of_fit_accepts_a_flexible_process(fitted):
    assert fitted.tests["overidentification"].p_value > 0.05


def test_the_test_of_fit_rejects_a_linear_fit_to_a_nonlinear_process():
    linear = abb.fit(hetinc.Panel(simulated_rows(0.12)[0]), preset="linear", points=60)
    assert linear.tests["overidentification"].p_value < 0.01


def test_the_hessian_is_that_of_the_objective(fitted):
    problem, point = fitted.problem, fitted._optimum.point
    hessian, objective = problem.sandwich_matrices(point).hessian, jax.jit(problem.objective)
    for draw in np.random.default_rng(0).normal(size=(3, len(point))):
        step = np.linalg.solve(np.linalg.cholesky(hessian).T, draw / np.linalg.norm(draw))
        rise = (objective(point + step) + objective(point - step)) / 2 - objective(point)
        assert rise == pytest.approx(1, rel=0.1)


def test_a_fit_for_estimates_alone_skips_the_hessian(fitted):
    assert fitted.problem.for_estimates().sandwich_matrices(fitted._optimum.point).hessian is None


def test_a_resample_with_ridges_converges(real_data):
    """Steps on the scores' outer product alone are still creeping after 150."""
    panel = hetinc.read_panel(real_data / "abb_panel.csv").resample(3)
    assert hetinc.estimate(abb.problem(panel).for_estimates().changed(review=None), max_steps=100).converged
