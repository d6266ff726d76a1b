"""Fits of panels that are simulated from the model, and the pieces of a fit."""

import pickle
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.data.influence import joint_covariance
from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.models import kaplan
from hetinc.models.kaplan.parameters import as_float_arrays
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.profiles import ProfileRegressors, mean_profile
from hetinc.models.kaplan.synthetic import simulate_lives

SMALL = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
TRUTH = published("table2-1").values


@pytest.fixture(scope="module")
def panel():
    return kaplan.simulate_panel(households=5469, waves=11, seed=0, grids=SMALL)


@pytest.fixture(scope="module")
def result(panel):
    factors = {"gamma": 1.3, "sigma": 0.7, "chi": 1.3, "borrowing_limit": 0.7, "cv_phi": 1.3}
    return kaplan.fit(panel, grids=SMALL, start={name: x * TRUTH[name] for name, x in factors.items()})


@pytest.mark.slow
def test_quicker_replications_are_those_of_an_ordinary_search(result, bootstrap_gaps):
    gaps = bootstrap_gaps(result, 4, ["gamma", "sigma", "borrowing_limit", "v_mu_c", "beta"], [None, 2])
    # On so coarse a grid the objective has kinks, and the last sample has a second minimum nearby.
    assert gaps[None][:-1].max() < 0.1
    assert gaps[None][-1].max() < 0.2
    assert np.sqrt(np.mean(gaps[2] ** 2)) < 0.5  # which would add 12% to a standard error


def test_a_fit_from_a_distant_start_recovers_the_parameters(result):
    assert result.converged
    for name in ("gamma", "sigma", "chi", "borrowing_limit", "beta", "mean_phi"):
        assert abs(result.estimates[name] - TRUTH[name]) < 3 * result.std_errors[name], name


def test_the_true_model_is_not_rejected(result):
    assert result.tests["overidentification"].p_value > 0.001


def test_a_result_has_the_papers_figures(result):
    assert {"fit", "labour wedge", "wealth", "margins of hours"} <= set(result.curves)


def test_the_figure_of_the_fit_shows_unmatched_profiles_too(result):
    assert result.curves["fit"]["panel"].nunique() == 7


def test_min_cell_keeps_thin_cells_out_of_the_figure_of_the_fit(result):
    min_cell = int(result.moments["count"].median())
    optimum = replace(result._optimum, problem=result.problem.changed(min_cell=min_cell))
    reviewed = result.problem.reporting.review(replace(result, _optimum=optimum))
    thin = result.moments[result.moments["count"] < min_cell]
    assert np.isin(thin["data"], result.curves["fit"]["value"]).all()
    assert not np.isin(thin["data"], reviewed.curves["fit"]["value"]).any()


def test_the_wealthier_consume_more_and_work_less(result):
    policies = result.curves["policy functions"]
    changes = policies.groupby(["panel", "series"])["value"].diff()
    assert changes[policies["panel"] == "consumption"].min() > 0
    assert changes[policies["panel"] == "hours"].max() < 0


def test_a_result_notes_the_moments_that_it_matched(result):
    [note] = [note for note in result.notes if note.code == "kaplan-moments-matched"]
    assert note.data == {"moments": result.moments["moment"].unique().tolist()}


def test_the_figures_of_the_first_stage_hold_the_truth_in_narrow_bands(result):
    p = kaplan.Parameters()
    curves = pd.concat(result.curves[name] for name in ("wages", "unemployment"))
    persistent = p.v_eta * (1 - p.rho ** (2 * np.arange(1, 37))) / (1 - p.rho**2)
    for name, series, truth in [
        ("parts of var(log wage)", "persistent", persistent),
        ("parts of var(log wage)", "transitory, with measurement error", p.v_eps),
        ("var(log wage)", "model", p.v_alpha + persistent + p.v_eps),
        ("var(log wage)", "data", p.v_alpha + persistent + p.v_eps),
        ("share with any unemployment", "model", p.incidence[:36]),
        ("mean weeks, if any", "model", 52 * p.spell_mean),
    ]:
        line = curves[(curves["panel"] == name) & (curves["series"] == series)]
        assert (np.abs(line["value"] - np.asarray(truth)) < 3.5 * line["std_error"]).all(), name
        assert (line["std_error"] < line["value"] / 4).all(), name


