"""Ages that follow from a household's median year of birth."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hetinc.data.ages import age_from_birth_year


def test_repeated_skipped_and_empty_ages_come_to_rise_by_one_a_year():
    year = np.arange(2000, 2005)
    reported = np.array([40, 40, 42, np.nan, 44])
    assert_array_equal(age_from_birth_year(year, reported, np.zeros(5, int)), [40, 41, 42, 43, 44])


@pytest.mark.parametrize(
    ("birth_year", "born"), [("round down", 1961), ("round up", 1962), ("lower median", 1960)]
)
def test_a_median_between_two_years_of_birth_is_made_whole_as_asked(birth_year, born):
    year = np.array([2000, 2001])
    reported = year - np.array([1960.0, 1963.0])
    ages = age_from_birth_year(year, reported, np.zeros(2, int), birth_year=birth_year)
    assert_array_equal(ages, year - born)


def test_a_household_that_reports_no_age_gets_none_from_another():
    ages = age_from_birth_year(
        np.array([2000, 2001, 2001]), np.array([30, np.nan, np.nan]), np.array([0, 0, 1])
    )
    assert_array_equal(ages, [30, 31, np.nan])
