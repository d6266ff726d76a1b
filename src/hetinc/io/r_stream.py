"""Cut a file that R has saved down to its data frames, before `r` has it parsed.

A workspace also holds fitted models, compiled functions and the like. The library that parses R's files
fails on some of those, and spends minutes and gigabytes on others. So it gets a copy with the data frames
alone. The format is described in R Core Team's "R Internals", under "Serialization Formats". In short:

- Each object starts with a big-endian integer of flags, whose lowest byte is its type. Its contents follow,
  and then its attributes, if the flags say that it has any.
- A pairlist is a chain of values, each with an optional name, called its tag. A workspace is a pairlist, and
  so are an object's attributes.
- A symbol or an environment is written once, and later only referred to by number. Dropping an object would
  shift those numbers, so the copy writes every symbol out in full.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

# R's numbers for the types of object.
_SYMBOL = 1
_PAIRLIST = 2
_CLOSURE = 3
_ENVIRONMENT = 4
_PROMISE = 5
_CALL = 6
_STRING = 9
_LOGICALS = 10
_INTEGERS = 13
_REALS = 14
_COMPLEX_NUMBERS = 15
_STRINGS = 16
_DOTS = 17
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
_BYTES_PER_ELEMENT = {_LOGICALS: 4, _INTEGERS: 4, _REALS: 8, _COMPLEX_NUMBERS: 16, _RAW: 1}
_STORED_AS_PAIRLISTS = {_PAIRLIST, _CLOSURE, _PROMISE, _CALL, _DOTS}
_BUILT_IN_FUNCTIONS = {7, 8}
_WITHOUT_CONTENTS = {241, 242, 250, 251, 252, 253, _NULL}  # such as the global environment
_STORED_BY_NAME = {247, 248, 249}  # such as packages and namespaces

# Markers that occur only among the constants of bytecode.
_REFERENCE_TO_CODE = 243
_CODE_REFERRED_TO_LATER = 244
_CODE_WITH_ATTRIBUTES = {239, 240}

# The parts of an object's flags.
_TYPE_BITS = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_ASCII = 64 << 12

_WORKSPACE_SIGNATURES = (b"RDX2\n", b"RDX3\n")
_BINARY_SIGNATURE = b"X\n"
_STRING_PREFIX_BYTES = 8  # a stored string's flags and length, which come before its letters


def _pack_integers(*values: int) -> bytes:
    """The values as R stores integers: four bytes each, big-endian."""
    return struct.pack(f">{len(values)}i", *values)


@dataclass
class _RObject:
    """An object that can be written out by itself, with no reference to any other. The default is NULL.

    Attributes:
        kind: R's number for its type.
        head: its flags and contents, in pieces. For a list, only its flags and its length.
        items: a list's elements, or a pairlist's values.
        names: a pairlist's tags, each as a stored string.
        attributes: the pairlist of its attributes, if it has any.
    """

    kind: int = _NULL
    head: list[bytes | memoryview] = field(default_factory=lambda: [_pack_integers(_NULL)])
    items: list["_RObject"] = field(default_factory=list)
    names: list[bytes] = field(default_factory=list)
    attributes: "_RObject | None" = None

    def serialised(self) -> Iterator[bytes | memoryview]:
        """Yield the pieces that, when joined, are this object in R's format."""
        yield from self.head
        if self.kind == _LIST:  # a pairlist's values are already in its head
            for item in self.items:
                yield from item.serialised()
        if self.attributes:
            yield from self.attributes.serialised()

    def stored_classes(self) -> bytes:
        """The bytes of the attribute `class`, which are empty if the object has none."""
        if not self.attributes:
            return b""
        pieces: list[bytes | memoryview] = []
        for name, value in zip(self.attributes.names, self.attributes.items, strict=True):
            if name[_STRING_PREFIX_BYTES:] == b"class":
                pieces += value.serialised()
        return b"".join(pieces)


