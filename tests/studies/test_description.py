"""What `describe` counts, which models it calls supported, and what it warns of."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Message, Panel, describe
from hetinc.messages import with_example


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(200), range(1990, 2000, 2)], names=["id", "year"])
    rows = index.to_frame(index=False).eval("age = 25 + id % 20 + year - 1990")
    for name, mean in {"wage": 3, "hours": 7, "income": 10, "consumption": 9}.items():
        rows[name] = np.exp(rng.normal(mean, 0.4, len(rows)))
    return rows


def test_counts_match_the_rows(rows):
    rows.loc[rows["year"] == 1994, "income"] = np.nan
    rows.loc[:1, "hours"] = 0
    described = describe(Panel(rows.drop(index=6).assign(name="x")))
    assert described.columns.loc["income", ["empty", "years"]].tolist() == [200, "1990, 1992, 1996, 1998"]
    assert described.columns.loc["hours", "<= 0"] == 2
    assert described.coverage.loc[1990].to_dict() == {
        "all": 200,
        "20-29": 50,
        "30-39": 100,
        "40-49": 50,
        "50-59": 0,
    }
    assert described.spacing.to_numpy().tolist() == [[2, 798], [4, 1]]
    assert not described.warnings


@pytest.mark.parametrize(
    "without", [[], ["id"], ["age"], ["hours"], ["consumption"], ["income", "wage"]], ids=str
)
@pytest.mark.parametrize("model", ["bpp", "hsv", "income-process"])
def test_a_model_is_called_supported_when_it_takes_the_panel(rows, model, without):
    panel = Panel(rows.drop(columns=without))
    try:
        taken = bool(getattr(hetinc, model.replace("-", "_")).problem(panel))
    except InputError:
        taken = False
    assert describe(panel).models.loc[model, "supported"] == taken


def test_a_models_refusal_is_shown_in_its_own_words(rows):
    panel = Panel(rows.query("year < 1993"))
    with pytest.raises(InputError, match="needs income in 3 waves") as refusal:
        hetinc.bpp.problem(panel)
    assert f"bpp             no: {refusal.value}" in str(describe(panel))


def test_a_refusal_coded_as_a_missing_column_is_shortened_to_that_column(rows, monkeypatch):
    def refuse(*_):
        raise InputError(Message("missing-column", "Any wording about {role}.", role="consumption"))

    monkeypatch.setattr(Panel, "require", refuse)
    described = describe(Panel(rows))
    assert described.models.loc[["bpp", "kaplan"], "needs"].tolist() == [
        "consumption",
        "consumption or a --survey",
    ]
    assert "bpp             no: needs consumption\n" in str(described)


def test_a_warning_is_printed_with_its_example_and_its_code(rows):
    warning = with_example(Message("some-fault", "A fault."), "id 7.")
    described = describe(Panel(rows).changed(warnings=[warning]))
    assert "Warning: A fault. Not saved: id 7. [some-fault]" in repr(described)


@pytest.mark.parametrize(
    ("column", "where", "value", "message"),
    [
        (
            "age",
            "id == 7 and year == 1994",
            99,
            "Not saved: id 7 is 34 in 1992 and 99 in 1994",
        ),
        ("age", "id >= 0", 40, "age ever changes"),
        ("year", "id == 7 and year == 1998", 2098, "2098 is far from the others"),
        ("income", "id == 7 and year == 1998", 9_999_999, "--missing income=9999999"),
        ("income", "id == 7", -9, "--missing income=-9"),
        ("log_income", "id == 7", 99, "--missing log_income=99"),
        ("log_income", "id < 20", 0, "--missing-if"),
    ],
)
def test_likely_mistakes_are_named(rows, column, where, value, message):
    rows["log_income"] = np.log(rows["income"])
    rows.loc[rows.eval(where), column] = value
    assert message in repr(describe(Panel(rows)))


def test_an_age_that_stutters_with_the_interview_date_is_no_jump(rows):
    assert not Panel(rows.assign(age=rows["age"] + (rows["year"] == 1994))).warnings