@pytest.mark.parametrize(
    ("title", "plot"),
    [("wages", "autocovariance of log wages"), ("ratios of hours", "50-10 ratio of hours")],
)
def test_the_models_line_lies_within_the_band_of_the_datas(result, title, plot):
    lines = result.curves[title].query(f"panel == '{plot}'").groupby("series")
    data = lines.get_group("data")
    model = lines.get_group("model")
    assert (np.abs(data["value"] - model["value"].to_numpy()) < 4 * data["std_error"]).all()


@pytest.mark.slow
def test_the_jacobian_in_stages_is_that_of_one_program(result):
    objective = result.problem.objective
    point = objective.box.from_free(result.problem.space.start)
    whole = jax.jit(partial(objective.linearise), compiler_options={"xla_backend_optimization_level": 0})(
        point
    )
    for one, other in zip(objective.linearise(point), whole, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-7)


def test_the_objective_can_be_jitted(result):
    objective = result.problem.objective
    point = objective.box.from_free(np.array([result.estimates[p.name] for p in result.problem.space.free]))
    assert float(jax.jit(objective)(point)) == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.slow
def test_a_smaller_sample_compiles_nothing(panel, caplog):
    result = kaplan.fit(panel, grids=SMALL)  # now, since only the latest programs stay loaded
    with jax.log_compiles():
        again = kaplan.fit(panel.keep("id % 100 != 0"), grids=SMALL)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]
    assert abs(again.estimates["gamma"] - result.estimates["gamma"]) < result.std_errors["gamma"]


@pytest.fixture(scope="module")
def hard_workers():
    """Panels whose hours exceed the default `average_hours`, with each way of setting that parameter."""
    values = {"mean_phi": 40.0}
    options = {"households": 3_000, "grids": SMALL}
    automatic = kaplan.simulate_panel(values=values, **options)
    hours = np.exp(automatic.keep("experience <= 38")["log_hours"].mean()) / 5200
    return {
        "automatic": automatic,
        "right": kaplan.simulate_panel(values=values | {"average_hours": hours}, **options),
        "wrong": kaplan.simulate_panel(kaplan.Parameters(**values), **options),
    }


def test_simulated_pensions_rest_on_the_hours_that_a_fit_will_find(hard_workers):
    wealth = {name: sample["wealth"].mean() for name, sample in hard_workers.items()}
    assert abs(wealth["automatic"] - wealth["right"]) < abs(wealth["automatic"] - wealth["wrong"]) / 5


def test_a_simulation_warns_only_if_pensions_rest_on_the_wrong_hours(hard_workers):
    assert not hard_workers["right"].warnings
    warning = hard_workers["wrong"].warnings[0]
    assert warning.code == "kaplan-average-hours-mismatch"
    assert warning.data["average_hours"] == 0.44


def test_the_first_stage_recovers_its_scalar_parameters(result):
    p = kaplan.Parameters()
    table = result.tables["first stage"].set_index("name")
    names = [name for name in table.index if hasattr(p, name)]
    assert len(names) == 13
    for name in names:
        assert abs(table.estimate[name] - getattr(p, name)) < 3.5 * table.std_error[name] + 1e-3, name


def test_the_first_stage_recovers_its_profiles(result):
    p = kaplan.Parameters()
    gap = result.parameters.wage_profile - p.wage_profile
    assert np.abs(gap - gap.mean()).max() < 0.04
    np.testing.assert_allclose(result.parameters.incidence, p.incidence, atol=0.02)


def test_a_pickled_problem_resimulates_a_panel_like_the_data(result, panel):
    again, survey = pickle.loads(pickle.dumps(result.problem)).resimulate(result.parameters, 3)
    assert survey is None
    np.testing.assert_array_equal(again["experience"], panel["experience"])
    assert np.mean(again["log_hours"]) == pytest.approx(np.mean(panel["log_hours"]), abs=0.01)


