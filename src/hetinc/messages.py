"""Warnings and notes: sentences for a reader, each with a stable code and its data for a program.

A message may also carry an example from the data, such as an id and its ages, which helps to find a fault.
Results leave secure servers, so an example is shown on the terminal and never saved.

`min_cell` is the user's rule for confidential data: the fewest households that a released figure may rest on.
A smaller count in a message is hidden.
"""

import re
import string
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

UNCODED = "uncoded"  # the code of plain text: a user's own, or that of a file from before there were codes

# How plain text gives a count, as in "Rows dropped: 3." or "3 households".
_COUNT_IN_PLAIN_TEXT = re.compile(
    r"(?<=: )\d[\d,]*(?=\.$)|\b\d[\d,]*(?= (?:of the file's )?(?:rows?|households?|cells?|values?)\b)"
)
# An id as a user writes it in a condition: a number or quoted text. `_IDS` is one id, or a list of them.
_ID = r"""(?:[-+]?[\d.]+|\\?["'][^"']*["'])"""
_IDS = rf"(?:{_ID}|[\[(]\s*{_ID}(?:\s*,\s*{_ID})*\s*,?\s*[\])])"


class Count(int):
    """A number of households, rows or cells in a message. `min_cell` hides one that is small."""


class _CountPosition(NamedTuple):
    """The datum called `name` is or holds a count, which is written at `text[start:end]`."""

    name: str
    start: int
    end: int


