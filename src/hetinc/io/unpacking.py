"""Read a file's bytes and undo any compression, which is recognised by its first bytes and not by its name.

Memory is checked as the bytes arrive, so a file that is too large is refused before it exhausts the machine.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pyarrow as pa

from hetinc.errors import InputError
from hetinc.runtime.memory import require_memory

ZIP_SIGNATURE = b"PK\x03\x04"
# For the first bytes of each kind of compression, a function that opens such a stream.
_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}  # .xlsx and .ods are ZIP archives with one of these
_BLOCK_BYTES = 2**24
_COPIES_IN_MEMORY = 4  # the bytes, their cells, the numbers and the sorted panel


def read_uncompressed(path: Path) -> tuple[bytes, str]:
    """Read a file that is plain, compressed with gzip, bzip2, xz or Zstandard, or alone in a ZIP archive.

    Returns:
        The contents, and the lower-case ending of the name inside the compression: `.dta` for `psid.dta.gz`.
        A workbook is returned as it is, although it is a ZIP archive.

    Raises:
        InputError: if there is too little memory, or an archive does not hold exactly one file.
    """
    _require_memory_for(path.stat().st_size)
    with path.open("rb") as file:
        contents = _read_all(file)
    for signature, open_compressed in _DECOMPRESSORS.items():
        if contents.startswith(signature):
            inner_ending = Path(path.stem).suffix or path.suffix
            with open_compressed(io.BytesIO(contents)) as stream:
                return _read_all(stream), inner_ending.lower()
    if not contents.startswith(ZIP_SIGNATURE):
        return contents, path.suffix.lower()
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        _require_memory_for(sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_MEMBERS & set(archive.namelist()):
            return contents, path.suffix.lower()
        name = _only_file_in(archive)
        return archive.read(name), PurePosixPath(name).suffix.lower()


def _only_file_in(archive: zipfile.ZipFile) -> str:
    """The name of an archive's one file, apart from folders and the hidden files that macOS adds."""
    names = [name for name in archive.namelist() if not PurePosixPath(name).name.startswith(".")]
    names = [name for name in names if not name.endswith("/")]
    if len(names) != 1:
        raise InputError(
            f"The archive holds {len(names)} files ({', '.join(names[:5])}). Unpack it and name one."
        )
    return names[0]


def _read_all(stream: io.BufferedIOBase) -> bytes:
    """Read a stream of unknown length block by block, and check the memory after each."""
    contents = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        contents.write(block)
        _require_memory_for(contents.tell())
    return contents.getvalue()


def _require_memory_for(file_bytes: int) -> None:
    """Refuse a file of this uncompressed size if making a panel of it would not fit in memory."""
    require_memory(
        _COPIES_IN_MEMORY * file_bytes, "Reading it", "Save only the rows and columns that you need."
    )