def test_counterfactuals_are_on_the_grids_of_the_fit(result, monkeypatch):
    """The model's functions have their own tests. Stand-ins spare a minute of compiling."""
    monkeypatch.setattr(kaplan, "mpc", lambda p, groups, grids: np.full((38, groups), grids.assets) * p.gamma)
    monkeypatch.setattr(kaplan, "insurance", lambda p, grids: Insurance(*np.ones((2, 37))))
    spent = hetinc.counterfactuals(result).curves["marginal propensity to consume"]
    np.testing.assert_allclose(spent["std_error"], SMALL.assets * result.std_errors["gamma"])


def test_a_reform_outside_a_parameters_range_is_refused(result):
    with pytest.raises(InputError, match="outside its range"):
        hetinc.counterfactuals(result, {"reform": {"borrowing_limit": 1.0}})


@pytest.mark.slow
def test_gradients_match_differences_through_the_calibration():
    p = as_float_arrays(kaplan.Parameters(lazy=0.3, v_mu_y=0.01, tau_0=0.01))
    names = [
        "gamma",
        "sigma",
        "cv_phi",
        "borrowing_limit",
        "chi",
        "lazy",
        "v_mu_y",
        "v_mu_h",
        "v_mu_c",
        "rho",
    ]

    def outputs(x):
        found, profiles = kaplan.calibrate(with_fields(p, dict(zip(names, x, strict=True))), grids=SMALL)
        return jax.numpy.concatenate([*profiles[:7], found.beta[None], jax.numpy.log(found.mean_phi)[None]])

    x, compiled = np.array([getattr(p, name) for name in names]), jax.jit(outputs)
    exact = jax.jit(jax.jacrev(outputs), compiler_options={"xla_backend_optimization_level": 0})(x)
    for name, step, derivative in zip(names, 1e-4 * np.diag(x), exact.T, strict=True):
        difference = (compiled(x + step) - compiled(x - step)) / (2 * step.sum())
        assert np.linalg.norm(derivative - difference) < 0.01 * np.linalg.norm(difference), name


def test_profiles_and_their_errors_match_dense_least_squares(panel):
    rows = panel.keep("experience <= 38")
    found = mean_profile(ProfileRegressors.of(rows, "C(year)"), rows["log_hours"])
    years = pd.get_dummies(rows["year"], drop_first=True).to_numpy(float)
    x = np.c_[pd.get_dummies(rows["experience"]).to_numpy(float), years - years.mean(0)]
    inverse = np.linalg.inv(x.T @ x)
    coefficients = inverse @ x.T @ rows["log_hours"]
    scores = (
        pd.DataFrame(x * (rows["log_hours"] - x @ coefficients)[:, None]).groupby(rows["id"]).sum().to_numpy()
    )
    np.testing.assert_allclose(found.estimate.values, coefficients[:36])
    expected = (inverse @ scores.T @ scores @ inverse)[:36, :36]
    np.testing.assert_allclose(joint_covariance([found.estimate]), expected, rtol=2e-3, atol=1e-12)


@pytest.fixture(scope="module")
def problem_with_survey(panel):
    survey = Panel(panel.frame.drop(columns="id").iloc[::4])
    return kaplan.problem(panel, survey=survey, grids=SMALL, weight_replications=25, preset="table2-3")


def test_seven_profiles_give_every_moment_but_one_mean_of_consumption(problem_with_survey):
    assert problem_with_survey.moments.used.sum() == 7 * 36 - 1


def test_bootstrap_weights_approach_the_inverse_clustered_variances(problem_with_survey):
    moments = problem_with_survey.moments
    ratios = problem_with_survey.weights * moments.std_errors**2
    assert np.median(ratios[moments.used]) == pytest.approx(1, abs=0.15)


def test_the_surveys_moments_are_independent_of_the_panels(problem_with_survey):
    moments = problem_with_survey.moments
    from_survey = moments.labels["moment"].str.contains("consumption")
    assert not moments.covariance[np.ix_(from_survey, ~from_survey)].any()


@pytest.mark.parametrize("effects", ["year", "cohort"])
def test_effects_remove_their_own_trend(panel, effects):
    trend = {"year": "year", "cohort": "(year - experience)"}[effects]
    drifting = panel.assign(log_consumption=f"log_consumption + 0.02 * {trend}")
    values = [kaplan.problem(rows, effects=effects, grids=SMALL).moments.values for rows in (panel, drifting)]
    np.testing.assert_allclose(*values, atol=1e-8)


