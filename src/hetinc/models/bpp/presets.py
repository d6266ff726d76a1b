"""The specification of the published Table 6, and the three departures that its printed figures need."""

from dataclasses import replace

import numpy as np

from hetinc.data.spacing import listed
from hetinc.errors import InputError
from hetinc.estimation.problems.parameters import Parameter, yearly
from hetinc.models.bpp.data import Growth
from hetinc.models.bpp.model import Layout, annual_layout

ABOUT = {
    "bpp2008": "the specification of Table 6, with the model as written",
    "bpp2008-as-published": "the same, with the three departures that the printed figures need",
}
PRESETS = tuple(ABOUT)
CALENDAR = np.arange(1977, 1993)
INCOME_YEARS = np.arange(1979, 1993)
CONSUMPTION_YEARS = np.setdiff1d(INCOME_YEARS, [1987, 1988, 1989])


def require_published_years(growth: Growth) -> None:
    for role, wanted in (("income", INCOME_YEARS), ("consumption", CONSUMPTION_YEARS)):
        found = [end for _, end in getattr(growth, role)]
        if found != wanted.tolist():
            raise InputError(
                f"The preset needs annual growth in {role} in exactly {listed(wanted)}, but these data "
                f"have it in {listed(found)}. With no preset, the years at hand set the specification."
            )


def published_errors(prototype: Parameter) -> list[Parameter]:
    """Nine variances of consumption error, with 1986-89 at their mean."""
    pools = [[1978, 1979], *([year] for year in range(1980, 1986)), [1990], [1991, 1992]]
    at_mean = np.isin(CALENDAR, [1986, 1987, 1988, 1989])
    nine = yearly(prototype, CALENDAR, pools)
    return [replace(p, loading=np.where(at_mean, 1 / 9, np.asarray(p.loading))) for p in nine]


def as_published_layout() -> Layout:
    """Sets cov(dy91, dy92) and cov(dc90, dy92) to zero, then transposes the block of dc with dy."""
    size = len(INCOME_YEARS)
    position = np.r_[np.arange(size), size + CONSUMPTION_YEARS - 1979]
    first, second = (position[index] for index in np.triu_indices(len(position)))
    mixed = (first < size) & (second >= size)
    first, second = np.where(mixed, second - size, first), np.where(mixed, first + size, second)
    dy91, dy92, dc90 = 1991 - 1979, 1992 - 1979, size + 1990 - 1979
    zeroed = ((first == dy91) & (second == dy92)) | ((first == dy92) & (second == dc90))
    return replace(annual_layout(), first=first, second=second, kept=1.0 - zeroed)
