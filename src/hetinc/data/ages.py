"""Ages that rise with the calendar. Reported ones need not, since the date of the interview moves."""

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
    """Each row's year less its household's year of birth, which is the median of `year - reported_age`.

    Args:
        year, reported_age, household: of each row. A reported age may be NaN.
        birth_year: how a median that lies between two years is made whole. `"lower median"` takes the
            earlier of the two middle values. The models differ in this, and their estimates rest on it.

    Returns:
        The ages, which are NaN for a household that never reports one.
    """
    implied = pd.Series(year - reported_age).groupby(household)
    if birth_year == "lower median":
        return year - np.round(implied.transform("quantile", 0.5, interpolation="lower").to_numpy())
    median = implied.transform("median").to_numpy()
    return year - (np.floor(median) if birth_year == "round down" else np.ceil(median))
