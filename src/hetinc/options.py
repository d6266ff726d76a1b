"""Checks of users' options against a function's annotations, since a TOML file can hold anything."""

import inspect
import re
import textwrap
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from hetinc.errors import InputError, require_known

_KINDS: dict[Any, tuple[Any, str]] = {
    bool: (bool | np.bool_, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
    type(None): (type(None), "nothing"),
}


def check_options(signature: inspect.Signature, options: Mapping[str, Any]) -> None:
    """Refuse unknown names, and plain values of the wrong kind. Other annotations are not checked."""
    for name, value in options.items():
        require_known("option", name, [known for known in signature.parameters if known != "self"])
        annotation = signature.parameters[name].annotation
        if value is not None and (known := choices(annotation)):
            require_known(name, value, known)
        if not _fits(value, annotation):
            raise InputError(f"The option {name} must be {_described(annotation)}, not {value!r}.")
        if isinstance(value, int) and abs(value) >= 2**63:
            raise InputError(f"The option {name} is too large: {value}.")
        if name == "seed" and not 0 <= value < 2**63:
            raise InputError(f"The seed must be a whole number from 0 up, not {value}.")


def choices(annotation: Any) -> tuple[Any, ...]:
    """The values of an option that takes only a few."""
    kinds = [kind for kind in _alternatives(annotation) if kind is not type(None)]
    return typing.get_args(kinds[0]) if [*map(typing.get_origin, kinds)] == [typing.Literal] else ()


def call(function: Callable[..., Any], options: Mapping[str, Any], /, *arguments: Any) -> Any:
    """`function(*arguments, **options)`, once the user's options are known to suit it."""
    signature = inspect.signature(function)
    check_options(signature, options)
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        raise InputError(f"The options of {function.__name__} are wrong: {error}.") from None
    return function(*arguments, **options)


def documented(value: Any, section: str) -> dict[str, str]:
    """The entries under a heading of a docstring, such as `Args`. A key may list several names."""
    block = re.search(rf"^{section}:\n((?: +.*\n?)+)", inspect.getdoc(value) or "", re.MULTILINE)
    entries = re.findall(r"^ {4}(\w[\w, ]*): (.*(?:\n {5,}.*)*)", block[1] if block else "", re.MULTILINE)
    return {names: " ".join(text.split()) for names, text in entries}


def with_options(function: Any, other: Any) -> str:
    """The docstring of `function`, with the `Args` of `other` that it does not describe itself."""
    own, text = documented(function, "Args"), inspect.getdoc(function) or ""
    known = {name for names in own for name in names.split(", ")}
    lines = [
        textwrap.fill(f"{name}: {about}", 104, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, about in documented(other, "Args").items()
        if name not in known
    ]
    before, heading, rest = (text if own else f"{text}\n\nArgs:").partition("\nArgs:")
    listed, gap, after = rest.partition("\n\n")
    return "\n".join([before + heading + listed, *lines]) + gap + after


def _alternatives(annotation: Any) -> tuple[Any, ...]:
    union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    return typing.get_args(annotation) if union else (annotation,)


def _fits(value: Any, annotation: Any) -> bool:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, argument) for argument in arguments)
    if origin is typing.Literal:
        return isinstance(value, str | int) and value in arguments
    if origin in (Mapping, dict):
        return isinstance(value, Mapping) and all(_fits(item, arguments[1]) for item in value.values())
    if origin in (Sequence, list, tuple):
        listed = isinstance(value, list | tuple | range | np.ndarray)
        if listed and origin is tuple and Ellipsis not in arguments:
            return len(value) == len(arguments) and all(map(_fits, value, arguments))
        return listed and all(_fits(item, arguments[0]) for item in value)
    if annotation in _KINDS:
        value = value.item() if getattr(value, "shape", None) == () else value
        return isinstance(value, _KINDS[annotation][0]) and (
            annotation is bool or not isinstance(value, bool)
        )
    return True


def _described(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(_described(argument) for argument in arguments if argument is not type(None))
    if origin is typing.Literal:
        return " or ".join(map(repr, arguments))
    if origin in (Mapping, dict):
        return f"a table of names and values, each {_described(arguments[1])}"
    if origin in (Sequence, list, tuple):
        length = f" of {len(arguments)}" if origin is tuple and Ellipsis not in arguments else ""
        return f"a list{length}, each item {_described(arguments[0])}"
    return (
        _KINDS[annotation][1] if annotation in _KINDS else getattr(annotation, "__name__", "something else")
    )
