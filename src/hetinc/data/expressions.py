"""Arithmetic and conditions on columns, as written in specification files.

An expression is parsed and interpreted here, and never run as Python: it can name columns and the
functions below, and nothing else. A name with spaces or dots goes between backticks.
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
from hetinc.data.numerals import EITHER_WAY
from hetinc.errors import InputError, require_known

MAX_LENGTH = 2_000
Lookup = Callable[[str], np.ndarray]


def _truth(values: Any) -> np.ndarray:
    """True where a condition holds; an empty cell satisfies none."""
    return np.nan_to_num(np.asarray(values, dtype=float)) != 0


def _where(condition: Any, yes: Any, no: Any) -> np.ndarray:
    return np.where(pd.isna(condition), np.nan, np.where(_truth(condition), yes, no))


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
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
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
    """The value of an expression. Conditions are 1, 0, or NaN where an empty cell leaves them open.

    Columns whose folded names are in `single` were stored in single precision, and are compared as such.
    """
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"An expression must be text of at most {MAX_LENGTH:,} characters.")
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    stand_ins = iter(quoted)
    source = re.sub(r"`[^`]*`", lambda _: next(stand_ins), text).strip().replace("\n", " ")

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str(value)):
                return np.array(value, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name(id=name):
                return lookup(quoted.get(name, name))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return np.array([visit(item).item() for item in items], dtype=object)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -visit(operand)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _where(visit(operand), 0.0, 1.0)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](_numbers(visit(left)), _numbers(visit(right)))
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"In {text!r}, write a power with ** and not with ^.")
            case ast.BoolOp(op=op, values=values):
                return reduce(_both if isinstance(op, ast.And) else _either, map(visit, values))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _COMPARISONS for op in ops
            ):
                sides = [visit(side) for side in (left, *rest)]
                given = [x for side in sides if np.ndim(side) == 0 for x in np.ravel(side)]
                given += list(sides[-1]) if isinstance(rest[-1], ast.List | ast.Tuple) else []
                for at, side in enumerate((left, *rest)):
                    if isinstance(side, ast.Name) and folded(quoted.get(side.id, side.id)) in single:
                        sides[at] = unrounded(sides[at], [x for x in given if isinstance(x, float)])
                return reduce(_both, map(_compare, ops, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                require_known("function", name, functions)
                return functions[name](*map(visit, arguments))
        raise InputError(
            f"{ast.unparse(node)!r} is not allowed in {text!r}. Use columns, numbers, + - * / **, "
            f"comparisons, and, or, not, in, and the functions {', '.join(functions)}."
        )

    try:
        with np.errstate(all="ignore"):
            return visit(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"Cannot work out {text!r}: {getattr(error, 'msg', error)}.") from error


def unrounded(values: np.ndarray, numbers: Iterable[float]) -> np.ndarray:
    """With each of `numbers` in place of its single-precision form, which for 99999999 is 100000000."""
    for number in numbers:
        with np.errstate(over="ignore"):
            values = np.where(values == float(np.float32(number)), np.float64(number), values)
    return values


def _numbers(values: Any) -> np.ndarray:
    if _is_text(values) and pd.Series(np.ravel(values)).dropna().str.match(EITHER_WAY).any():
        raise ValueError("text such as 1.234 may have a thousands separator, so name the --decimal mark")
    return np.asarray(values, dtype=float)


def _compare(op: ast.cmpop, left: Any, right: Any) -> np.ndarray:
    listed = isinstance(op, ast.In | ast.NotIn)
    if len({_is_text(left), _is_text(right)}) > 1:
        raise TypeError("it compares text with a number (quote text, and do not quote numbers)")
    unknown = pd.isna(left) | (False if listed else pd.isna(right))
    return np.where(unknown, np.nan, _COMPARISONS[type(op)](left, right))


def _is_text(values: Any) -> bool:
    flat = np.ravel(values)
    return flat.dtype == object and pd.api.types.infer_dtype(flat, skipna=True) == "string"


def _both(a: Any, b: Any) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, _where(a * b, 1.0, 0.0))


def _either(a: Any, b: Any) -> np.ndarray:
    return np.where(_truth(a) | _truth(b), 1.0, a + b)
