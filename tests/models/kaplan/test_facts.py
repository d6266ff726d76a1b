"""What is measured with no fit, on panels made here with known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from hetinc import InputError, Panel, kaplan
from hetinc.messages import as_message, without_small_counts
from hetinc.models.kaplan.wealth import estimate_retirement_wealth


def men(seed, count=3_000, waves=5):
    """A panel in which a man is unemployed every year or never, and keeps most of his level of hours."""
    generator = np.random.default_rng(seed)
    rows = pd.DataFrame(
        np.indices((count, waves)).reshape(2, -1).T + np.array([0, 1980]), columns=["id", "year"]
    )
    first_age = generator.integers(18, 61, count)[rows["id"]]
    education = generator.choice([8, 12, 16], count)[rows["id"]]
    taste = generator.normal(size=count)[rows["id"]]
    unemployed = generator.random(count)[rows["id"]] < 0.3
    age = first_age + rows["year"] - 1980
    rows = rows.assign(
        age=age,
        education=education,
        log_wage=0.02 * age + 0.4 * generator.normal(size=len(rows)),
        log_hours=7.6 + 0.3 * (0.96 * taste + 0.28 * generator.normal(size=len(rows))),
        weeks_unemployed=unemployed * generator.uniform(0, 20, len(rows)),
        wealth=age / 20 * np.exp(0.1 * (education - 12) + 0.3 * generator.normal(size=len(rows))),
    )
    return Panel(rows[rows["age"] <= 60])


@pytest.fixture(scope="module")
def panel():
    return men(0)


def test_the_data_lie_within_their_errors_of_the_truth(panel):
    curves = pd.concat(kaplan.data_profiles(panel, effects="raw").curves.values())
    truth = {
        "mean(log hours)": 7.6,
        "var(log wage)": 0.16,
        "var(log hours)": 0.09,
        "cov(log wage, log hours)": 0.0,
        "90-50 ratio of hours": np.exp(0.3 * norm.ppf(0.9)),
        "50-10 ratio of hours": np.exp(0.3 * norm.ppf(0.9)),
        "share with any unemployment": 0.3,
        "mean weeks, if any": 10.0,
        "deviation of weeks, if any": 20 / np.sqrt(12),
    }
    assert set(curves["panel"]) == {*truth, "mean(log wage)"}
    for name, value in truth.items():
        line = curves[curves["panel"] == name]
        assert len(line) == 36
        assert 0.5 < np.sqrt(np.mean(((line["value"] - value) / line["std_error"]) ** 2)) < 1.6, name


@pytest.fixture(scope="module")
def by_age(panel):
    return kaplan.data_profiles(panel, effects=["raw", "year"], controls="1", by="age")


def test_profiles_by_age_match_direct_sums(panel, by_age):
    rows = panel.frame.query("22 <= age <= 57").groupby("age")
    wages = by_age.curves["profiles"].query("panel == 'mean(log wage)' and series == 'raw'")
    np.testing.assert_array_equal(wages["at"], np.arange(22, 58))
    np.testing.assert_allclose(wages["value"], rows["log_wage"].mean())
    top, middle = (rows["log_hours"].apply(np.quantile, q, method="inverted_cdf") for q in (0.9, 0.5))
    np.testing.assert_allclose(
        by_age.curves["ratios of hours"]["value"][:36], np.exp(top - middle), rtol=0.01
    )


def test_the_figure_has_a_plot_for_each_profile(by_age):
    assert len(by_age.plot().axes) == 5


@pytest.mark.parametrize(
    "options", [{"by": "cohort"}, {"effects": "time"}, {"effects": []}, {"survey": "cex"}]
)
def test_bad_options_are_refused(panel, options):
    with pytest.raises(InputError):
        kaplan.data_profiles(panel, **options)


def test_wealth_at_retirement_is_that_of_every_kind_of_schooling(panel):
    """Only men who left school early reach 41 years of experience by 60, and they are the poorest."""
    found = estimate_retirement_wealth(
        panel.assign(experience="age - education - 6"), panel["wealth"]
    ).estimate
    generator = np.random.default_rng(1)
    at_sixty = 3 * np.exp(0.1 * generator.choice([-4, 0, 4], 10**5) + 0.3 * generator.normal(size=10**5))
    assert abs(found.values[0] - np.quantile(at_sixty, 0.75)) < 3 * found.std_errors[0] < 0.6


def test_only_a_sample_cut_by_experience_gets_that_warning(panel):
    rows = panel.assign(experience="age - education - 6", log_consumption="log_wage", wealth="1e4 * wealth")

    def is_warned(sample):
        warnings = kaplan.problem(sample).warnings
        return "kaplan-sample-cut-by-experience" in [as_message(warning).code for warning in warnings]

    assert not is_warned(rows)
    assert is_warned(rows.keep("experience <= 38"))


def test_min_cell_hides_a_small_count_of_rows_outside_the_profiles(panel):
    rows = panel.assign(experience="age - education - 6").frame
    inside = rows["experience"].between(3, 38)
    sample = Panel(pd.concat([rows[inside], rows[~inside].head(3)]))
    notes = without_small_counts(kaplan.data_profiles(sample).notes, 10)
    assert [note.data for note in notes if note.code == "kaplan-rows-outside-experience"] == [{"rows": None}]
