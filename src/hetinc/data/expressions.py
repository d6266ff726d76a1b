"""Arithmetic and conditions on columns, such as `food + fout` or `25 <= age <= 54`.

Users write these in `Panel.keep`, in `Panel.assign`, inside formulas and in specification files. An
expression is parsed and interpreted here, and never run as Python: it can name columns and the `FUNCTIONS`,
and nothing else. A name with spaces or dots goes between backticks.

A condition has three values: 1 for true, 0 for false, and NaN for unknown, where a cell is empty. As in SQL,
"false and unknown" is false, and "true or unknown" is true.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.names import folded
from hetinc.data.numerals import AMBIGUOUS_NUMBER
from hetinc.errors import InputError, require_known

MAX_LENGTH = 2_000  # characters in an expression or a formula
Lookup = Callable[[str], np.ndarray]  # from a column's name to its values


def _is_true(condition: np.ndarray) -> np.ndarray:
    """True where a condition holds, and False where it is false or unknown."""
    return np.nan_to_num(np.asarray(condition, dtype=float)) != 0


def _where(condition: np.ndarray, yes: np.ndarray | float, no: np.ndarray | float) -> np.ndarray:
    """Choose `yes` where the condition holds, `no` where it does not, and NaN where it is unknown."""
    return np.where(pd.isna(condition), np.nan, np.where(_is_true(condition), yes, no))


# NumPy's own functions would take one more argument as the array to write into, so each is wrapped.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": lambda x: np.log(x),
    "exp": lambda x: np.exp(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "floor": lambda x: np.floor(x),
    "min": lambda x, y: np.minimum(x, y),
    "max": lambda x, y: np.maximum(x, y),
    "where": _where,
    "missing": lambda x: 1.0 * pd.isna(x),
}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda x, choices: np.isin(x, choices),
    ast.NotIn: lambda x, choices: ~np.isin(x, choices),
}


def evaluate(
    text: str,
    lookup: Lookup,
    functions: Mapping[str, Callable[..., Any]] = FUNCTIONS,
    single: Collection[str] = (),
) -> Any:
    """Work out an expression on columns.

    Args:
        text: the expression, such as `"log(income) - log(size)"`.
        lookup: a function from a column's name to its values.
        functions: the functions that the expression may call, by name.
        single: the names of the columns that were stored in single precision, as `folded` writes them: in
            lower case, with underscores between words. In a comparison, a cell of such a column equals any
            number that would be stored as it, so `pay == 99999999` finds its rows.

    Returns:
        An array with a value for each row, or a scalar if the expression names no column. A condition is 1,
        0, or NaN where an empty cell leaves it unknown. If the whole expression is a call, the result is
        whatever that function returns.

    Raises:
        InputError: if the expression is malformed, or uses anything that is not allowed.
    """
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"An expression must be text of at most {MAX_LENGTH:,} characters.")
    try:
        with np.errstate(all="ignore"):
            return _Interpreter(text, lookup, functions, single).run()
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"Cannot work out {text!r}: {getattr(error, 'msg', error)}.") from error


def undo_single_precision(values: np.ndarray, numbers: Iterable[float]) -> np.ndarray:
    """Undo the rounding of some known `numbers` in a column that was stored in single precision.

    Single precision stores the missing code 99999999 as 100000000. Given that code, this turns each
    100000000 in `values` back into 99999999, so that a test for equality finds it.
    """
    for number in numbers:
        with np.errstate(over="ignore"):
            as_stored = float(np.float32(number))
            values = np.where(values == as_stored, np.float64(number), values)
    return values


class _Interpreter:
    """Walks the syntax tree of one expression. The arguments are those of `evaluate`."""

    def __init__(
        self, text: str, lookup: Lookup, functions: Mapping[str, Callable[..., Any]], single: Collection[str]
    ) -> None:
        self.text = text
        self.lookup = lookup
        self.functions = functions
        self.single = single
        # Python cannot parse a name in backticks, so each gets a placeholder that it can.
        quoted_names = re.findall(r"`([^`]*)`", text)
        self.name_of_placeholder = {f"_quoted_{i}": name for i, name in enumerate(quoted_names)}

    def run(self) -> Any:
        """Parse the text, and compute its value."""
        placeholders = iter(self.name_of_placeholder)
        source = re.sub(r"`[^`]*`", lambda _: next(placeholders), self.text)
        tree = ast.parse(source.strip().replace("\n", " "), mode="eval")
        return self.value(tree.body)

    def value(self, node: ast.expr) -> Any:
        """Compute one node of the tree. Any kind of node that has no case here is refused."""
        match node:
            case ast.Constant(value=str(word)):
                return np.array(word, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name():
                return self.lookup(self._column_name(node))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return np.array([self.value(item).item() for item in items], dtype=object)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.value(operand)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _where(self.value(operand), 0.0, 1.0)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](_as_floats(self.value(left)), _as_floats(self.value(right)))
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"In {self.text!r}, write a power with ** and not with ^.")
            case ast.BoolOp(op=op, values=conditions):
                return reduce(_and if isinstance(op, ast.And) else _or, map(self.value, conditions))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return self._comparison(node)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                require_known("function", name, self.functions)
                return self.functions[name](*map(self.value, arguments))
        raise InputError(
            f"{ast.unparse(node)!r} is not allowed in {self.text!r}. Use columns, numbers, + - * / **, "
            f"comparisons, and, or, not, in, and the functions {', '.join(self.functions)}."
        )

    def _column_name(self, node: ast.Name) -> str:
        """The name as the user wrote it, without any backticks."""
        return self.name_of_placeholder.get(node.id, node.id)

    def _comparison(self, node: ast.Compare) -> np.ndarray:
        """Compute a comparison, or a chain such as `25 <= age <= 54`, which holds if each link does."""
        operands = [node.left, *node.comparators]
        sides = [self.value(operand) for operand in operands]

        constants = [np.ravel(side)[0] for side in sides if np.ndim(side) == 0]
        if isinstance(operands[-1], ast.List | ast.Tuple):
            constants.extend(sides[-1])
        numbers = [constant for constant in constants if isinstance(constant, float)]
        for position, operand in enumerate(operands):
            if isinstance(operand, ast.Name) and folded(self._column_name(operand)) in self.single:
                sides[position] = undo_single_precision(sides[position], numbers)

        links = map(_compare, node.ops, sides, sides[1:])
        return reduce(_and, links)


def _as_floats(values: np.ndarray) -> np.ndarray:
    """Convert an operand of arithmetic to floats, but refuse text that could be read as two numbers."""
    if _is_text(values) and pd.Series(np.ravel(values)).dropna().str.match(AMBIGUOUS_NUMBER).any():
        raise ValueError("text such as 1.234 may have a thousands separator, so name the --decimal mark")
    return np.asarray(values, dtype=float)


def _compare(op: ast.cmpop, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Compute one comparison as 1 or 0, or NaN where a side is empty."""
    if _is_text(left) != _is_text(right):
        raise TypeError("it compares text with a number (quote text, and do not quote numbers)")
    unknown = pd.isna(left)
    if not isinstance(op, ast.In | ast.NotIn):  # the right side of `in` is a list, and not a column
        unknown = unknown | pd.isna(right)
    return np.where(unknown, np.nan, _COMPARISONS[type(op)](left, right))


def _is_text(values: np.ndarray) -> bool:
    """Whether all the cells that are not empty are strings."""
    cells = np.ravel(values)
    return cells.dtype == object and pd.api.types.infer_dtype(cells, skipna=True) == "string"


def _and(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """False if either condition is false, else unknown if either is unknown, else true."""
    return np.where((a == 0) | (b == 0), 0.0, _where(a * b, 1.0, 0.0))


def _or(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """True if either condition is true, else unknown if either is unknown, else false."""
    return np.where(_is_true(a) | _is_true(b), 1.0, a + b)
