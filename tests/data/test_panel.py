"""A panel's validation, its steps, its lags and its resamples."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel, read_panel
from hetinc.data.spacing import growth_spans
from hetinc.io.writing import write_panel


def random_rows(seed=0, households=200):
    """A weighted panel of 1990-96 in random order, with a fifth of its rows missing."""
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(households), range(1990, 1997)], names=["id", "year"]).to_frame(
        False
    )
    rows = rows.assign(
        age=25 + rows["id"] % 30 + rows["year"] - 1990, income=np.exp(rng.normal(10, 1, len(rows)))
    )
    return rows.assign(weight=rng.uniform(0.5, 2, len(rows))).sample(frac=0.8, random_state=seed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("span", [1, 2])
def test_growth_is_only_between_the_right_two_years(seed, span):
    panel = Panel(random_rows(seed))
    value = panel.frame.set_index(["id", "year"])["income"].to_dict()
    expected = [np.log(now / value.get((id_, year - span), np.nan)) for (id_, year), now in value.items()]
    np.testing.assert_allclose(panel.growth("log_income", span), expected, atol=1e-12)


def test_growth_spans_a_single_missing_wave():
    rows = random_rows()
    assert growth_spans(Panel(rows.query("year != 1993")), "income") == {
        1991: 1,
        1992: 1,
        1994: 2,
        1995: 1,
        1996: 1,
    }


def test_growth_does_not_span_a_long_break_between_two_runs_of_waves():
    assert 1995 not in growth_spans(Panel(random_rows().query("year not in (1993, 1994)")), "income")


def test_growth_spans_a_long_break_before_a_lone_wave():
    assert growth_spans(Panel(random_rows().query("year not in (1993, 1994, 1995)")), "income")[1996] == 4


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "dta", "parquet"])
def test_a_written_panel_is_read_back_the_same(tmp_path, ending):
    panel = Panel(random_rows().rename(columns={"weight": "self"}))
    write_panel(panel, tmp_path / f"panel.{ending}")
    columns = ["year", "age", "income", "self"]
    np.testing.assert_allclose(read_panel(tmp_path / f"panel.{ending}").frame[columns], panel.frame[columns])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: pd.concat([rows, rows.head(1)]), "Duplicate household-years"),
        (lambda rows: rows.drop(columns="year"), "year"),
        (lambda rows: rows.assign(year=rows["year"].replace(1995, 19950)), "19950"),
        (lambda rows: rows.assign(weight=-1), "negative"),
        (lambda rows: rows.assign(income="many"), "not a number"),
    ],
)
def test_bad_rows_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        Panel(change(random_rows()))


def test_cells_without_a_log_are_counted():
    rows = random_rows()
    rows.iloc[:3, 3] = 0.0
    rows.iloc[3:5, 3] = np.nan
    panel = Panel(rows).with_logs("income")
    assert np.isnan(panel["log_income"]).sum() == 5
    assert {m.code: m.data for m in panel.warnings}["values-without-log"] == {"column": "income", "values": 3}
    assert {m.code: m.data for m in panel.notes}["empty-cells"] == {"column": "income", "cells": 2}


def test_a_printed_warning_has_its_example_and_then_its_code():
    panel = Panel(pd.DataFrame({"id": 7, "year": [1990, 1991], "age": [30, 50]}))
    assert repr(panel).endswith("id 7 is 30 in 1990 and 50 in 1991. [ages-jump]")


def test_selection_counts_each_step():
    rows = random_rows()
    panel = Panel(rows).keep("30 <= age <= 50", "Age").keep("year in [1990, 1991] or income > 30000")
    first = rows.query("30 <= age <= 50")
    second = first.query("year <= 1991 or income > 30000")
    assert panel.selection["remaining"].tolist() == [len(rows), len(first), len(second)]
    assert str(len(rows) - len(first)) in str(panel)


def test_residuals_match_weighted_least_squares():
    panel = Panel(random_rows())
    rows = panel.frame
    root = np.sqrt(panel.weight)
    x = np.c_[pd.get_dummies(rows["year"], dtype=float), np.vander(rows["age"] / 40, 5)[:, :-1]]
    y = np.log(rows["income"].to_numpy())
    expected = y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
    residual = panel.residualise("log_income ~ C(year) + poly(age, 4)")["log_income"]
    np.testing.assert_allclose(residual, expected, atol=1e-8)


@pytest.mark.parametrize("text", ["open('written', 'w')", "age.real", "(lambda: 1)()"])
def test_formulas_and_filters_never_run_as_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = Panel(random_rows())
    with pytest.raises(InputError):
        panel.keep(text)
    with pytest.raises(InputError):
        panel.residualise(f"log_income ~ I({text})")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("scale", "size"),
    [
        ("deaton-paxson", 3.5),
        ("slesnick-ulker", 3.5**0.5),
        ("oecd", 3.2),
        ("oecd-modified", 2.4),
        ("square-root", 5**0.5),
    ],
)
def test_each_scale_gives_its_published_size_for_two_adults_and_three_children(scale, size):
    panel = Panel(random_rows())
    scaled = panel.equivalise(scale, "income", adults="2", children="3")
    np.testing.assert_allclose(panel["income"] / scaled["income"], size)


@pytest.fixture
def worker():
    rows = pd.DataFrame({"id": 1, "year": [1990, 1991], "earnings": 4e4, "hours": np.int8(100)})
    return Panel(rows)


def test_deflating_earnings_deflates_the_wage_that_follows_from_them(worker):
    np.testing.assert_allclose(worker.deflate({1990: 50, 1991: 100})["wage"], [800, 400])


def test_narrow_integers_do_not_overflow_in_an_expression(worker):
    np.testing.assert_allclose(worker.deflate({1990: 50, 1991: 100}).evaluate("hours ** 2"), 10_000)


def test_a_year_with_no_price_level_is_refused(worker):
    with pytest.raises(InputError, match="1991"):
        worker.deflate({1990: 50})


def test_a_step_that_takes_a_function_is_recorded_alike_in_every_run():
    def since(year, panel):
        return panel["year"] >= year

    steps = Panel(random_rows()).keep(partial(since, 1992)).provenance()["steps"]
    assert list(steps) == ["keep(since(1992))"]


def test_a_resample_draws_as_many_whole_households_with_replacement():
    rows = random_rows().assign(original=lambda rows: rows["id"])
    panel = Panel(rows).keep("original < 150").residualise("log_income ~ C(year)")
    drawn = panel.resample(1)
    copies = drawn.frame.groupby("id")["original"].agg(["first", "size"])
    assert drawn.households == panel.households > copies["first"].nunique()
    np.testing.assert_array_equal(copies["size"], rows.groupby("id").size()[copies["first"].astype(int)])


def test_a_resample_repeats_the_first_stage():
    panel = Panel(random_rows().eval("original = id")).keep("original < 150")
    drawn = panel.residualise("log_income ~ C(year)").resample(1)
    assert np.average(drawn["log_income"], weights=drawn.weight) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda rows: rows.assign(income=np.log(rows["income"])), "levels-look-like-logs"),
        (lambda rows: rows.rename(columns={"income": "log_income"}), "logs-look-like-levels"),
        (
            lambda rows: rows.assign(income=rows["income"].mask(rows["id"] < 3, 9_999_999)),
            "rare-missing-code",
        ),
    ],
)
def test_likely_mistakes_get_a_warning(change, code):
    assert Panel(change(random_rows())).with_logs("income").warnings[0].code == code


def test_clean_incomes_get_no_warning():
    assert not Panel(random_rows()).with_logs("income").warnings