class Message(str):
    """A warning or a note. It is a string, with a `code` and `data` by which a program can tell it.

    The wording may change between releases, and the code does not. The manual's page on warnings and
    notes lists every code and says what to do about it.

    Args:
        code: a short name for this kind of message, such as `"on-bound"`.
        template: the sentence, with a field of `str.format` for each datum. A list is joined by commas.
        **data: the values of those fields.

    Attributes:
        code: as given. Plain text, such as a warning in a file from before version 0.3, has `"uncoded"`.
        data: the values by name. A number is rounded as in the sentence, so the data disclose no more than
            the sentence does. A count that `min_cell` hides is None.

    Example:
        >>> warning = hetinc.Message("on-bound", "On a bound: {names}.", names=["psi", "theta"])
        >>> warning, warning.code, warning.data
        ('On a bound: psi, theta.', 'on-bound', {'names': ['psi', 'theta']})
    """

    code: str
    data: dict[str, Any]
    _example: str
    _counts: tuple[_CountPosition, ...]

    def __new__(cls, code: str, template: str, /, **data: Any) -> "Message":
        text = ""
        as_written = {}
        counts = []
        for literal, name, specification, conversion in string.Formatter().parse(template):
            text += literal
            if name is None:
                continue
            written, as_written[name] = _written(data[name], specification or "", conversion)
            if isinstance(data[name], Count):
                counts.append(_CountPosition(name, len(text), len(text) + len(written)))
            elif isinstance(data[name], str):  # such as a quoted error, whose counts nothing marks
                counts += _counts_in_plain_text(written, name, offset=len(text))
            text += written
        return _assembled(text, code, as_written, counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return _assembled, (str(self), self.code, self.data, self._counts, self._example)


def as_message(text: str) -> Message:
    """`text` itself if it is a `Message`, and otherwise an uncoded one."""
    return text if isinstance(text, Message) else _assembled(text, UNCODED, {})


def as_messages(texts: Iterable[str]) -> tuple[Message, ...]:
    """`as_message` for each text."""
    return tuple(map(as_message, texts))


def prefixed(prefix: str, text: str) -> Message:
    """The message with `prefix` before it. It keeps its code, its data and its example."""
    message = as_message(text)
    shift = len(prefix)
    counts = [_CountPosition(name, start + shift, end + shift) for name, start, end in message._counts]
    return _assembled(prefix + message, message.code, message.data, counts, message._example)


def with_example(text: str, example: str) -> Message:
    """The message, carrying an `example` from the data that only `on_terminal` shows.

    As a string it is the message alone, so whatever saves, joins or formats it leaves the example behind.
    """
    message = as_message(text)
    return _assembled(str(message), message.code, message.data, message._counts, example)


def example_of(text: str) -> str:
    """The example that a message carries, or an empty string."""
    return text._example if isinstance(text, Message) else ""


def on_terminal(text: str) -> str:
    """The message followed by its example, if it has one. Never save what this returns."""
    example = example_of(text)
    return f"{text} Not saved: {example}" if example else str(text)


def with_code(text: str, *, example: bool = False) -> str:
    """A warning as it is printed: its text, its `example` if that is wanted, and its code in brackets."""
    shown = on_terminal(text) if example else str(text)
    code = as_message(text).code
    return shown if code == UNCODED else f"{shown} [{code}]"


def without_small_counts(texts: Iterable[str], min_cell: int | None) -> tuple[Message, ...]:
    """The messages, with "fewer than `min_cell`" in place of any positive count below that."""
    if min_cell is None:
        return as_messages(texts)
    return tuple(_without_small_counts(as_message(text), min_cell) for text in texts)


def message_records(*groups: Iterable[str]) -> dict[str, list[dict[str, Any]]]:
    """Give `{"messages": [...]}` for a JSON file, with the code and data of each message in the `groups`.

    A group is, for example, a result's warnings or its notes. If no message has a code, the dict is empty.
    """
    # A dict keeps one message for each distinct text, in order.
    coded = {text: text for group in groups for text in as_messages(group) if text.code != UNCODED}
    records = [
        {"text": str(message), "code": message.code, "data": message.data, "counts": message._counts}
        for message in coded.values()
    ]
    return {"messages": records} if records else {}


def restored_messages(texts: Iterable[str], document: Mapping[str, Any]) -> tuple[Message, ...]:
    """Texts from a JSON `document`, with the codes and data that `message_records` kept in it."""
    known = {}
    for record in document.get("messages", ()):
        counts = [_CountPosition(str(name), int(start), int(end)) for name, start, end in record["counts"]]
        known[record["text"]] = _assembled(record["text"], str(record["code"]), dict(record["data"]), counts)
    return as_messages(known.get(text, text) for text in texts)


def without_ids(text: str, names: Iterable[str]) -> str:
    """A user's own conditions, less the ids that they single out, as in `id != 5021` or `id in [3, 8]`.

    `names` are those of the column of ids.
    """
    column = rf"(?<![\w.])`?(?:{'|'.join(map(re.escape, names))})`?(?!\w)"
    text = re.sub(
        rf"({column}\s*(?:[=!]=|(?:not\s+)?in\b)\s*){_IDS}", r"\1<withheld>", text, flags=re.IGNORECASE
    )
    return re.sub(rf"(?<![\w.]){_ID}(\s*[=!]=\s*{column})", r"<withheld>\1", text, flags=re.IGNORECASE)


def _assembled(
    text: str, code: str, data: dict[str, Any], counts: Iterable[_CountPosition] = (), example: str = ""
) -> Message:
    """A message from its finished parts."""
    message = str.__new__(Message, text)
    message.code = code
    message.data = data
    message._counts = tuple(counts)
    message._example = example
    return message


def _written(value: Any, specification: str, conversion: str | None) -> tuple[str, Any]:
    """A datum as the sentence shows it, and as a value of JSON that holds no more than that."""
    if isinstance(value, list | tuple):
        items = [_written(item, specification, conversion) for item in value]
        return ", ".join(text for text, _ in items), [item for _, item in items]
    if getattr(value, "shape", None) == ():  # a scalar of NumPy or JAX
        value = value.item()
    text = format(repr(value) if conversion == "r" else value, specification)
    if isinstance(value, Integral):
        return text, int(value)
    if isinstance(value, Real):
        digits = text.replace(",", "")
        if digits.endswith("%"):
            return text, round(float(digits[:-1]) / 100, 12)
        return text, float(digits)
    return text, str(value)


def _counts_in_plain_text(text: str, name: str, offset: int) -> list[_CountPosition]:
    """Where `text` seems to give a count, if it is the datum `name` and starts at `offset` in its message."""
    matches = _COUNT_IN_PLAIN_TEXT.finditer(text)
    return [_CountPosition(name, offset + match.start(), offset + match.end()) for match in matches]


def _without_small_counts(message: Message, min_cell: int) -> Message:
    """One message of `without_small_counts`."""
    counts = message._counts
    if message.code == UNCODED:  # nothing marks its counts, so they are told by the words around them
        counts = tuple(_counts_in_plain_text(message, name="", offset=0))

    text = ""
    copied_until = 0
    data = dict(message.data)
    kept_counts = []
    for name, start, end in counts:
        text += message[copied_until:start]
        copied_until = end
        written = message[start:end]
        if 0 < int(written.replace(",", "")) < min_cell:
            text += f"fewer than {min_cell:,}"
            if name:
                data[name] = None
        else:
            kept_counts.append(_CountPosition(name, len(text), len(text) + len(written)))
            text += written
    return _assembled(text + message[copied_until:], message.code, data, kept_counts, message._example)
