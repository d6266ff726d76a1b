"""The return type of the checks that may give either notes or warnings."""

from typing import NamedTuple

from hetinc.messages import Message


class NotesAndWarnings(NamedTuple):
    """What a check has to say. Notes tell what was done or assumed, and warnings what may be wrong."""

    notes: list[Message]
    warnings: list[Message]
