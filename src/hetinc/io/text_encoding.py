"""Bring the bytes of a text file to UTF-8, which is all that `delimited` and `matrices` parse."""

import codecs
import re

from hetinc.errors import InputError
from hetinc.messages import Message, with_example

_BYTE_ORDER_MARKS = {  # the little-endian mark of UTF-32 starts with that of UTF-16, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's "surrogateescape" decodes a byte that is not UTF-8 as the character 0xDC00 + byte. This table
# gives its letter in cp1252, the code page of Windows in Western Europe, or else in Latin-1.
_ESCAPED_BYTE_IN_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_DOS_END_OF_FILE = b"\x1a"


def to_utf8(contents: bytes, encoding: str | None) -> tuple[bytes, list[Message]]:
    """Convert text to UTF-8, and return it with any warning.

    UTF-16 and UTF-32 are recognised from the bytes, and overrule the user's `encoding`. With no `encoding`,
    bytes that are not UTF-8 are taken as cp1252. Digits are alike in all code pages, so a wrong guess can
    only misspell text, and it gets a warning rather than an error.

    Raises:
        InputError: if the bytes are not valid in the encoding that was recognised or given.
    """
    known_encoding = _utf16_or_utf32(contents) or encoding
    if not known_encoding and contents.isascii():
        return contents.rstrip(_DOS_END_OF_FILE), []
    try:
        return contents.decode(known_encoding or "utf-8").encode(), []
    except UnicodeDecodeError as error:
        first_bad_byte = error.start
    line = contents.count(b"\n", 0, first_bad_byte) + 1
    if known_encoding:
        raise InputError(
            f"Line {line} is not {known_encoding} text. Name its --encoding, or save it as UTF-8."
        )

    # Only the bad bytes are taken as cp1252, since a file that was appended to may mix that with UTF-8.
    text = contents.decode(errors="surrogateescape").translate(_ESCAPED_BYTE_IN_CP1252)
    position = len(contents[:first_bad_byte].decode())
    nearby_text = text[max(0, position - 20) : position + 20]
    guessed_word = re.findall(r"\w*[^\0-\x7f]\w*", nearby_text)[0]
    warning = Message(
        "text-not-utf8",
        "The file is not UTF-8 (line {line}), so it was read as cp1252. Numbers do not depend on that, "
        "but if some text is misspelt, name the code page, as in --encoding cp1250.",
        line=line,
    )
    return text.encode(), [with_example(warning, f"one word was read as {guessed_word!r}.")]


def _utf16_or_utf32(contents: bytes) -> str | None:
    """The name of the encoding if the first bytes show it to be UTF-16 or UTF-32, and otherwise None."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if contents.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in that every second byte of ASCII text is zero: nearly half of all.
    head = contents[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.4 * len(head):
            return name
    return None
