"""Finished work on disk, so that a job that is killed can resume.

A checkpoint is a folder of JSON records, each written atomically. Each names the computation that it
belongs to, so a damaged file costs only its own work.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hetinc
from hetinc.errors import InputError
from hetinc.runtime.files import user_path, write_text
from hetinc.runtime.plain import plain

FORMAT = 1
_FIRST_VERSION = "0.1.0"  # which did not record itself
_OPTIONAL = ("moments", "optimum")  # a record of this format may lack these digests
logger = logging.getLogger("hetinc")


class ForeignCheckpoint(InputError):
    """The folder holds the work of another computation."""


class Checkpoint:
    """Records by name, in a folder that belongs to the computation that `identity` describes.

    Attributes:
        warnings: files that were damaged or could not be written. Neither stops the work.
        versions: those of hetinc that wrote the records which were there at the start.
    """

    def __init__(self, folder: str | Path, identity: Mapping[str, Any]) -> None:
        self.folder = user_path(folder)
        self.warnings: list[str] = []
        self._unsaved: dict[str, Any] = {}
        self._identity = {key: _digest(value) for key, value in identity.items()}
        self.records: dict[str, Any] = {}
        self.versions: set[str] = set()
        for path in sorted(self.folder.glob("[!.]*.json")):
            self._read(path)
        if others := sorted(self.versions - {hetinc.__version__}):
            logger.error(  # shown at once, as in `_warn`
                f"The checkpoint in {self.folder} holds work of hetinc {', '.join(others)}, from which "
                f"{hetinc.__version__} goes on. The manual's page on upgrading says which answers differ."
            )

    def write(self, name: str, record: Any) -> None:
        """Save a record. One that the disk refuses is kept, and tried again with the next."""
        was_failing, self._unsaved[name] = bool(self._unsaved), plain(record)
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
                self._warn(f"{error} The work goes on in memory, and is saved once that is possible.")

    def _warn(self, warning: str) -> None:
        self.warnings.append(warning)
        logger.error(warning)  # the command line shows errors at once, and warnings only at the end

    def _read(self, path: Path) -> None:
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            stored = {"format": document["format"], **document["identity"]}
            record = document["record"]
        except (OSError, ValueError, KeyError, TypeError):
            self._warn(f"The checkpoint file {path} is cut short or damaged. Only its own work is redone.")
            return
        wanted = {"format": FORMAT, **self._identity}
        compared = [key for key in wanted if key in stored or key not in _OPTIONAL]
        different = [key for key in compared if stored.get(key) != wanted[key]]
        if different:
            raise ForeignCheckpoint(
                f"The checkpoint in {self.folder} comes from another run (it differs in: "
                f"{', '.join(different)}). It is left as it was. Choose another folder, or "
                "delete that one to start again."
            )
        self.records[path.stem] = record
        self.versions.add(str(document.get("hetinc", _FIRST_VERSION)))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]
