"""The specification of Table 6 of Blundell, Pistaferri and Preston (2008).

Both presets use the paper's years and its pooling of measurement error. `bpp2008` fits the model as written.
`bpp2008-as-published` adds the three departures from it, in `as_published_layout`, that reproduce the printed
estimates to their last digit.
"""

from dataclasses import replace

import numpy as np

from hetinc.data.locations import year_ranges
from hetinc.errors import InputError
from hetinc.estimation.problems.parameters import Parameter, parameters_by_year
from hetinc.models.bpp.data import GrowthMoments
from hetinc.models.bpp.model import Layout, annual_layout

ABOUT = {
    "bpp2008": "the specification of Table 6, with the model as written",
    "bpp2008-as-published": "the same, with the three departures that the printed figures need",
}
PRESETS = tuple(ABOUT)
CALENDAR = np.arange(1977, 1993)  # growth in 1979 depends on the transitory shock of 1977
# The years in which annual growth ends. The PSID has no consumption for 1987-88, and so no growth in 1987-89.
INCOME_YEARS = np.arange(1979, 1993)
CONSUMPTION_YEARS = np.setdiff1d(INCOME_YEARS, [1987, 1988, 1989])


def require_published_years(growth: GrowthMoments) -> None:
    """Raise an `InputError` unless the data have growth in exactly the years of the paper's sample."""
    for role, intervals, wanted in (
        ("income", growth.income, INCOME_YEARS),
        ("consumption", growth.consumption, CONSUMPTION_YEARS),
    ):
        found = [end for _, end in intervals]
        if found != wanted.tolist():
            raise InputError(
                f"The preset needs annual growth in {role} in exactly {year_ranges(wanted)}, but these data "
                f"have it in {year_ranges(found)}. With no preset, the years at hand set the specification."
            )


def published_error_variances(prototype: Parameter) -> list[Parameter]:
    """Return the paper's nine variances of measurement error in consumption.

    They are for 1978-79, each of 1980-85, 1990 and 1991-92. The variance in 1986-89 is the mean of the nine.

    Args:
        prototype: the parameter `v_u`, whose starting value and bounds all nine take.
    """
    pools = [[1978, 1979], *([year] for year in range(1980, 1986)), [1990], [1991, 1992]]
    at_mean = np.isin(CALENDAR, [1986, 1987, 1988, 1989])
    # A parameter's loading is its coefficient in each calendar year's variance.
    return [
        replace(variance, loading=np.where(at_mean, 1 / len(pools), np.asarray(variance.loading)))
        for variance in parameters_by_year(prototype, CALENDAR, pools)
    ]


def as_published_layout() -> Layout:
    """Return the layout with the three departures from the model that reproduce the printed Table 6.

    With dy and dc for the growth of income and consumption:

    1. The model's cov(dy[1991], dy[1992]) is set to zero.
    2. The model's cov(dc[1990], dy[1992]) is set to zero.
    3. The block of covariances of dc with dy is then transposed, so that the data's cov(dc[s], dy[t]) is
       matched to the model's cov(dc[t], dy[s]).

    A layout's `first` and `second` number the two growth rates whose covariance each moment is, and the
    model's value is multiplied by `kept`.
    """
    # `annual_layout` numbers its observations dy[1979], ..., dy[1992], dc[1979], ..., dc[1992].
    years = len(INCOME_YEARS)
    first_year = INCOME_YEARS[0]
    observed = np.r_[np.arange(years), years + CONSUMPTION_YEARS - first_year]
    row, column = np.triu_indices(len(observed))
    data_first = observed[row]
    data_second = observed[column]

    # To transpose, give income the year of consumption, and consumption the year of income.
    is_cross_covariance = (data_first < years) & (data_second >= years)
    first = np.where(is_cross_covariance, data_second - years, data_first)
    second = np.where(is_cross_covariance, data_first + years, data_second)

    dy_1991 = 1991 - first_year
    dy_1992 = 1992 - first_year
    dc_1990 = years + 1990 - first_year
    zeroed = ((first == dy_1991) & (second == dy_1992)) | ((first == dy_1992) & (second == dc_1990))
    return replace(annual_layout(), first=first, second=second, kept=1.0 - zeroed)
