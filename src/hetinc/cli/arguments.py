"""Repeated `NAME=VALUE` flags."""

from collections.abc import Callable
from typing import Any

import click


def pairs(flag: str, name: str, metavar: str, convert: Callable[[str], Any], help: str) -> Any:
    """An option whose values arrive as a dict."""

    def parse(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        parsed = {}
        for text in given:
            key, equals, value = (part.strip() for part in text.partition("="))
            if not (key and equals):
                raise click.BadParameter(f"{text!r} must have the form {metavar}.")
            try:
                parsed[key] = convert(value)
            except ValueError:
                raise click.BadParameter(f"the value of {key} must be a number, not {value!r}.") from None
        return parsed

    return click.option(flag, name, metavar=metavar, multiple=True, callback=parse, help=help)
