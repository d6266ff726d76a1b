"""Design matrices from formulas such as `C(year) + poly(age, 4) + C(education):kids`, and least squares.

A formula is a sum of terms, and a term is a product of factors joined by `:`. A factor is a column, or a call
such as `C(x)` for dummies, `poly(x, n)` for a polynomial of degree n, or `I(...)` for arithmetic. `formulas`
parses the text into terms, and the library Formulaic supplies the dummies and interactions. The factors
themselves are worked out by `expressions`, so a formula never runs as code.

A first stage, the regression that removes the predictable part of income, usually has few distinct rows of
regressors, such as one for each year and age. The matrix holds each distinct row once, so that a register
with millions of rows needs no large matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jaxtyping import Float, Int

from hetinc.data.expressions import FUNCTIONS, Lookup, evaluate
from hetinc.data.formulas import refuse_arithmetic, terms_of
from hetinc.errors import InputError
from hetinc.messages import with_example

MAX_COLUMNS = 3_000
MAX_CELLS = 10**9  # 8 GB
MAX_DEGREE = 12
COLLINEAR = 1e-11  # a singular value below this share of the largest counts as zero


@dataclass(frozen=True)
class _Categorical:
    """The factor `C(values)` or `C(values, base)`: dummies, measured from `base` or else the lowest value."""

    values: np.ndarray
    base: Any = None


@dataclass(frozen=True)
class _Polynomial:
    """The factor `poly(values, degree)`."""

    values: np.ndarray
    degree: float


_FactorValue: TypeAlias = np.ndarray | _Categorical | _Polynomial
# A factor as Formulaic takes it: categories, a vector of numbers, or a matrix with a polynomial's columns.
_EncodedFactor: TypeAlias = pd.Categorical | np.ndarray

_FORMULA_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "I": lambda x: x,
    "C": _Categorical,
    "poly": _Polynomial,
}


@dataclass(frozen=True)
class DesignMatrix:
    """Regressors, held once for each distinct combination of the factors' values.

    Observation i has the regressors `matrix.iloc[row[i]]`.

    Attributes:
        matrix: a row for each combination, and a named column for each regressor.
        row: each observation's row of `matrix`, or -1 if one of its factors is empty.
    """

    matrix: pd.DataFrame
    row: Int[np.ndarray, " rows"]

    def by_row(self) -> Float[np.ndarray, "rows columns"]:
        """Give each observation's regressors, which are NaN if one of its factors is empty."""
        return np.where(self.row[:, None] >= 0, self.matrix.to_numpy()[self.row], np.nan)

    def residuals(
        self, values: Float[np.ndarray, " rows"], weight: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        """Regress `values` on the regressors by weighted least squares, and return the residuals.

        The regression is run on the mean of each combination, weighted by the combination's total weight.
        That gives the same coefficients as a regression on all the rows.

        Returns:
            The residuals, with NaN where the value or a factor is empty. A row with no weight gets NaN too,
            since the fit may say nothing about its category.
        """
        matrix = self.matrix.to_numpy()
        used = np.isfinite(values) & (self.row >= 0) & (weight > 0)
        total_weight = np.bincount(self.row[used], weight[used], len(matrix))
        weighted_sum = np.bincount(self.row[used], (weight * values)[used], len(matrix))
        means = weighted_sum / np.where(total_weight > 0, total_weight, 1.0)
        fitted = matrix @ least_squares(matrix, means, total_weight)
        return np.where(used, values - fitted[self.row], np.nan)


def design(formula: str, lookup: Lookup) -> DesignMatrix:
    """Build the regressors of a formula.

    Args:
        formula: a right-hand side, such as `"C(year) + poly(age, 4)"`. It has an intercept unless it says
            `0 +` or `- 1`.
        lookup: a function from a column's name to its values, such as `panel.__getitem__`. It must know
            `"year"`, which gives the number of observations.

    Raises:
        InputError: if the formula is malformed or too large, or no row has all its columns.
    """
    terms = terms_of(formula)
    factors = _evaluate_factors(terms, lookup)
    # In a formula `age**2` is just `age`, so signs that the user must have meant as arithmetic are refused.
    refuse_arithmetic(formula, [name for name, factor in factors.items() if not _is_numeric(factor)])

    size = len(lookup("year"))
    values = {name: _values_by_row(name, factor, size, formula) for name, factor in factors.items()}
    row, representatives = _distinct_combinations(list(values.values()), size)
    combinations = len(representatives)
    if not combinations:
        raise InputError(f"No row has all the columns of the formula {formula!r}.")

    encoded = {name: _encoded(factor, values[name][representatives]) for name, factor in factors.items()}
    _refuse_too_large(terms, encoded, combinations, formula)
    return DesignMatrix(_model_matrix(terms, encoded, combinations), row)


def least_squares(
    regressors: Float[np.ndarray, "rows columns"],
    outcome: Float[np.ndarray, "rows *outcomes"],
    weight: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "columns *outcomes"]:
    """Find the coefficients b that minimise the sum over rows i of w_i (y_i - x_i'b)^2.

    The regressors are first scaled to a length of one, so that their units do not matter. If they are
    collinear, the solution is the one whose scaled coefficients have the smallest norm. For standard errors,
    use `regression.regress`.

    Args:
        regressors: X, with no empty cell.
        outcome: y, or a matrix with a column for each of several outcomes.
        weight: w, which may be zero.
    """
    root_weight = np.sqrt(weight)[:, None]
    weighted_regressors = regressors * root_weight
    weighted_outcomes = (outcome.T * root_weight.T).T.reshape(len(weight), -1)
    scale = np.linalg.norm(weighted_regressors, axis=0)
    scale[scale == 0] = 1.0

    scaled_coefficients = np.linalg.lstsq(weighted_regressors / scale, weighted_outcomes, rcond=COLLINEAR)[0]
    coefficients = scaled_coefficients / scale[:, None]
    return coefficients.reshape(-1, *outcome.shape[1:])


def _is_constant(factor: Factor) -> bool:
    """Whether a factor is a number written in the formula, such as the 1 of the intercept."""
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _is_numeric(factor: _FactorValue) -> bool:
    """Whether a factor is a plain column of numbers, and not text, `C(...)` or `poly(...)`."""
    return isinstance(factor, np.ndarray) and factor.dtype != object


def _evaluate_factors(terms: list[Term], lookup: Lookup) -> dict[str, _FactorValue]:
    """Work out each factor of the terms. The keys are the factors' texts, such as `"C(year)"`."""
    factors: dict[str, _FactorValue] = {}
    for term in terms:
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                factors[factor.expr] = lookup(factor.expr)
            elif not _is_constant(factor):
                factors[factor.expr] = evaluate(factor.expr, lookup, _FORMULA_FUNCTIONS)
    return factors


def _values_by_row(name: str, factor: _FactorValue, size: int, formula: str) -> np.ndarray:
    """Give the values under a factor, one for each of `size` rows, or refuse the factor."""
    values = factor.values if isinstance(factor, _Categorical | _Polynomial) else factor
    if not isinstance(values, np.ndarray | np.generic) or values.shape not in ((), (size,)):
        raise InputError(f"In the formula {formula!r}, {name} does not give one value for each row.")
    is_bare_text = values is factor and values.dtype == object
    if is_bare_text:
        _refuse_numbers_as_text(name, values)
    return np.broadcast_to(values, size)


def _refuse_numbers_as_text(name: str, values: np.ndarray) -> None:
    """Refuse text that is mostly numbers.

    One stray word makes a column text, and each of its amounts would then become a category.
    """
    levels = pd.Series(pd.unique(values.ravel())).dropna().astype(str)
    is_number = levels.str.fullmatch(r"[-+]?[\d.,]+")
    if is_number.mean() > 0.5:
        raise InputError(
            with_example(
                f"{name} holds numbers as text. Write C({name}) for categories; otherwise correct it, or see "
                "--missing and --decimal.",
                f"one cell is {levels.iloc[is_number.argmin()]!r}.",
            )
        )


def _distinct_combinations(
    columns: list[np.ndarray], size: int
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " combinations"]]:
    """Number the distinct combinations of values in `columns`, each of which has `size` rows.

    Returns:
        Each row's combination, or -1 if it has an empty cell; and for each combination, one row that has it.
    """
    key = np.zeros(size, dtype=np.int64)  # equal in two rows if they agree in all columns so far
    complete = np.ones(size, dtype=bool)
    for values in columns:
        codes, levels = pd.factorize(values)
        complete &= codes >= 0
        if values.dtype != object:
            complete &= np.isfinite(values)
        if key.max() > size:  # renumber, so that the next product cannot overflow
            key = pd.factorize(key)[0]
        key = key * (len(levels) + 1) + codes + 1
    row = np.full(size, -1)
    row[complete], combinations = pd.factorize(key[complete])
    representatives = np.empty(len(combinations), dtype=np.int64)
    representatives[row[complete]] = np.flatnonzero(complete)
    return row, representatives


