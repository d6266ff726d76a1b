"""Check users' options against a function's annotations, and read what its docstring says of them.

Options come from TOML files and the command line, which can hold anything. `check_options` and
`call_with_options` turn a wrong one into a plain error before it reaches numerical code. `docstring_entries`
and `docstring_with_options` let an option be described once, in a docstring, for `help`, the reference pages
and `hetinc models`.
"""

import inspect
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from hetinc.errors import InputError, require_known

_INTEGER_LIMIT = 2**63  # NumPy and JAX hold integers in 64 bits, with a sign
_UNIONS = (types.UnionType, typing.Union)
_MAPPINGS = (Mapping, dict)
_SEQUENCES = (Sequence, list, tuple)


class _ScalarType(NamedTuple):
    """The values that an annotation such as `int` accepts, and what an error calls them."""

    accepted: type | types.UnionType
    description: str


_SCALAR_TYPES: dict[object, _ScalarType] = {
    bool: _ScalarType(bool | np.bool_, "true or false"),
    int: _ScalarType(Integral, "a whole number"),
    float: _ScalarType(Real, "a number"),
    str: _ScalarType(str, "text"),
    type(None): _ScalarType(type(None), "nothing"),
}

# The heading of a section of a docstring in Google's style. It stands alone and unindented on its line.
_HEADING = re.compile(
    r"^(Args|Attributes|Returns|Yields|Raises|Examples?|Notes?|References|See Also|Warnings?):$", re.MULTILINE
)
# What follows a heading: indented lines, perhaps with blank lines between them.
_SECTION_BODY = r"(?:\n+ +\S.*)*"
# An entry such as "    a, b: text" or "    a (int): text", with the lines that are indented further below it.
_ENTRY = re.compile(
    r"^ {4}(?P<names>\w[\w, ]*?)(?: \(.*?\))?:(?P<text>(?: .*)?(?:\n+ {5,}\S.*)*)$", re.MULTILINE
)


def check_options(signature: inspect.Signature, options: Mapping[str, Any]) -> None:
    """Refuse options that a function does not have, or whose values do not suit their annotations.

    Booleans, numbers, text and `Literal` choices are checked, also inside unions, lists and dicts. Any other
    annotation accepts every value. An integer must fit in 64 bits, and a `seed` must not be negative.

    Args:
        signature: that of the function which will receive the options.
        options: the user's values, by name.

    Raises:
        InputError: for the first option that is wrong, saying what it should be.
    """
    known_names = [name for name in signature.parameters if name != "self"]
    for name, value in options.items():
        require_known("option", name, known_names)
        annotation = signature.parameters[name].annotation
        allowed = choices(annotation)
        if value is not None and allowed:
            require_known(name, value, allowed)
        if not _has_type(value, annotation):
            raise InputError(f"The option {name} must be {_describe_type(annotation)}, not {value!r}.")
        if isinstance(value, int) and abs(value) >= _INTEGER_LIMIT:
            raise InputError(f"The option {name} is too large: {value}.")
        if name == "seed" and not 0 <= value < _INTEGER_LIMIT:
            raise InputError(f"The seed must be a whole number from 0 up, not {value}.")


def choices(annotation: object) -> tuple[Any, ...]:
    """List the values of an annotation `Literal[...]` or `Literal[...] | None`. Any other has none."""
    members = typing.get_args(annotation) if typing.get_origin(annotation) in _UNIONS else (annotation,)
    not_none = [member for member in members if member is not type(None)]
    if len(not_none) == 1 and typing.get_origin(not_none[0]) is typing.Literal:
        return typing.get_args(not_none[0])
    return ()


def call_with_options(function: Callable[..., Any], options: Mapping[str, Any], /, *arguments: Any) -> Any:
    """Return `function(*arguments, **options)`, after checking the user's `options` against its signature.

    Raises:
        InputError: if an option is unknown or of the wrong type, or a required one is missing.
    """
    signature = inspect.signature(function)
    check_options(signature, options)
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        raise InputError(f"The options of {function.__name__} are wrong: {error}.") from None
    return function(*arguments, **options)


def docstring_entries(value: object, section: str) -> dict[str, str]:
    """Read the entries of one section of a docstring.

    Args:
        value: a function or a class.
        section: the section's heading without its colon, such as `"Args"` or `"Attributes"`.

    Returns:
        Each entry's text on one line, in order, or an empty dict if there is no such section. An entry
        that describes several names at once has a key such as `"lowest, highest"`.
    """
    entries = _entries(inspect.getdoc(value) or "", section)
    return {entry["names"]: " ".join(entry["text"].split()) for entry in entries}


