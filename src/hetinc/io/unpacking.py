"""A file's bytes, with any compression undone. Formats are told by their first bytes, not by their names."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from hetinc.errors import InputError
from hetinc.runtime.memory import require_memory

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_BLOCK = 2**24
_COPIES = 4  # the bytes, their cells, the numbers and the sorted panel


def unpacked(path: Path) -> tuple[bytes, str]:
    """The contents, and the name's ending inside the compression: `.dta` for `psid.dta.gz`."""
    _require_room(path.stat().st_size)
    with path.open("rb") as file:
        contents = _whole(file)
    for signature, opened in _COMPRESSIONS.items():
        if contents.startswith(signature):
            with opened(io.BytesIO(contents)) as file:
                return _whole(file), (Path(path.stem).suffix or path.suffix).lower()
    if not contents.startswith(ZIP):
        return contents, path.suffix.lower()
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        _require_room(sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return contents, path.suffix.lower()
        # macOS adds hidden files to every archive.
        names = [name for name in archive.namelist() if not PurePosixPath(name).name.startswith(".")]
        names = [name for name in names if not name.endswith("/")]
        if len(names) != 1:
            raise InputError(
                f"The archive holds {len(names)} files ({', '.join(names[:5])}). Unpack it and name one."
            )
        return archive.read(names[0]), PurePosixPath(names[0]).suffix.lower()


def _whole(file: Any) -> bytes:
    contents = io.BytesIO()
    while block := file.read(_BLOCK):
        contents.write(block)
        _require_room(contents.tell())
    return contents.getvalue()


def _require_room(size: int) -> None:
    require_memory(_COPIES * size, "Reading it", "Save only the rows and columns that you need.")
