"""What is removed from the data, and the data's own curves."""

import numpy as np
import pandas as pd
import pytest

from hetinc import Panel, rules
from hetinc.data.storage import step
from hetinc.models.guvenen_smith import problem
from hetinc.models.guvenen_smith.data import prepare_data
from hetinc.models.guvenen_smith.data_checks import lost_growth_warnings
from hetinc.models.guvenen_smith.life_cycle import (
    ModelProfile,
    consumption_growth_warnings,
    data_and_model_curves,
    imputed_and_survey_curves,
)
from hetinc.models.guvenen_smith.presets import AGE_GROUPS


def sample(seed, effects="cohort", households=600):
    """Log income rises by 0.02 a year of age, consumption by 0.01, and the latter's variance by 0.002."""
    rng = np.random.default_rng(seed)
    born = rng.integers(1926, 1960, (households, 1))
    year = 1980 + np.arange(10)
    age = year - born
    size = rng.integers(2, 6, (households, 10))
    shift = 0.1 * size + 0.2 * np.sin(year if effects == "year" else (born - 1) // 5)
    income = 0.02 * age + shift + 0.3 * rng.normal(size=born.shape) + 0.2 * rng.normal(size=age.shape)
    consumption = 0.01 * age + shift + np.sqrt(0.002 * age) * rng.normal(size=age.shape)
    columns = {"id": np.arange(households)[:, None], "year": year, "age": age, "size": size}
    columns |= {"log_income": income, "log_consumption": consumption}
    return Panel(pd.DataFrame({name: np.broadcast_to(x, age.shape).ravel() for name, x in columns.items()}))


def with_heavy_tails(panel):
    """The panel with a jump of 2 in log income in a fiftieth of its rows."""
    jumps = 2.0 * (np.random.default_rng(0).random(len(panel)) < 0.02)
    return panel.assign(log_income=lambda panel: panel["log_income"] + jumps)


def codes(messages):
    return [message.code for message in messages]


@pytest.fixture(scope="module", params=["year", "cohort"])
def data(request):
    """A large sample, prepared with the kind of effects that it was drawn with."""
    return prepare_data(sample(0, request.param, 3000), AGE_GROUPS, False, request.param, "size")


def test_the_first_stage_recovers_the_age_profile_of_income(data):
    np.testing.assert_allclose(
        data.profile.basis @ data.profile.coefficients, 0.02 * np.arange(41), atol=0.07
    )


def test_the_first_stage_leaves_no_effect_or_control_in_consumption(data):
    seen = data.weights.consumption > 0
    left = (data.values.consumption - 0.01 * np.arange(25, 56)[:, None])[seen]
    assert left.var() == pytest.approx(0.002 * data.age.mean(), rel=0.03)


def test_the_papers_first_stage_is_least_squares_on_cohorts_and_controls_alone():
    panel = sample(0).keep("25 <= age <= 55")
    data = prepare_data(panel, AGE_GROUPS, False, "cohort", "size", hold_age=False)
    rows = panel.frame
    regressors = np.c_[pd.get_dummies((rows["year"] - rows["age"] - 1) // 5, dtype=float), rows["size"]]
    logs = rows[["log_income", "log_consumption"]].to_numpy()
    residuals = logs - regressors @ np.linalg.lstsq(regressors, logs)[0]
    cells = data.age - data.first_age, data.panel.household
    found = np.c_[data.values.income[cells], data.values.consumption[cells]]
    np.testing.assert_allclose(found, residuals + logs.mean(axis=0), atol=1e-9)
    quadratic = np.polyfit(rows["age"], residuals[:, 0], 2)
    assert data.profile.growth(25, 55)[0] == pytest.approx(np.diff(np.polyval(quadratic, [25, 55]))[0])


def test_the_influence_of_the_papers_profile_predicts_what_a_change_of_weights_does():
    rows = sample(1).keep("25 <= age <= 55").frame
    change = 1e-5 * np.random.default_rng(1).normal(size=600)
    panels = [Panel(rows.assign(weight=1 + size * change[rows["id"]])) for size in (0, 1)]
    before, after = (
        prepare_data(x, AGE_GROUPS, False, "cohort", "size", hold_age=False).profile for x in panels
    )
    predicted = before.influence @ change[rows["id"].unique()]
    np.testing.assert_allclose(after.coefficients - before.coefficients, predicted, rtol=1e-3)


@pytest.mark.parametrize(("growth", "expected"), [(0.0, []), (0.02, ["guvenen-smith-effects-absorb-growth"])])
def test_the_papers_first_stage_warns_where_it_removes_growth_with_age(growth, expected):
    panel = sample(0).assign(log_income=f"log_income + ({growth} - 0.02) * age")
    data = prepare_data(panel, AGE_GROUPS, False, "cohort", "size", hold_age=False)
    assert codes(lost_growth_warnings(data)) == expected


def test_the_first_stage_has_the_errors_that_repeated_samples_show():
    draws = [prepare_data(sample(seed), AGE_GROUPS, False, "cohort", "size") for seed in range(60)]
    sds = np.std([data.profile.coefficients for data in draws], axis=0)
    errors = np.mean([np.linalg.norm(data.first_stage_influence[:2], axis=1) for data in draws], axis=0)
    np.testing.assert_allclose(errors, sds, rtol=0.25)


def test_the_influence_of_the_effects_predicts_what_a_change_of_weights_does():
    rows = sample(1).keep("25 <= age <= 55").frame
    change = 1e-4 * np.random.default_rng(1).normal(size=600)
    before, after = (
        prepare_data(
            Panel(rows.assign(weight=1 + size * change[rows["id"]])), AGE_GROUPS, False, "cohort", "size"
        )
        for size in (0, 1)
    )
    errors = (before.first_stage_influence[2:] @ change[rows["id"].unique()]).reshape(2, -1)
    seen = before.weights.income > 0
    for i, predicted in enumerate(-np.tensordot(errors, before.effect_matrices, 1)):
        found = (after.values[i] - before.values[i])[seen]
        np.testing.assert_allclose(found - found.mean(), predicted[seen], atol=0.01 * found.std())


def test_rows_with_an_empty_control_are_dropped_and_counted():
    data = prepare_data(sample(0).assign(size="size / (id >= 7)"), AGE_GROUPS, False, "year", "size")
    assert data.panel.selection.set_index("step")["dropped"]["An empty control"] == 70


def test_imputed_and_survey_consumption_are_set_side_by_side_less_cohort_effects():
    survey = Panel(sample(2, households=2000).frame.drop(columns="id"))
    panel = step(lambda panel, survey: panel)(sample(3, households=2000), survey)
    assert panel.surveys == [survey]
    curves = imputed_and_survey_curves(panel, survey)
    assert curves.groupby(["panel", "series"]).ngroups == 6
    for title, rise in {"mean log consumption": 0.01, "variance of log consumption": 0.002}.items():
        for _, line in curves[curves["panel"] == title].groupby("series"):
            slope = np.polyfit(line["at"], line["value"], 1, w=1 / line["std_error"])[0]
            assert slope == pytest.approx(rise, rel=0.35)


@pytest.mark.parametrize(
    ("growth", "expected"), [(0.01, []), (0.03, [("guvenen-smith-consumption-growth-missed", 0.9)])]
)
def test_there_is_a_warning_if_the_model_misses_the_growth_of_consumption(growth, expected):
    data = prepare_data(sample(0, households=3000), AGE_GROUPS, False, "cohort", "size")
    model = {"consumption": ModelProfile(mean=growth * np.arange(41), variance=np.ones(41))}
    warnings = consumption_growth_warnings(data_and_model_curves(data.first_stage_sample, model), 55)
    assert [(warning.code, warning.data["model_growth"]) for warning in warnings] == expected


def test_the_kurtosis_of_growth_tells_heavy_tails_from_normal_ones():
    normal = prepare_data(sample(0), AGE_GROUPS, False, "cohort", "size")
    heavy = prepare_data(with_heavy_tails(sample(0)), AGE_GROUPS, False, "cohort", "size")
    assert normal.growth_kurtosis == pytest.approx(3, abs=0.3)
    assert heavy.growth_kurtosis > 9


@pytest.fixture(scope="module")
def problems_by_tails():
    """With normal tails; with heavy tails; and with heavy tails under a preset."""
    heavy = with_heavy_tails(sample(0))
    return [
        problem(sample(0), panels=1),
        problem(heavy, panels=1),
        problem(heavy, panels=1, preset="benchmark"),
    ]


@pytest.mark.slow
def test_heavy_tails_change_the_default_fill_unless_there_is_a_preset(problems_by_tails):
    assert [each.inputs.pattern.fill for each in problems_by_tails] == ["rank", "mean", "rank"]


@pytest.mark.slow
def test_only_a_fill_by_rank_under_heavy_tails_earns_a_warning(problems_by_tails):
    warned = ["guvenen-smith-heavy-tails" in codes(each.warnings) for each in problems_by_tails]
    assert warned == [False, False, True]


@pytest.fixture(scope="module")
def panel_with_assets():
    return sample(0).assign(wealth="exp(log_income) * age / 40", asset_share="0.2 + 0 * age")


@pytest.fixture(scope="module")
def default(panel_with_assets):
    return problem(panel_with_assets, panels=1)


@pytest.fixture(scope="module")
def with_preset(panel_with_assets):
    return problem(panel_with_assets, panels=1, preset="benchmark")


@pytest.mark.slow
def test_options_that_are_given_override_those_of_a_preset(panel_with_assets, default):
    undone = problem(
        panel_with_assets, panels=1, preset="benchmark", effects="year", hold_age=True, wealth_over="labour"
    )
    np.testing.assert_array_equal(undone.moments.values, default.moments.values)


@pytest.mark.slow
def test_a_preset_divides_wealth_by_total_income(default, with_preset):
    wealth = (default.moments.labels["moment"] == "wealth over income").to_numpy()
    assert with_preset.moments.values[wealth] == pytest.approx(
        0.8 * default.moments.values[wealth], abs=0.002
    )


@pytest.mark.slow
def test_only_the_presets_first_stage_absorbs_growth_with_age(default, with_preset):
    assert "guvenen-smith-effects-absorb-growth" not in codes(default.warnings)
    assert "guvenen-smith-effects-absorb-growth" in codes(with_preset.warnings)


@pytest.mark.slow
def test_a_resimulated_panel_does_not_inherit_the_real_asset_shares(with_preset):
    resimulated, _ = with_preset.resimulate(with_preset.space.template, 0)
    assert "asset_share" not in resimulated


def test_households_must_be_seen_five_times_by_55():
    kept = rules.seen_often(sample(0)).frame
    assert (kept["year"] - kept["age"]).min() == 1984 - 55