@pytest.fixture(scope="module")
def problem_with_few_columns(panel):
    bare = Panel(panel.frame.drop(columns=["wealth", "weeks_unemployed", "experience"]))
    return kaplan.problem(bare, grids=SMALL)


def test_a_panel_without_wealth_gets_a_note_for_each_default(problem_with_few_columns):
    codes = [note.code for note in problem_with_few_columns.notes]
    assert codes.count("kaplan-default-initial-wealth") == 1
    assert codes.count("kaplan-default-retirement-wealth") == 1


def test_a_panel_without_wealth_gets_the_papers_target(problem_with_few_columns):
    assert problem_with_few_columns.inputs.targets.retirement_wealth == 3.52


def test_a_panel_without_unemployment_gets_a_warning(problem_with_few_columns):
    assert problem_with_few_columns.warnings[0].code == "kaplan-default-unemployment"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "table2-5"}, "Did you mean"),
        ({"fix": {"borrowing_limit": 0.2}}, "outside its range"),
        ({"time_endowment": 1.0}, "time endowment"),
        ({"grids": {"assets": 10**6}}, "asset points"),
        ({"moments": ["var_w"]}, "Unknown moment"),
        ({"controls": "C(age)"}, "cannot tell experience"),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises(InputError, match=message):
        kaplan.fit(panel, **options)


def test_presets_follow_the_tables():
    assert len(kaplan.PRESETS) == 14
    assert published("table1-2").estimated == ("gamma", "sigma", "cv_phi")
    last = published("table6-4")
    assert (last.moments, last.effects, last.spells) == (kaplan.Profiles._fields[:7], "cohort", True)


def test_the_default_parameters_are_those_of_the_default_preset():
    assert all(getattr(kaplan.Parameters(), name) == value for name, value in TRUTH.items())


def test_the_labour_wedge_accounts_for_the_fall_in_hours_inequality():
    p = kaplan.Parameters()
    wedge = kaplan.labour_wedge(p, simulate_lives(p, 20_000, 0, SMALL)).loc[18]
    assert wedge["unemployment"] < wedge["hours"] / 2 < 0
    assert abs(wedge["other"]) < abs(wedge["hours"]) / 10


def test_the_split_within_and_between_groups_matches_direct_sums(panel):
    rows = panel.assign(idle="weeks_unemployed > 0").keep("experience == 10 or experience == 11")
    young = rows.frame.query("experience == 10")
    split = kaplan.within_between(rows, ["idle"])
    assert split.between[10] == pytest.approx(young.groupby("idle").log_hours.transform("mean").var(ddof=0))
    older = rows.frame.query("experience == 11")
    change = older.groupby("idle").log_hours.var(ddof=0) - young.groupby("idle").log_hours.var(ddof=0)
    expected = change @ older.idle.value_counts(normalize=True)
    assert split.within_fixed_mix.diff()[11] == pytest.approx(expected)


def test_the_margins_of_hours_add_up_to_their_variance(panel):
    margins = kaplan.hours_margins(panel).loc[10]
    variance = panel.frame.query("experience == 10").log_hours.var(ddof=0)
    assert margins.extensive + margins.intensive + 2 * margins.covariance == pytest.approx(variance)


def test_the_statistics_of_wealth_match_direct_sums(panel):
    one_year = panel.keep("year == 1980")
    wealth = one_year.frame.query("experience == 30").wealth.to_numpy()
    statistics = kaplan.wealth_statistics(one_year).loc[30]
    gini = np.abs(wealth[:, None] - wealth).mean() / wealth.mean() / 2
    assert statistics["Gini of wealth"] == pytest.approx(gini)
    assert statistics["var(log wealth)"] == pytest.approx(np.log(wealth[wealth > 0]).var())


def test_no_single_cell_moves_the_level_of_the_consumption_profile(panel):
    problems = [
        kaplan.problem(rows, grids=SMALL, effects="raw")
        for rows in (panel, panel.assign(log_consumption="log_consumption + 0.1 * (experience == 3)"))
    ]
    moved = (problems[1].moments.values - problems[0].moments.values)[:35]
    assert moved[0] == pytest.approx(0.1, rel=0.05)
    assert np.abs(moved[1:]).max() < 0.005