def keep_only_data_frames(contents: bytes) -> bytes:
    """Rewrite an R file with only its data frames, and the plain lists that hold any.

    A workspace becomes one named list, since the parsing library fails on a long chain of objects. A file
    that is not in R's usual binary format is returned unchanged.

    Raises:
        EOFError: if the file is cut short.
        ValueError: if it holds an object of an unknown type.
        RecursionError: if its objects are nested too deeply.
    """
    start = len(_WORKSPACE_SIGNATURES[0]) if contents.startswith(_WORKSPACE_SIGNATURES) else 0
    if not contents.startswith(_BINARY_SIGNATURE, start):
        return contents
    reader = _Reader(contents, start + len(_BINARY_SIGNATURE))
    format_version = reader.read_integer()
    reader.read_bytes(8)  # the versions of R that wrote it and that can read it
    if format_version == 3:
        reader.read_bytes(reader.read_integer())  # the name of the code page
    header = contents[start : reader.position]

    saved = reader.read_object()
    if saved.kind == _PAIRLIST:
        saved = _named_list(saved.names, saved.items)
    return b"".join([header, *_only_data_frames(saved).serialised()])


def _named_list(names: list[bytes], items: list[_RObject]) -> _RObject:
    """An ordinary R list of `items`, whose attribute `names` holds these stored strings."""
    tag = _pack_integers(_PAIRLIST | _HAS_TAG, _SYMBOL, _STRING | _IS_ASCII, len(b"names")) + b"names"
    attributes = _RObject(
        _PAIRLIST, [tag, _pack_integers(_STRINGS, len(names)), *names, _pack_integers(_NULL)]
    )
    return _RObject(
        _LIST, [_pack_integers(_LIST | _HAS_ATTRIBUTES, len(items))], items, attributes=attributes
    )


def _only_data_frames(saved: _RObject) -> _RObject:
    """A data frame as it is, a plain list with NULL for whatever holds no data frame, and otherwise NULL."""
    if saved.kind != _LIST:
        return _RObject()
    classes = saved.stored_classes()
    if _includes_class(classes, b"data.frame"):
        return saved
    if classes and not _includes_class(classes, b"list"):  # such as a fitted model
        return _RObject()
    items = [_only_data_frames(item) for item in saved.items]
    if all(item.kind == _NULL for item in items):
        return _RObject()
    return _RObject(_LIST, saved.head, items, attributes=saved.attributes)


def _includes_class(stored_classes: bytes, name: bytes) -> bool:
    """Whether the stored strings include `name`. A string's length comes just before its letters."""
    return _pack_integers(len(name)) + name in stored_classes


