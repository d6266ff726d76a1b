"""Writing files so that a crash or a full disk never leaves half of one, and two runs never mix."""

import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hetinc.errors import InputError

_LOCK = ".hetinc-lock"


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as a user typed it. A leading `~` is the home folder, as in a shell."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        if Path(path).parts[0] == "~":
            raise InputError(f"There is no home folder for the ~ in {path}. Give the whole path.") from None
        return Path(path)  # a name such as ~draft.csv, which is no user's


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` only once it is whole and on disk."""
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
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system frees the lock when the process ends, however it ends."""
    import filelock

    new = not os.path.exists(folder)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder.resolve() / _LOCK, timeout=0, is_singleton=True))
        except filelock.Timeout:
            raise InputError(
                f"Another run of hetinc is writing to {folder}. Wait for it to end, or choose another folder."
            ) from None
        except (OSError, NotImplementedError):
            pass  # a disk that fails or has no locks must not stop a fit: writing says what is wrong
        try:
            yield
        finally:
            with suppress(OSError):
                if new and {path.name for path in folder.iterdir()} <= {_LOCK}:
                    (folder / _LOCK).unlink(missing_ok=True)
                    folder.rmdir()


def write_text(path: Path, text: str) -> Path:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return path
