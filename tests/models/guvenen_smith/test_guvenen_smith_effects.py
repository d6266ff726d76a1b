"""What is removed from the data, and the data's own curves."""

import numpy as np
import pandas as pd
import pytest

from hetinc import Panel, rules
from hetinc.data.storage import step
from hetinc.models.guvenen_smith import problem
from hetinc.models.guvenen_smith.data import AGE_GROUPS, about_lost_growth, observe
from hetinc.models.guvenen_smith.life_cycle import against_model, against_survey, missed_growth


def sample(seed, effects="cohort", households=600):
    """Log income rises by 0.02 a year of age, consumption by 0.01, and the latter's variance by 0.002."""
    rng = np.random.default_rng(seed)
    born, year = rng.integers(1926, 1960, (households, 1)), 1980 + np.arange(10)
    age, size = year - born, rng.integers(2, 6, (households, 10))
    shift = 0.1 * size + 0.2 * np.sin(year if effects == "year" else (born - 1) // 5)
    income = 0.02 * age + shift + 0.3 * rng.normal(size=born.shape) + 0.2 * rng.normal(size=age.shape)
    spent = 0.01 * age + shift + np.sqrt(0.002 * age) * rng.normal(size=age.shape)
    columns = {"id": np.arange(households)[:, None], "year": year, "age": age, "size": size}
    columns |= {"log_income": income, "log_consumption": spent}
    return Panel(pd.DataFrame({name: np.broadcast_to(x, age.shape).ravel() for name, x in columns.items()}))


@pytest.mark.parametrize("effects", ["year", "cohort"])
def test_effects_and_controls_go_and_the_age_profile_stays(effects):
    data = observe(sample(0, effects, 3000), AGE_GROUPS, False, effects, "size")
    np.testing.assert_allclose(
        data.profile.basis @ data.profile.coefficients, 0.02 * np.arange(41), atol=0.07
    )
    seen = data.seen.consumption > 0
    left = (data.sample.consumption - 0.01 * np.arange(25, 56)[:, None])[seen]
    assert left.var() == pytest.approx(0.002 * data.age.mean(), rel=0.03)


def test_the_papers_first_stage_is_least_squares_on_cohorts_and_controls_alone():
    panel = sample(0).keep("25 <= age <= 55")
    data = observe(panel, AGE_GROUPS, False, "cohort", "size", hold_age=False)
    rows = panel.frame
    regressors = np.c_[pd.get_dummies((rows["year"] - rows["age"] - 1) // 5, dtype=float), rows["size"]]
    logs = rows[["log_income", "log_consumption"]].to_numpy()
    residuals = logs - regressors @ np.linalg.lstsq(regressors, logs)[0]
    cells = data.age - data.first_age, data.panel.household
    found = np.c_[data.sample.income[cells], data.sample.consumption[cells]]
    np.testing.assert_allclose(found, residuals + logs.mean(axis=0), atol=1e-9)
    quadratic = np.polyfit(rows["age"], residuals[:, 0], 2)
    assert data.profile.rise(25, 55)[0] == pytest.approx(np.diff(np.polyval(quadratic, [25, 55]))[0])


def test_the_influence_of_the_papers_profile_predicts_what_a_change_of_weights_does():
    rows = sample(1).keep("25 <= age <= 55").frame
    change = 1e-5 * np.random.default_rng(1).normal(size=600)
    panels = [Panel(rows.assign(weight=1 + size * change[rows["id"]])) for size in (0, 1)]
    before, after = (observe(x, AGE_GROUPS, False, "cohort", "size", hold_age=False).profile for x in panels)
    predicted = before.influence @ change[rows["id"].unique()]
    np.testing.assert_allclose(after.coefficients - before.coefficients, predicted, rtol=1e-3)


@pytest.mark.parametrize(("growth", "warned"), [(0.0, False), (0.02, True)])
def test_the_papers_first_stage_warns_where_it_removes_growth_with_age(growth, warned):
    panel = sample(0).assign(log_income=f"log_income + ({growth} - 0.02) * age")
    data = observe(panel, AGE_GROUPS, False, "cohort", "size", hold_age=False)
    assert bool(about_lost_growth(data)) == warned


def test_the_first_stage_has_the_errors_that_repeated_samples_show():
    draws = [observe(sample(seed), AGE_GROUPS, False, "cohort", "size") for seed in range(60)]
    spread = np.std([data.profile.coefficients for data in draws], axis=0)
    errors = np.mean([np.linalg.norm(data.influence[:2], axis=1) for data in draws], axis=0)
    np.testing.assert_allclose(errors, spread, rtol=0.25)


def test_the_influence_of_the_effects_predicts_what_a_change_of_weights_does():
    rows = sample(1).keep("25 <= age <= 55").frame
    change = 1e-4 * np.random.default_rng(1).normal(size=600)
    before, after = (
        observe(Panel(rows.assign(weight=1 + size * change[rows["id"]])), AGE_GROUPS, False, "cohort", "size")
        for size in (0, 1)
    )
    errors = (before.influence[2:] @ change[rows["id"].unique()]).reshape(2, -1)
    seen = before.seen.income > 0
    for i, predicted in enumerate(-np.tensordot(errors, before.removed, 1)):
        found = (after.sample[i] - before.sample[i])[seen]
        np.testing.assert_allclose(found - found.mean(), predicted[seen], atol=0.01 * found.std())


def test_rows_with_an_empty_control_are_dropped_and_counted():
    data = observe(sample(0).assign(size="size / (id >= 7)"), AGE_GROUPS, False, "year", "size")
    assert data.panel.selection.set_index("step")["dropped"]["An empty control"] == 70


def test_imputed_and_survey_consumption_are_set_side_by_side_less_cohort_effects():
    survey = Panel(sample(2, households=2000).frame.drop(columns="id"))
    panel = step(lambda panel, survey: panel)(sample(3, households=2000), survey)
    assert panel.surveys == [survey]
    curves = against_survey(panel, survey)
    assert curves.groupby(["panel", "series"]).ngroups == 6
    for title, rise in {"mean log consumption": 0.01, "variance of log consumption": 0.002}.items():
        for _, line in curves[curves["panel"] == title].groupby("series"):
            slope = np.polyfit(line["at"], line["value"], 1, w=1 / line["std_error"])[0]
            assert slope == pytest.approx(rise, rel=0.35)


@pytest.mark.parametrize(("growth", "warned"), [(0.01, False), (0.03, True)])
def test_a_model_that_misses_the_growth_of_consumption_is_told(growth, warned):
    source = observe(sample(0, households=3000), AGE_GROUPS, False, "cohort", "size").source
    curves = against_model(*source, {"consumption": (growth * np.arange(41), np.ones(41))})
    assert ["0.90 in the model" in warning for warning in missed_growth(curves, 55)] == [True] * warned


def test_the_kurtosis_of_growth_tells_heavy_tails_from_normal_ones():
    normal = sample(0)
    jumps = 2.0 * (np.random.default_rng(0).random(len(normal)) < 0.02)
    heavy = normal.assign(log_income=lambda panel: panel["log_income"] + jumps)
    found = [observe(panel, AGE_GROUPS, False, "cohort", "size").kurtosis for panel in (normal, heavy)]
    assert found[0] == pytest.approx(3, abs=0.3)
    assert found[1] > 9


@pytest.mark.slow
def test_heavy_tails_change_the_default_fill_and_a_preset_keeps_the_papers():
    normal = sample(0)
    jumps = 2.0 * (np.random.default_rng(0).random(len(normal)) < 0.02)
    heavy = normal.assign(log_income=lambda panel: panel["log_income"] + jumps)
    problems = [
        problem(normal, panels=1),
        problem(heavy, panels=1),
        problem(heavy, panels=1, preset="benchmark"),
    ]
    assert [each.inputs.design.fill for each in problems] == ["rank", "mean", "rank"]
    assert ["kurtosis" in " ".join(each.warnings) for each in problems] == [False, False, True]


@pytest.mark.slow
def test_a_preset_makes_the_papers_choices_unless_told_otherwise():
    panel = sample(0).assign(wealth="exp(log_income) * age / 40", asset_share="0.2 + 0 * age")
    default = problem(panel, panels=1)
    papers = problem(panel, panels=1, preset="benchmark")
    undone = problem(panel, panels=1, preset="benchmark", effects="year", hold_age=True, wealth_over="labour")
    np.testing.assert_array_equal(undone.moments.values, default.moments.values)
    wealth = (default.moments.labels["moment"] == "wealth over income").to_numpy()
    assert papers.moments.values[wealth] == pytest.approx(0.8 * default.moments.values[wealth], abs=0.002)
    assert ["no term in age" in " ".join(each.warnings) for each in (default, papers)] == [False, True]
    assert "asset_share" not in papers.resimulate(papers.space.template, 0)[0]


def test_households_must_be_seen_five_times_by_55():
    kept = rules.seen_often(sample(0)).frame
    assert (kept["year"] - kept["age"]).min() == 1984 - 55
