"""Year columns in every form become calendar years, or get an error or a warning that says what to do."""

import numpy as np
import pandas as pd
import pytest

from hetinc import InputError, Panel


def panel(waves, ages=None, called="year", **options):
    """Forty households in these `waves`. `ages` are the years by which each has aged in them."""
    rows = pd.DataFrame({"id": np.repeat(range(40), len(waves)), called: list(waves) * 40, "income": 5.0})
    rows = rows if ages is None else rows.assign(age=25 + rows["id"] + np.tile(ages, 40))
    return Panel(rows, {"year": called}, **options)


@pytest.mark.parametrize(
    "written",
    [
        *(["1999-2000", "2000-2001"], ["1999/00", "2000/01"], ["1999\u201300", "FY 2000-01"]),
        *(["1999q4", "2000 Q4"], ["Q2 1999", "2000m6"], ["FY1999", "June 2000"], ["31.12.1999", "2000-06"]),
    ],
)
def test_one_row_a_year_is_read_however_the_year_is_written(written):
    assert panel(written).years.tolist() == [1999, 2000]


@pytest.mark.parametrize(
    "written",
    [
        *(["2001q1", "2001q2"], ["2001-01-15", "2001-07-15"], [2001.0, 2001.25], [200106, 200206]),
        *([20011, 20012], [20010115, 20010715], pd.period_range("2001", periods=2, freq="M")),
    ],
)
def test_quarters_and_months_are_refused_as_such(written):
    with pytest.raises(InputError, match="Rows must be yearly"):
        panel(written)


def test_two_digit_years_of_two_centuries_are_refused_with_the_flag_that_converts_them():
    with pytest.raises(InputError, match=r"two-digit.*--years 68=1968,99=1999,1=2001,19=2019"):
        panel([68, 99, 1, 19])


def test_two_digit_years_of_two_centuries_take_the_calendar_years_that_are_given():
    assert panel(["99", "01"], years={99: 1999, 1: 2001}).years.tolist() == [1999, 2001]


def test_two_digit_years_of_one_century_get_no_warning():
    assert not panel([85, 86, 87], called="yr").warnings


@pytest.mark.parametrize(
    ("waves", "ages", "code", "data"),
    [
        ([1, 2, 3], [0, 2, 4], "ages-faster-than-years", {"pace": 2}),
        ([1, 2, 3], [0, 3, 6], "ages-faster-than-years", {"pace": 3}),
        (range(200, 205), [0, 0, 0, 0, 1], "ages-slower-than-years", {"pace": 0.25}),
        (range(1, 9), [0, 1, 2, 3, 4, 5, 6, 8], "waves-unevenly-spaced", {"pace": 2, "waves": "8"}),
        ([1, 2, 3], None, "not-calendar-years", {"first": 1, "last": 3}),
    ],
)
def test_waves_that_are_not_years_get_a_warning(waves, ages, code, data):
    (warning,) = panel(waves, ages, "wave").warnings
    assert (warning.code, warning.data) == (code, data)
    assert "--years" in warning


def test_waves_that_ages_show_to_be_years_get_no_warning():
    assert not panel([1, 2, 3], [0, 1, 2], "wave").warnings


def test_waves_take_the_calendar_years_that_are_given():
    given = panel(["A", "b", "c"], [0, 2, 4], "wave", years={"a": 2001, "b": 2003, "c": 2005})
    assert (given.years.tolist(), given.warnings) == ([2001, 2003, 2005], ())


def test_a_wave_that_is_given_no_calendar_year_is_refused():
    with pytest.raises(InputError, match=r"value 3 .* no calendar year"):
        panel([1, 2, 3], years={"1": 2001, 2.0: 2003})
