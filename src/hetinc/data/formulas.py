"""Parse a regression formula into its terms, and refuse one that would not mean what the user meant.

In a formula, `+` adds a term, `:` multiplies two factors into an interaction, and `a*b` is `a + b + a:b`. A
factor is a column or a call such as `C(year)`. Formulaic does the parsing, and `design_matrix` turns the
terms into regressors.
"""

import math
import re
from collections.abc import Collection, Iterable
from typing import Any, cast

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term

from hetinc.data.expressions import MAX_LENGTH
from hetinc.errors import InputError

_MAX_TERMS = 20_000
_POWERS = ("**", "^")
# What Formulaic may raise on malformed text.
_PARSING_ERRORS = (
    FormulaicError,
    SyntaxError,
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
    RecursionError,
)


def terms_of(formula: str) -> list[Term]:
    """Multiply out the right-hand side of a formula into its terms, the intercept included.

    Raises:
        InputError: if the text is not a right-hand side, cannot be parsed, or has too many terms.
    """
    if not isinstance(formula, str) or len(formula) > MAX_LENGTH or "~" in formula or "|" in formula:
        raise InputError(
            f"{formula!r:.80} must be the right-hand side of a formula, such as 'C(year) + age'."
        )
    try:
        if _bound_on_terms(DefaultFormulaParser().get_ast(formula)) > _MAX_TERMS:
            raise ValueError(f"its interactions multiply out to more than {_MAX_TERMS:,} terms.")
        return list(cast(Iterable[Term], formulaic.Formula(formula)))
    except _PARSING_ERRORS as error:
        message = f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]}"
        if re.search(r"[-*/^]", formula):
            message += " Arithmetic goes inside I(), as in I(age**2)."
        raise InputError(message) from error


def refuse_arithmetic(formula: str, categorical: Collection[str]) -> None:
    """Refuse signs between numeric factors that look like arithmetic, but only combine terms.

    In a formula `age**2`, `age*age` and `age - school` are all just `age`, so the user's square or
    difference would be lost without a word.

    Args:
        formula: a right-hand side that `terms_of` has accepted.
        categorical: the factors that are not plain numbers. No one would mean arithmetic on those.
    """
    _check_node(DefaultFormulaParser().get_ast(formula), formula, categorical)


def _check_node(node: Any, formula: str, categorical: Collection[str]) -> set[str]:
    """Do `refuse_arithmetic` for one node of the syntax tree, and return the factors below that node."""
    if not isinstance(node, ASTNode):
        is_factor = node is not None and not re.fullmatch(r"[\d.]+", str(node))
        return {str(node)} if is_factor else set()
    factors_by_side = [_check_node(side, formula, categorical) for side in node.args]
    if len(factors_by_side) == 2:
        left, right = factors_by_side
        if meant := _arithmetic_meant(node, left, right, categorical):
            raise InputError(
                f"In the formula {formula!r}, {node.operator.symbol} combines terms and does no arithmetic. "
                f"Write I({meant}) for that, or poly(x, 2) for x and its square."
            )
    return set().union(*factors_by_side)


def _arithmetic_meant(
    node: ASTNode, left: set[str], right: set[str], categorical: Collection[str]
) -> str | None:
    """Guess the arithmetic meant by a sign between the factors `left` and `right`. None if it is sound."""
    numeric_left = sorted(left.difference(categorical))
    numeric_right = sorted(right.difference(categorical))
    if not numeric_left:
        return None
    symbol = node.operator.symbol
    on_both_sides = [name for name in numeric_left if name in numeric_right]
    only_on_right = [name for name in numeric_right if name not in numeric_left]
    if symbol in _POWERS:
        base, exponent = node.args
        is_sum_of_factors = isinstance(base, ASTNode) and base.operator.symbol == "+" and len(left) > 1
        # (a + b)**2 is the usual way to ask for a, b and their interaction.
        return None if is_sum_of_factors else f"{numeric_left[0]}**{exponent}"
    if symbol in ("*", ":") and on_both_sides:
        return f"{on_both_sides[0]}**2"
    if symbol == "/" and len(left) == 1 and numeric_right:
        return f"{numeric_left[0]} / {numeric_right[0]}"
    if symbol == "-" and only_on_right:  # it would remove a term that is not there
        return f"{numeric_left[-1]} - {only_on_right[0]}"
    return None


def _bound_on_terms(node: Any) -> float:
    """Bound the number of terms from the syntax tree. Multiplying out twenty factors would take hours."""
    if not isinstance(node, ASTNode):
        return 1.0
    sizes = [_bound_on_terms(side) for side in node.args]
    symbol = node.operator.symbol
    if symbol in _POWERS:
        return sizes[0] ** float(str(node.args[1]))
    if symbol == ":":
        return math.prod(sizes)
    if symbol == "*":
        return math.prod(sizes) + sum(sizes)
    return sum(sizes)
