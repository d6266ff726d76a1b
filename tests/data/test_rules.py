"""The papers' sample rules."""

import numpy as np
import pandas as pd
import pytest

from hetinc import Panel, rules

ROWS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "year": [1988, 1989, 1990] * 2,
        "age": [24, 26, 26, 40, 41, 55],
        "hours": [100, 2000, 2000, 2000, 2000, 6000],
        "wage": [9, 1.7, 1.7, 9, 9, 9],
        "income": [1e4, 1e3, 1e4, 1e4, 2e4, 3e4],
        "other": [np.nan, 0, 0, 9000, 8999, 0],
    }
)


@pytest.mark.parametrize(
    ("rule", "options", "kept"),
    [
        (rules.age_range, {}, [1, 2, 3, 4]),
        (rules.hours_range, {}, [1, 2, 3, 4]),
        (rules.minimum_wage, {}, [0, 1, 3, 4, 5]),
        (rules.income_outliers, {}, [3, 4, 5]),
        (rules.consistent_age, {}, [0, 1, 2]),
        (rules.single_earner, {"spouse": "other"}, [0, 1, 2, 4, 5]),
    ],
)
def test_rules_keep_the_right_rows(rule, options, kept):
    panel = rule(Panel(ROWS.assign(row=range(6))), **options)
    assert panel["row"].tolist() == kept
    assert panel.selection["dropped"].sum() == 6 - len(kept)


def test_ages_are_made_consistent():
    assert rules.consistent_age(Panel(ROWS))["age"].tolist() == [24, 25, 26]


def test_top_codes_get_the_mean_of_the_tail():
    true = 1 + np.random.default_rng(0).pareto(3, 200_000)
    panel = rules.pareto_top_code(
        Panel(pd.DataFrame({"year": 1990, "income": np.minimum(true, 4)})), column="income", code=4
    )
    assert panel["income"].max() == pytest.approx(6, rel=0.02)
