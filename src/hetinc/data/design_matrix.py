"""Design matrices from formulas such as `C(year) + poly(age, 4) + C(education):kids`.

Formulaic supplies the algebra of terms and the contrasts. The factors themselves are worked out by
`expressions`, so a formula never runs as code.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from hetinc.data.expressions import FUNCTIONS, MAX_LENGTH, Lookup, evaluate
from hetinc.errors import InputError
from hetinc.messages import with_example

MAX_COLUMNS, MAX_CELLS, MAX_DEGREE = 3_000, 10**9, 12
_MAX_TERMS = 20_000


@dataclass(frozen=True)
class _Categorical:
    values: np.ndarray
    base: Any = None


@dataclass(frozen=True)
class _Polynomial:
    values: np.ndarray
    degree: float


@dataclass(frozen=True)
class DesignMatrix:
    """Regressors, held once for each distinct combination of the factors.

    Attributes:
        matrix: a row for each combination. row: each observation's row in it, or -1 if a cell is empty.
    """

    matrix: pd.DataFrame
    row: np.ndarray

    def residuals(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Of weighted least squares. Rows with no weight get none, since the fit may say nothing of them."""
        matrix, row = self.matrix.to_numpy(), self.row
        seen = np.isfinite(values) & (row >= 0) & (weight > 0)
        totals = np.bincount(row[seen], weight[seen], len(matrix))
        sums = np.bincount(row[seen], (weight * values)[seen], len(matrix))
        fitted = matrix @ least_squares(matrix, sums / np.where(totals > 0, totals, 1.0), totals)
        return np.where(seen, values - fitted[row], np.nan)


def design(formula: str, lookup: Lookup) -> DesignMatrix:
    """The regressors of the right-hand side `formula`, with an intercept unless it says `0 +`."""
    terms = _terms(formula)
    functions: dict[str, Any] = {**FUNCTIONS, "I": lambda x: x, "C": _Categorical, "poly": _Polynomial}
    factors = {
        factor.expr: lookup(factor.expr)
        if _is(factor, "lookup")
        else evaluate(factor.expr, lookup, functions)
        for term in terms
        for factor in term.factors
        if not _is(factor, "literal")
    }
    numbers = {name for name, x in factors.items() if isinstance(x, np.ndarray) and x.dtype != object}
    _refuse_arithmetic(DefaultFormulaParser().get_ast(formula), formula, factors.keys() - numbers)
    size = len(lookup("year"))
    raw = {}
    for name, factor in factors.items():
        values = getattr(factor, "values", factor)
        if not isinstance(values, np.ndarray | np.generic) or values.shape not in ((), (size,)):
            raise InputError(f"In the formula {formula!r}, {name} does not give one value for each row.")
        if values is factor and values.dtype == object:
            _refuse_numbers_as_text(name, values)
        raw[name] = np.broadcast_to(values, size)
    row, first = _combinations(list(raw.values()), size)
    if not len(first):
        raise InputError(f"No row has all the columns of the formula {formula!r}.")
    columns = {name: _column(factors[name], values[first]) for name, values in raw.items()}

    widths = {
        name: len(c.categories) if isinstance(c, pd.Categorical) else len(c.T) if c.ndim > 1 else 1
        for name, c in columns.items()
    }
    width = sum(
        np.prod([widths.get(factor.expr, 1) for factor in term.factors], dtype=float) for term in terms
    )
    if width > MAX_COLUMNS or width * len(first) > MAX_CELLS:
        raise InputError(
            f"The formula {formula!r} needs about {width:,.0f} columns and {len(first):,} distinct rows; "
            f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Is a continuous column in C()?"
        )
    looked_up = [
        Term([f if _is(f, "literal") else Factor(f.expr, eval_method="lookup") for f in term.factors])
        for term in terms
    ]
    table = pd.DataFrame({name: c for name, c in columns.items() if c.ndim == 1}, index=range(len(first)))
    context = {name: dict(enumerate(c.T, start=1)) for name, c in columns.items() if c.ndim > 1}
    matrix = formulaic.Formula(looked_up).get_model_matrix(table, context=context)
    return DesignMatrix(pd.DataFrame(np.asarray(matrix, dtype=float), columns=list(matrix.columns)), row)


