"""`InputError`, the one exception that bad input raises, with two helpers for its messages.

The command line prints an `InputError` as a sentence and exits with status 2.
"""

import difflib
from collections.abc import Iterable

from hetinc.messages import on_terminal

_MAX_CHOICES_LISTED = 25


class InputError(ValueError):
    """The data, options or parameter values cannot be used.

    The message names the cause and, where it can, the remedy. It may end with an example from the data,
    such as a household's id, which is shown on the terminal and never saved in a result. This is a
    `ValueError`, so code that catches those catches it too.

    Example:
        >>> try:
        ...     hetinc.read_panel("absent.csv")
        ... except hetinc.InputError as error:
        ...     print(error)
        Cannot read absent.csv: No such file or directory.
    """

    def __str__(self) -> str:
        return on_terminal(self.args[0]) if len(self.args) == 1 else super().__str__()


def saved_text(error: Exception) -> str:
    """Give an error's message without any example from the data, so that a result or a file may hold it."""
    if isinstance(error, InputError) and error.args:
        return str(error.args[0])
    return str(error)


def require_known(kind: str, name: str, known: Iterable[str]) -> None:
    """Refuse a name that is not among the known ones.

    Args:
        kind: what the name is meant to be, such as `"option"` or `"column"`, for the message.
        name: what the user wrote. It must match exactly.
        known: the valid names.

    Raises:
        InputError: with the most similar valid name, if any is close, and a list of the choices.
    """
    choices = list(known)
    if name in choices:
        return
    by_lower_case = {str(choice).lower(): choice for choice in choices}
    written = str(name).lower()

    def likeness(choice: str) -> tuple[float, int]:
        """Letters in the right place break a tie, so that "bbp" is nearer to "bpp" than to "bps"."""
        in_place = sum(mine == theirs for mine, theirs in zip(written, choice, strict=False))
        return difflib.SequenceMatcher(None, choice, written).ratio(), in_place

    close = difflib.get_close_matches(written, by_lower_case)
    hint = f" Did you mean {by_lower_case[max(close, key=likeness)]!r}?" if close else ""
    listed = ", ".join(map(str, choices[:_MAX_CHOICES_LISTED]))
    if len(choices) > _MAX_CHOICES_LISTED:
        listed += ", ..."
    raise InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {listed or 'none'}.")