class _Reader:
    """Reads R's binary format from front to back. It keeps vectors and lists, and skips all else.

    Attributes:
        contents: the whole file.
        position: the next byte to read.
        references: the symbols and environments so far, to which later objects refer by number.
    """

    def __init__(self, contents: bytes, position: int) -> None:
        self.contents = memoryview(contents)
        self.position = position
        self.references: list[_RObject] = []

    def read_bytes(self, size: int) -> memoryview:
        """The next `size` bytes, without a copy."""
        if not 0 <= size <= len(self.contents) - self.position:
            raise EOFError("it ends within an object")
        self.position += size
        return self.contents[self.position - size : self.position]

    def read_integer(self) -> int:
        """The next four bytes, as a signed big-endian integer."""
        return int.from_bytes(self.read_bytes(4), signed=True)

    def read_length(self) -> int:
        """The length of a vector. That of a very long one is written as -1 and then in eight bytes."""
        length = self.read_integer()
        return int.from_bytes(self.read_bytes(8)) if length == -1 else length

    def read_object(self, flags: int | None = None) -> _RObject:
        """The next object, or NULL if it cannot be part of a data frame. Give its `flags` if already read."""
        if flags is None:
            flags = self.read_integer()
        kind = flags & _TYPE_BITS
        if kind in _WITHOUT_CONTENTS:
            return _RObject()
        if kind == _REFERENCE:
            number = flags >> 8 or self.read_integer()  # a number too large for the flags follows them
            return self.references[number - 1]
        if kind in _STORED_AS_PAIRLISTS:
            return self._read_pairlist(flags)
        if kind == _COMPACT:
            compact = _RObject(kind, [_pack_integers(flags)])
            for _ in ("class", "state", "attributes"):
                compact.head += self.read_object().serialised()
            return compact

        start = self.position
        found = _RObject()
        if kind == _SYMBOL:
            found = _RObject(kind, [_pack_integers(flags), *self.read_object().serialised()])
            self.references.append(found)
        elif kind in (_LIST, _EXPRESSIONS):
            length = self.read_length()
            items = [self.read_object() for _ in range(length)]
            if kind == _LIST:
                found = _RObject(kind, [_pack_integers(flags, length)], items)
        elif kind in (_STRING, _STRINGS, *_BYTES_PER_ELEMENT):
            self._skip_vector(kind)
            if kind != _RAW:
                found = _RObject(kind, [_pack_integers(flags), self.contents[start : self.position]])
        else:
            self._skip_other(kind)
        attributes = self.read_object() if flags & _HAS_ATTRIBUTES else None
        if found.kind != _NULL:
            found.attributes = attributes
        return found

    def _read_pairlist(self, flags: int) -> _RObject:
        """The pairlist that starts with `flags`, or NULL for a function or a call, which is stored alike.

        It is read in a loop and not by recursion, since a workspace of many objects is one long chain.
        """
        is_data = flags & _TYPE_BITS == _PAIRLIST
        pairlist = _RObject(_PAIRLIST, [])
        while flags & _TYPE_BITS in _STORED_AS_PAIRLISTS:
            if flags & _HAS_ATTRIBUTES:
                self.read_object()
            tag = self.read_object() if flags & _HAS_TAG else _RObject()
            value = self.read_object()
            if is_data:
                if tag.kind == _SYMBOL:
                    pairlist.head += [_pack_integers(_PAIRLIST | _HAS_TAG), *tag.head]
                else:
                    pairlist.head.append(_pack_integers(_PAIRLIST))
                pairlist.head += value.serialised()
                pairlist.names.append(b"".join(tag.head[1:]))  # the symbol's string, after its own flags
                pairlist.items.append(value)
            flags = self.read_integer()
        pairlist.head += self.read_object(flags).serialised()  # the end of the chain, usually NULL
        return pairlist if is_data else _RObject()

    def _skip_vector(self, kind: int) -> None:
        """Move past the length and the contents of one string, or of a vector of strings or numbers."""
        if kind == _STRING:
            self.read_bytes(max(self.read_integer(), 0))  # a length of -1 is NA
        elif kind == _STRINGS:
            for _ in range(self.read_length()):
                self.read_bytes(4)  # the string's flags
                self.read_bytes(max(self.read_integer(), 0))
        else:
            self.read_bytes(_BYTES_PER_ELEMENT[kind] * self.read_length())

    def _skip_other(self, kind: int) -> None:
        """Move past the contents of an environment, a pointer, a package or compiled code."""
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_STORED_BY_NAME):
            self.references.append(_RObject())  # it takes a number, although it is not kept
        if kind == _ENVIRONMENT:
            self.read_bytes(4)  # whether it is locked
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self.read_object()
        elif kind == _POINTER:
            for _ in ("protected value", "tag"):
                self.read_object()
        elif kind in _STORED_BY_NAME:
            self.read_bytes(4)  # always zero
            self._skip_vector(_STRINGS)
        elif kind in _BUILT_IN_FUNCTIONS:
            self.read_bytes(self.read_integer())  # its name
        elif kind == _BYTECODE:
            self.read_bytes(4)  # how many pieces of its code repeat
            self._skip_bytecode()
        elif kind not in (_WEAK_REFERENCE, _S4):  # these two have nothing but attributes
            raise ValueError(f"it has an object of the unknown type {kind}")

    def _skip_bytecode(self) -> None:
        """Move past a compiled function's instructions and constants."""
        self.read_object()
        for _ in range(self.read_integer()):
            kind = self.read_integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_bytecode_constant(kind)

    def _skip_bytecode_constant(self, kind: int) -> None:
        """Move past one constant of a compiled function. Calls have a format of their own there."""
        while kind in (_CALL, _PAIRLIST, _CODE_REFERRED_TO_LATER, *_CODE_WITH_ATTRIBUTES):
            if kind == _CODE_REFERRED_TO_LATER:
                self.read_bytes(4)  # its number
                kind = self.read_integer()
            if kind in _CODE_WITH_ATTRIBUTES:
                self.read_object()
            self.read_object()  # the tag
            self._skip_bytecode_constant(self.read_integer())
            kind = self.read_integer()
        if kind == _REFERENCE_TO_CODE:
            self.read_bytes(4)
        else:
            self.read_object()