def least_squares(regressors: np.ndarray, outcome: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weighted least-squares coefficients; the shortest ones where regressors are collinear."""
    root = np.sqrt(weight)[:, None]
    scale = np.linalg.norm(regressors * root, axis=0)
    scale[scale == 0] = 1.0
    solution = np.linalg.lstsq(
        regressors * root / scale, (outcome.T * root.T).T.reshape(len(root), -1), rcond=1e-11
    )[0]
    return (solution / scale[:, None]).reshape(-1, *outcome.shape[1:])


def _refuse_numbers_as_text(name: str, values: np.ndarray) -> None:
    """One stray word makes a column text, and each of its amounts would become a category."""
    levels = pd.Series(pd.unique(values.ravel())).dropna().astype(str)
    numeric = levels.str.fullmatch(r"[-+]?[\d.,]+")
    if numeric.mean() > 0.5:
        raise InputError(
            with_example(
                f"{name} holds numbers as text. Write C({name}) for categories; otherwise correct it, or see "
                "--missing and --decimal.",
                f"one cell is {levels.iloc[numeric.argmin()]!r}.",
            )
        )


def _is(factor: Factor, method: str) -> bool:
    return factor.eval_method.value == method


def _terms(formula: str) -> list[Term]:
    if not isinstance(formula, str) or len(formula) > MAX_LENGTH or "~" in formula or "|" in formula:
        raise InputError(
            f"{formula!r:.80} must be the right-hand side of a formula, such as 'C(year) + age'."
        )
    try:
        if _most_terms(DefaultFormulaParser().get_ast(formula)) > _MAX_TERMS:
            raise ValueError(f"its interactions multiply out to more than {_MAX_TERMS:,} terms.")
        terms: Any = formulaic.Formula(formula)
        return list(terms)
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        OverflowError,
        RecursionError,
    ) as error:
        hint = " Arithmetic goes inside I(), as in I(age**2)." * bool(re.search(r"[-*/^]", formula))
        raise InputError(
            f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]}{hint}"
        ) from error


def _refuse_arithmetic(node: Any, formula: str, categories: Collection[str]) -> set[str]:
    """To the algebra of terms, `age**2`, `age*age` and `age - school` are just `age`. Gives the factors."""
    if not isinstance(node, ASTNode):
        return set() if node is None or re.fullmatch(r"[\d.]+", str(node)) else {str(node)}
    sides, symbol = (
        [_refuse_arithmetic(side, formula, categories) for side in node.args],
        node.operator.symbol,
    )
    left, right = sorted(sides[0].difference(categories)), sorted(sides[-1].difference(categories))
    meant = None
    if len(sides) == 2 and left:
        is_sum = isinstance(node.args[0], ASTNode) and node.args[0].operator.symbol == "+"
        if symbol in ("**", "^") and not (is_sum and len(sides[0]) > 1):
            meant = f"{left[0]}**{node.args[1]}"
        elif symbol in ("*", ":") and (both := [name for name in left if name in right]):
            meant = f"{both[0]}**2"
        elif symbol == "/" and len(sides[0]) == 1 and right:
            meant = f"{left[0]} / {right[0]}"
        elif symbol == "-" and (absent := [name for name in right if name not in left]):
            meant = f"{left[-1]} - {absent[0]}"
    if meant:
        raise InputError(
            f"In the formula {formula!r}, {symbol} combines terms and does no arithmetic. Write I({meant}) "
            "for that, or poly(x, 2) for x and its square."
        )
    return set().union(*sides)


def _most_terms(node: Any) -> float:
    """A bound from the syntax tree, since multiplying out twenty factors would take hours."""
    if not isinstance(node, ASTNode):
        return 1.0
    sizes, symbol = [_most_terms(argument) for argument in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        return sizes[0] ** float(str(node.args[1]))
    return {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))


def _combinations(columns: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's combination of values (-1 with an empty cell), and one row that has each."""
    key, complete = np.zeros(size, dtype=np.int64), np.ones(size, dtype=bool)
    for values in columns:
        codes, levels = pd.factorize(values)
        complete &= (codes >= 0) & (True if values.dtype == object else np.isfinite(values))
        key = (pd.factorize(key)[0] if key.max() > size else key) * (len(levels) + 1) + codes + 1
    row = np.full(size, -1)
    row[complete], combinations = pd.factorize(key[complete])
    example = np.empty(len(combinations), dtype=np.int64)
    example[row[complete]] = np.flatnonzero(complete)
    return row, example


def _column(factor: Any, values: np.ndarray) -> Any:
    if isinstance(factor, _Polynomial):
        if np.ndim(factor.degree) or factor.degree not in range(1, MAX_DEGREE + 1) or values.dtype == object:
            raise InputError(f"poly takes a numeric column and a degree from 1 to {MAX_DEGREE}.")
        centred = (values - values.mean()) / (np.ptp(values) / 2 or 1.0)
        return np.polynomial.legendre.legvander(centred, int(factor.degree))[:, 1:]
    if not isinstance(factor, _Categorical) and values.dtype != object:
        return values.astype(float)
    if values.dtype != object and (values == np.round(values)).all():
        values = values.astype(np.int64)
    levels = sorted(set(values.tolist()), key=lambda level: (isinstance(level, str), level))
    base = factor.base if isinstance(factor, _Categorical) else None
    if base is not None and (np.ndim(base) or np.asarray(base).item() not in levels):
        raise InputError(f"The base category {base} is not among the values {levels[:20]}.")
    return pd.Categorical(values, categories=sorted(levels, key=lambda level: bool(level != base)))