def _encoded(factor: _FactorValue, values: np.ndarray) -> _EncodedFactor:
    """Put a factor's `values`, one for each combination, in the form that Formulaic takes."""
    if isinstance(factor, _Polynomial):
        return _legendre_columns(values, factor.degree)
    if isinstance(factor, _Categorical):
        return _categories(values, factor.base)
    if values.dtype == object:
        return _categories(values, base=None)
    return values.astype(float)


def _legendre_columns(values: np.ndarray, degree: float) -> Float[np.ndarray, "combinations degree"]:
    """Evaluate the Legendre polynomials of orders 1 to `degree` at the values, centred and scaled.

    With an intercept they span the same space as the powers of the values, and are far less collinear.
    """
    if np.ndim(degree) or degree not in range(1, MAX_DEGREE + 1) or values.dtype == object:
        raise InputError(f"poly takes a numeric column and a degree from 1 to {MAX_DEGREE}.")
    half_range = np.ptp(values) / 2 or 1.0
    centred = (values - values.mean()) / half_range
    return np.polynomial.legendre.legvander(centred, int(degree))[:, 1:]


def _categories(values: np.ndarray, base: Any) -> pd.Categorical:
    """Make sorted categories, with any `base` moved to the front, where it becomes the omitted dummy."""
    if values.dtype != object and (values == np.round(values)).all():
        values = values.astype(np.int64)  # so that a dummy is named for 1990, and not for 1990.0
    levels = sorted(set(values.tolist()), key=lambda level: (isinstance(level, str), level))
    if base is not None and (np.ndim(base) or np.asarray(base).item() not in levels):
        raise InputError(f"The base category {base} is not among the values {levels[:20]}.")
    base_first = sorted(levels, key=lambda level: bool(level != base))
    return pd.Categorical(values, categories=base_first)


