"""Picking the data frames out of what R has saved, and stepping over everything else.

A workspace also holds fitted models, compiled functions and the like. The library that parses R's files
fails on some of those, and spends minutes and gigabytes on others. So it gets a copy with the data frames
alone. The format is described in "R Internals", under "Serialization Formats".
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

_SYMBOL = 1
_PAIRLIST = 2
_ENVIRONMENT = 4
_CALL = 6
_STRING = 9
_STRINGS = 16
_LIST = 19
_EXPRESSIONS = 20
_BYTECODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_RAW = 24
_S4 = 25
_COMPACT = 238  # R's ALTREP, such as 1:n kept as its two ends
_NULL = 254
_REFERENCE = 255
_BYTES_EACH = {10: 4, 13: 4, 14: 8, 15: 16, _RAW: 1}  # logical, integer, real, complex and raw vectors
_LINKED = {_PAIRLIST, 3, 5, _CALL, 17}  # and closures, promises and dots
_BUILT_IN = {7, 8}
_CONSTANTS = {241, 242, 250, 251, 252, 253, _NULL}  # such as the global environment
_KNOWN_BY_NAME = {247, 248, 249}  # such as packages
_REPEATED_CODE = 243
_REPEATABLE_CODE = 244
_CODE_WITH_ATTRIBUTES = {239, 240}
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

Pieces = list[bytes | memoryview]


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}i", *values)


@dataclass
class _Object:
    """An object as a stream of its own, which refers to nothing outside it. What is not data is NULL.

    Attributes:
        head: its flags and contents; for a list, its flags and length.
        items: a list's elements, or a pairlist's values.
        names: a pairlist's tags, each as a stored string.
    """

    kind: int = _NULL
    head: Pieces = field(default_factory=lambda: [_integers(_NULL)])
    items: list["_Object"] = field(default_factory=list)
    names: list[bytes] = field(default_factory=list)
    attributes: "_Object | None" = None

    def pieces(self) -> Iterator[bytes | memoryview]:
        yield from self.head
        for item in self.items if self.kind == _LIST else []:
            yield from item.pieces()
        if self.attributes:
            yield from self.attributes.pieces()

    def classes(self) -> bytes:
        """The stored attribute `class`; empty if there is none."""
        pairs = zip(self.attributes.names, self.attributes.items, strict=True) if self.attributes else []
        return b"".join(b"".join(value.pieces()) for name, value in pairs if name[8:] == b"class")


def frames_only(contents: bytes) -> bytes:
    """The same file with only its data frames, and the lists that hold any. Text formats are not changed.

    A workspace becomes one named list, since the library fails on a long chain of objects.
    """
    start = 5 if contents.startswith((b"RDX2\n", b"RDX3\n")) else 0
    if not contents.startswith(b"X\n", start):
        return contents
    stream = _Stream(contents, start + 2)
    version = stream.integer()
    stream.take(8)  # the versions of R that wrote it and that can read it
    if version == 3:
        stream.take(stream.integer())  # the code page
    header = contents[start : stream.position]

    saved = stream.object()
    if saved.kind == _PAIRLIST:
        saved = _named_list(saved.names, saved.items)
    return b"".join([header, *_pruned(saved).pieces()])


def _named_list(names: list[bytes], items: list[_Object]) -> _Object:
    tag = _integers(_PAIRLIST | _HAS_TAG, _SYMBOL, _STRING | 64 << 12, 5) + b"names"  # 64 marks ASCII
    attributes = _Object(_PAIRLIST, [tag, _integers(_STRINGS, len(names)), *names, _integers(_NULL)])
    return _Object(_LIST, [_integers(_LIST | _HAS_ATTRIBUTES, len(items))], items, attributes=attributes)


def _pruned(saved: _Object) -> _Object:
    """A data frame as it is, a plain list with NULL for whatever holds no data frame, and otherwise NULL."""
    if saved.kind != _LIST:
        return _Object()
    classes = saved.classes()
    if _integers(10) + b"data.frame" in classes:
        return saved
    if classes and _integers(4) + b"list" not in classes:
        return _Object()
    items = [_pruned(item) for item in saved.items]
    if all(item.kind == _NULL for item in items):
        return _Object()
    return _Object(_LIST, saved.head, items, attributes=saved.attributes)


class _Stream:
    def __init__(self, contents: bytes, position: int) -> None:
        self.contents = memoryview(contents)
        self.position = position
        self.references: list[_Object] = []  # symbols and environments are written once, and then by number

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.contents) - self.position:
            raise EOFError("it ends within an object")
        self.position += size
        return self.contents[self.position - size : self.position]

    def integer(self) -> int:
        return int.from_bytes(self.take(4), signed=True)

    def length(self) -> int:
        length = self.integer()
        return int.from_bytes(self.take(8)) if length == -1 else length

    def object(self, flags: int | None = None) -> _Object:
        flags = self.integer() if flags is None else flags
        kind = flags & 255
        if kind in _CONSTANTS:
            return _Object()
        if kind == _REFERENCE:
            return self.references[(flags >> 8 or self.integer()) - 1]
        if kind in _LINKED:
            return self._pairlist(flags)
        if kind == _COMPACT:
            parts = [self.object() for _ in ("class", "state", "attributes")]
            return _Object(kind, [_integers(flags), *(piece for part in parts for piece in part.pieces())])

        start = self.position
        found = _Object()
        if kind == _SYMBOL:
            found = _Object(kind, [_integers(flags), *self.object().pieces()])
            self.references.append(found)
        elif kind in (_LIST, _EXPRESSIONS):
            length = self.length()
            items = [self.object() for _ in range(length)]
            if kind == _LIST:
                found = _Object(kind, [_integers(flags, length)], items)
        elif kind in (_STRING, _STRINGS, *_BYTES_EACH):
            self._skip_vector(kind)
            if kind != _RAW:
                found = _Object(kind, [_integers(flags), self.contents[start : self.position]])
        else:
            self._skip_other(kind)
        attributes = self.object() if flags & _HAS_ATTRIBUTES else None
        if found.kind != _NULL:
            found.attributes = attributes
        return found

    def _pairlist(self, flags: int) -> _Object:
        """In a loop, since a workspace of many objects is one long chain."""
        is_data = flags & 255 == _PAIRLIST
        found = _Object(_PAIRLIST, [])
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.object()
            tag = self.object() if flags & _HAS_TAG else _Object()
            value = self.object()
            if is_data:
                is_named = tag.kind == _SYMBOL
                found.head += (
                    [_integers(_PAIRLIST | _HAS_TAG), *tag.head] if is_named else [_integers(_PAIRLIST)]
                )
                found.head += value.pieces()
                found.names.append(b"".join(tag.head[1:]))
                found.items.append(value)
            flags = self.integer()
        found.head += self.object(flags).pieces()
        return found if is_data else _Object()

    def _skip_vector(self, kind: int) -> None:
        if kind == _STRING:
            self.take(max(self.integer(), 0))  # -1 is NA
        elif kind == _STRINGS:
            for _ in range(self.length()):
                self.take(4)
                self.take(max(self.integer(), 0))
        else:
            self.take(_BYTES_EACH[kind] * self.length())

    def _skip_other(self, kind: int) -> None:
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_KNOWN_BY_NAME):
            self.references.append(_Object())
        if kind == _ENVIRONMENT:
            self.take(4)  # whether it is locked
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self.object()
        elif kind == _POINTER:
            for _ in ("protected value", "tag"):
                self.object()
        elif kind in _KNOWN_BY_NAME:
            self.take(4)
            self._skip_vector(_STRINGS)
        elif kind in _BUILT_IN:
            self.take(self.integer())
        elif kind == _BYTECODE:
            self.take(4)  # how many pieces of its code repeat
            self._skip_bytecode()
        elif kind not in (_WEAK_REFERENCE, _S4):
            raise ValueError(f"it has an object of the unknown type {kind}")

    def _skip_bytecode(self) -> None:
        self.object()
        for _ in range(self.integer()):
            kind = self.integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        """A constant of bytecode, in which calls have a format of their own."""
        while kind in (_CALL, _PAIRLIST, _REPEATABLE_CODE, *_CODE_WITH_ATTRIBUTES):
            if kind == _REPEATABLE_CODE:
                self.take(4)
                kind = self.integer()
            if kind in _CODE_WITH_ATTRIBUTES:
                self.object()
            self.object()  # the tag
            self._skip_code(self.integer())
            kind = self.integer()
        if kind == _REPEATED_CODE:
            self.take(4)
        else:
            self.object()
