"""The one error that bad input raises."""

import difflib
from collections.abc import Iterable

from hetinc.messages import on_terminal


class InputError(ValueError):
    """The data, options or parameter values cannot be used. The message names the cause."""

    def __str__(self) -> str:
        return on_terminal(self.args[0]) if len(self.args) == 1 else super().__str__()


def saved_text(error: Exception) -> str:
    """What a result or a file may say of an error: its message, without any example from the data."""
    return str(error.args[0]) if isinstance(error, InputError) and error.args else str(error)


def require_known(kind: str, name: str, known: Iterable[str]) -> None:
    """Refuse a `name` that is not among `known`, and suggest the nearest."""
    choices = list(known)
    if name in choices:
        return
    lowered = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(str, choices[:25])) + (", ..." if len(choices) > 25 else "")
    raise InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {listed or 'none'}.")