def docstring_with_options(function: Callable[..., object], other: Callable[..., object]) -> str:
    """Write the docstring of a wrapper that calls `function` and also takes the options of `other`.

    A model's `fit` is such a wrapper: it builds a problem with `function`, and passes that to `estimate`.

    Returns:
        The docstring of `function`, with two changes. Its `Args` gain the entries for the keyword-only
        arguments of `other` that it does not describe itself. And if `other` says what it `Returns`, that
        comes first under `Returns`, since it is then what the wrapper returns.
    """
    docstring = inspect.getdoc(function) or ""
    other_docstring = inspect.getdoc(other) or ""

    arguments = inspect.signature(other).parameters.values()
    undescribed = {argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
    for entry in _entries(docstring, "Args"):
        undescribed -= set(entry["names"].split(", "))
    args_body = _section_body(docstring, "Args")
    for entry in _entries(other_docstring, "Args"):
        names = [name for name in entry["names"].split(", ") if name in undescribed]
        if names:
            args_body += f"\n    {', '.join(names)}:{entry['text']}"
    docstring = _with_section(docstring, "Args", args_body)

    returns_body = _section_body(other_docstring, "Returns")
    if not returns_body:
        return docstring
    intermediate = _section_body(docstring, "Returns")
    if intermediate:
        returns_body += f"\n\n    It is computed from what `{function.__name__}` returns:\n{intermediate}"
    return _with_section(docstring, "Returns", returns_body, after="Args")


def _find_section(docstring: str, heading: str) -> re.Match[str] | None:
    """Find a section of a docstring. The group `body` starts with the line break after the heading."""
    return re.search(rf"^{heading}:$(?P<body>{_SECTION_BODY})", docstring, re.MULTILINE)


def _section_body(docstring: str, heading: str) -> str:
    """The indented lines under a heading, or an empty string if the docstring has no such section."""
    section = _find_section(docstring, heading)
    return section["body"] if section else ""


def _entries(docstring: str, heading: str) -> list[re.Match[str]]:
    """The entries under a heading, each with the groups `names` and `text`."""
    return list(_ENTRY.finditer(_section_body(docstring, heading)))


def _with_section(docstring: str, heading: str, body: str, after: str | None = None) -> str:
    """The docstring with `body` under `heading`, in place of whatever was there.

    A new section goes below the section `after`, or else above the first section, or else at the end.
    """
    if section := _find_section(docstring, heading):
        return docstring[: section.start("body")] + body + docstring[section.end() :]
    if after and (previous := _find_section(docstring, after)):
        return f"{docstring[: previous.end()]}\n\n{heading}:{body}{docstring[previous.end() :]}"
    if first := _HEADING.search(docstring):
        return f"{docstring[: first.start()]}{heading}:{body}\n\n{docstring[first.start() :]}"
    return f"{docstring}\n\n{heading}:{body}"


def _has_type(value: Any, annotation: object) -> bool:
    """Whether a value suits an annotation. Keys of dicts are not checked, nor are classes such as `Panel`."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        return any(_has_type(value, argument) for argument in arguments)
    if origin is typing.Literal:
        return isinstance(value, str | int) and value in arguments
    if origin in _MAPPINGS:
        return isinstance(value, Mapping) and all(_has_type(item, arguments[1]) for item in value.values())
    if origin in _SEQUENCES:
        if not isinstance(value, list | tuple | range | np.ndarray):
            return False
        if _is_fixed_length_tuple(annotation):
            return len(value) == len(arguments) and all(map(_has_type, value, arguments))
        return all(_has_type(item, arguments[0]) for item in value)
    if annotation in _SCALAR_TYPES:
        if getattr(value, "shape", None) == ():  # a scalar of NumPy or JAX
            value = value.item()
        if isinstance(value, bool):  # Python would count True as a number
            return annotation is bool
        return isinstance(value, _SCALAR_TYPES[annotation].accepted)
    return True


def _describe_type(annotation: object) -> str:
    """An annotation in words, for an error: `Sequence[int]` is "a list, each item a whole number"."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        return " or ".join(_describe_type(argument) for argument in arguments if argument is not type(None))
    if origin is typing.Literal:
        return " or ".join(map(repr, arguments))
    if origin in _MAPPINGS:
        return f"a table of names and values, each {_describe_type(arguments[1])}"
    if origin in _SEQUENCES:
        length = f" of {len(arguments)}" if _is_fixed_length_tuple(annotation) else ""
        return f"a list{length}, each item {_describe_type(arguments[0])}"
    if annotation in _SCALAR_TYPES:
        return _SCALAR_TYPES[annotation].description
    return getattr(annotation, "__name__", "something else")


def _is_fixed_length_tuple(annotation: object) -> bool:
    """True for `tuple[float, float]`, and false for `tuple[float, ...]` and anything else."""
    return typing.get_origin(annotation) is tuple and Ellipsis not in typing.get_args(annotation)


def require_size(name: str, size: int, smallest: int, largest: int) -> None:
    """Check that `size` is a whole number from `smallest` to `largest`, both included.

    Args:
        name: the subject of the error's sentence, such as "The number of states".

    Raises:
        InputError: if it is out of range, or is not an integer. `True` and `2.0` do not count as integers.
    """
    if isinstance(size, bool) or not isinstance(size, Integral) or not smallest <= size <= largest:
        raise InputError(f"{name} must be a whole number from {smallest:,} to {largest:,}, not {size!r}.")