def _refuse_too_large(
    terms: list[Term], encoded: dict[str, _EncodedFactor], combinations: int, formula: str
) -> None:
    """Refuse a matrix that would be too large, before its memory is taken."""
    widths = {name: _width(factor) for name, factor in encoded.items()}
    columns = 0.0
    for term in terms:
        columns += np.prod([widths.get(factor.expr, 1) for factor in term.factors], dtype=float)
    if columns > MAX_COLUMNS or columns * combinations > MAX_CELLS:
        raise InputError(
            f"The formula {formula!r} needs about {columns:,.0f} columns and {combinations:,} distinct rows; "
            f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Is a continuous column in C()?"
        )


def _width(factor: _EncodedFactor) -> int:
    """Count the columns that a factor takes, at most."""
    if isinstance(factor, pd.Categorical):
        return len(factor.categories)
    return factor.shape[1] if factor.ndim > 1 else 1


def _model_matrix(terms: list[Term], encoded: dict[str, _EncodedFactor], combinations: int) -> pd.DataFrame:
    """Have Formulaic make the dummies and interactions from factors that are already worked out."""

    def by_lookup(factor: Factor) -> Factor:
        """Formulaic would run a call such as `C(year)` as Python, so it is told to look that text up."""
        return factor if _is_constant(factor) else Factor(factor.expr, eval_method="lookup")

    safe_terms = [Term(list(map(by_lookup, term.factors))) for term in terms]
    vectors = {name: factor for name, factor in encoded.items() if factor.ndim == 1}
    polynomials = {
        name: dict(enumerate(factor.T, start=1)) for name, factor in encoded.items() if factor.ndim > 1
    }
    table = pd.DataFrame(vectors, index=range(combinations))
    matrix = formulaic.Formula(safe_terms).get_model_matrix(table, context=polynomials)
    return pd.DataFrame(np.asarray(matrix, dtype=float), columns=list(matrix.columns))
