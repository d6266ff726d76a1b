"""Saving finished work on disk, so that a job that is killed can resume.

A checkpoint is a folder of JSON files. Each holds one record, such as a bootstrap replication or the state of
a search, and is written atomically. Each also identifies the computation that it belongs to, so no file
depends on another, and a damaged one costs only its own work.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hetinc
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.runtime.files import user_path, write_text
from hetinc.runtime.plain import plain

FORMAT = 1  # the version of the files' layout
_FIRST_VERSION = "0.1.0"  # the release that did not yet write its version in the files
_OPTIONAL_IDENTITY = ("moments", "optimum")  # parts of an identity that a file of this format may lack
logger = logging.getLogger("hetinc")


class ForeignCheckpoint(InputError):
    """The folder holds the work of another computation."""


class Checkpoint:
    """A folder of named records that all belong to one computation.

    Opening it reads the records that are already there.

    Args:
        folder: where the files are. It is made when the first record is written.
        identity: all that determines the computation, by name, such as the model, the data and the seed.
            Each file keeps a hash of each part, so that work is never resumed by a different computation.

    Attributes:
        records: the records that were in the folder when it was opened, by name.
        versions: the versions of hetinc that wrote those records.
        warnings: about files that were damaged or could not be written. Neither stops the work.

    Raises:
        ForeignCheckpoint: if a file in the folder has another identity.
    """

    def __init__(self, folder: str | Path, identity: Mapping[str, Any]) -> None:
        self.folder = user_path(folder)
        self.records: dict[str, Any] = {}
        self.versions: set[str] = set()
        self.warnings: list[Message] = []
        self._unsaved: dict[str, Any] = {}
        self._identity = {part: _short_hash(value) for part, value in identity.items()}
        for path in sorted(self.folder.glob("[!.]*.json")):  # a name that starts with a dot is a draft
            self._read(path)

        other_versions = sorted(self.versions - {hetinc.__version__})
        if other_versions:
            logger.error(  # shown at once, as in `_warn`
                f"The checkpoint in {self.folder} holds work of hetinc {', '.join(other_versions)}, from "
                f"which {hetinc.__version__} goes on. The manual's page on upgrading says which answers "
                "differ."
            )

    def write(self, name: str, record: Any) -> None:
        """Save `record`, which is anything that `plain` can convert, as the file `name.json`.

        If the disk refuses it, the record waits in memory and is tried again with the next one. Only the
        first of a run of such failures gives a warning.
        """
        was_failing = bool(self._unsaved)
        self._unsaved[name] = plain(record)
        try:
            for waiting in list(self._unsaved):
                document = {
                    "format": FORMAT,
                    "hetinc": hetinc.__version__,
                    "identity": self._identity,
                    "record": self._unsaved[waiting],
                }
                write_text(self.folder / f"{waiting}.json", json.dumps(document))
                del self._unsaved[waiting]
        except InputError as error:
            if not was_failing:
                self._warn(
                    Message(
                        "checkpoint-not-written",
                        "{reason} The work goes on in memory, and is saved once that is possible.",
                        reason=str(error),
                    )
                )

    def _warn(self, warning: Message) -> None:
        """Keep a warning for the result, and show it now."""
        self.warnings.append(warning)
        logger.error(warning)  # the command line shows errors at once, and warnings only at the end

    def _read(self, path: Path) -> None:
        """Add one file's record to `records`, after checking that it belongs to this computation."""
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            stored = {"format": document["format"], **document["identity"]}
            record = document["record"]
        except (OSError, ValueError, KeyError, TypeError):
            self._warn(
                Message(
                    "checkpoint-damaged",
                    "The checkpoint file {path} is cut short or damaged. Only its own work is redone.",
                    path=str(path),
                )
            )
            return

        expected = {"format": FORMAT, **self._identity}
        compared = [part for part in expected if part in stored or part not in _OPTIONAL_IDENTITY]
        different = [part for part in compared if stored.get(part) != expected[part]]
        if different:
            raise ForeignCheckpoint(
                f"The checkpoint in {self.folder} comes from another run (it differs in: "
                f"{', '.join(different)}). It is left as it was. Choose another folder, or "
                "delete that one to start again."
            )
        self.records[path.stem] = record
        self.versions.add(str(document.get("hetinc", _FIRST_VERSION)))


def _short_hash(value: Any) -> str:
    """The first 16 hexadecimal digits of the SHA-256 hash of a value's JSON."""
    as_json = json.dumps(plain(value), sort_keys=True)
    return hashlib.sha256(as_json.encode()).hexdigest()[:16]
