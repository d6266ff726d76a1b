"""The gallery's households against outside figures. The site's build runs each example to its end."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

GALLERY = Path(__file__).parents[2] / "docs/examples"
pytestmark = pytest.mark.slow


def names_of(example, until):
    names = {}
    exec((GALLERY / example).read_text().partition(until)[0], names)
    return names


def test_gourinchas_and_parker_is_near_the_published_profile_at_every_age(real_data):
    names = names_of("gourinchas_parker.py", 'print("Warnings')
    published = pd.read_csv(real_data / "moments/gourinchas_parker.csv")["fitted_ags"]
    np.testing.assert_allclose(np.exp(names["log_consumption"](names["estimates"])), published, rtol=0.015)


def test_the_scf_household_has_the_medians_that_hark_finds():
    """Those of HARK 0.17.2, with 300,000 agents."""
    names = names_of("wealth_in_the_scf.py", "result = model.fit")
    groups = names["first"][:, None] == 26 + (names["age"] - 26) // 5 * 5
    solution = names["hetinc"].lifecycle.solve(names["household"], {"risk_aversion": 4.0, "discount": 0.97})
    found = solution.distribution().quantile("wealth", 0.5, ages=groups)
    np.testing.assert_allclose(found, [0.792, 1.373, 2.097, 2.982, 4.039, 5.275, 6.709], rtol=0.01)
