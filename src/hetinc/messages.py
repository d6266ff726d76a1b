"""Keeping single households out of what is saved.

An example, such as an id and its ages, helps to find a fault in the data. But results leave secure servers,
so examples are shown on the terminal only.
"""

import re
from collections.abc import Iterable

_ID = r"""(?:[-+]?[\d.]+|\\?["'][^"']*["'])"""
_IDS = rf"(?:{_ID}|[\[(]\s*{_ID}(?:\s*,\s*{_ID})*\s*,?\s*[\])])"


class _WithExample(str):
    example: str


def with_example(message: str, example: str) -> str:
    """`message`, which carries an `example` from the data that only `on_terminal` shows.

    As a string it is the message alone, so whatever saves, joins or formats it leaves the example behind.
    """
    if not example:
        return message
    carrier = _WithExample(message)
    carrier.example = example
    return carrier


def example_of(message: str) -> str:
    return message.example if isinstance(message, _WithExample) else ""


def prefixed(prefix: str, message: str) -> str:
    return with_example(prefix + message, example_of(message))


def on_terminal(message: str) -> str:
    """The message with its example, if it has one."""
    return f"{message} Not saved: {example}" if (example := example_of(message)) else str(message)


def without_ids(text: str, names: Iterable[str]) -> str:
    """A user's own conditions, less the ids that they single out, as in `id != 5021` or `id in [3, 8]`.

    `names` are those of the column of ids.
    """
    column = rf"(?<![\w.])`?(?:{'|'.join(map(re.escape, names))})`?(?!\w)"
    text = re.sub(
        rf"({column}\s*(?:[=!]=|(?:not\s+)?in\b)\s*){_IDS}", r"\1<withheld>", text, flags=re.IGNORECASE
    )
    return re.sub(rf"(?<![\w.]){_ID}(\s*[=!]=\s*{column})", r"<withheld>\1", text, flags=re.IGNORECASE)
