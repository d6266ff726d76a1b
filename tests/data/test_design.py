"""Formulas combine terms, and refuse signs that look like arithmetic."""

import re

import numpy as np
import pytest

from hetinc import InputError
from hetinc.data.design_matrix import design

COLUMNS = dict(zip(["year", "age", "school"], np.random.default_rng(0).integers(1, 5, (3, 50)), strict=True))
COLUMNS["region"] = np.array(["N", "S"] * 25, dtype=object)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        *((f"C(year) + age + {square}", "I(age**2)") for square in ("age**2", "age^2", "age*age", "age:age")),
        ("(age - 1)**3", "I(age**3)"),
        ("(age - 40)**2", "I(age**2)"),
        ("log(age)**2", "I(log(age)**2)"),
        ("C(year):age**2", "I(age**2)"),
        ("(age + school) * age", "I(age**2)"),
        ("age - school", "I(age - school)"),
        ("age / school", "I(age / school)"),
        ("I(age^2)", "with **"),
    ],
)
def test_arithmetic_that_a_formula_would_ignore_is_refused(formula, remedy):
    with pytest.raises(InputError, match=re.escape(remedy)):
        design(formula, COLUMNS.__getitem__)


@pytest.mark.parametrize(
    ("formula", "width"),
    [("(age + school)**2", 4), ("age * school - age", 3), ("region / age", 4), ("age + I(age**2) - 1", 2)],
)
def test_signs_that_combine_terms_give_the_usual_number_of_regressors(formula, width):
    assert design(formula, COLUMNS.__getitem__).matrix.shape[1] == width
