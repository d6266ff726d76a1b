"""Ages that rise by exactly one each calendar year.

Reported ages need not do so. The date of the interview moves around a respondent's birthday, so that
successive annual waves may report 40, 40 and 42. A life-cycle model needs one age for each year of life.
"""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


def age_from_birth_year(
    year: Float[np.ndarray, " rows"],
    reported_age: Float[np.ndarray, " rows"],
    household: Int[np.ndarray, " rows"],
    *,
    birth_year: Literal["round down", "round up", "lower median"] = "round down",
) -> Float[np.ndarray, " rows"]:
    """Compute each row's age as its year less its household's year of birth.

    The year of birth is the median of `year - reported_age` over the household's rows.

    Args:
        year: each row's calendar year.
        reported_age: each row's age as the survey gives it, or NaN.
        household: each row's household number.
        birth_year: how a median that lies between two years is made whole. `"lower median"` takes the
            earlier of the two middle values. The models differ in this, and their estimates rest on it.

    Returns:
        The ages, which are NaN for a household that never reports one.
    """
    implied_birth_years = pd.Series(year - reported_age).groupby(household)
    if birth_year == "lower median":
        lower_median = implied_birth_years.transform("quantile", 0.5, interpolation="lower").to_numpy()
        return year - np.round(lower_median)
    median = implied_birth_years.transform("median").to_numpy()
    if birth_year == "round down":
        return year - np.floor(median)
    return year - np.ceil(median)
