"""Writing files safely: a crash or a full disk never leaves half a file, and two runs never mix theirs."""

import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hetinc.errors import InputError

_LOCK_FILE = ".hetinc-lock"


def user_path(path: str | os.PathLike[str]) -> Path:
    """Turn a path that a user typed into a `Path`. A leading `~` is the home folder, as in a shell.

    Raises:
        InputError: if the path starts from the home folder, and the user has none.
    """
    try:
        return Path(path).expanduser()
    except RuntimeError:
        if Path(path).parts[0] == "~":
            raise InputError(f"There is no home folder for the ~ in {path}. Give the whole path.") from None
        return Path(path)  # a file's name such as ~draft.csv, which only looks like another user's home


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Write the file `path` atomically: it gets either all of the new contents, or stays as it was.

    The `with` block writes to a hidden draft in the same folder, which is made if need be. If the block ends
    without an error, the draft is flushed to disk and renamed to `path`. Otherwise it is deleted.

    Yields:
        The draft's path, which has the same ending as `path`.

    Raises:
        InputError: if the system refuses any of this, as when the disk is full.

    Example:
        >>> with atomic_write(Path("notes.txt")) as draft:
        ...     characters = draft.write_text("All or nothing.")
    """
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"Cannot write {path}: {cause}. What was there before is unchanged.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Lock `folder` against other runs of hetinc, for the length of a `with` block.

    The thread that holds the lock may claim the folder again. The system frees the lock when the process
    ends, however it ends. A folder that does not exist is made, and is removed again if nothing was written.

    Raises:
        InputError: if another run holds the folder.
    """
    import filelock

    is_new = not os.path.exists(folder)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(folder.resolve() / _LOCK_FILE, timeout=0, is_singleton=True)
            stack.enter_context(lock)
        except filelock.Timeout:
            raise InputError(
                f"Another run of hetinc is writing to {folder}. Wait for it to end, or choose another folder."
            ) from None
        except (OSError, NotImplementedError):
            pass  # a disk that fails or has no locks must not stop a fit: writing will say what is wrong
        try:
            yield
        finally:
            if is_new:
                _remove_if_unused(folder)


def write_text(path: Path, text: str) -> Path:
    """Write `text` to `path` atomically, in UTF-8, and return the path."""
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return path


def _remove_if_unused(folder: Path) -> None:
    """Remove a folder that holds nothing but its lock."""
    with suppress(OSError):
        if all(path.name == _LOCK_FILE for path in folder.iterdir()):
            (folder / _LOCK_FILE).unlink(missing_ok=True)
            folder.rmdir()
