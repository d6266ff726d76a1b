"""The sizes of arrays: their limits, checked before anything is allocated, and their padding."""

from numbers import Integral

from hetinc.errors import InputError


def require_size(name: str, size: int, smallest: int, largest: int) -> None:
    if isinstance(size, bool) or not isinstance(size, Integral) or not smallest <= size <= largest:
        raise InputError(f"{name} must be a whole number from {smallest:,} to {largest:,}, not {size!r}.")


def padded_size(size: int) -> int:
    """The next of eight sizes in each doubling, so that similar samples share their compiled programs."""
    step = 2 ** max(int(size).bit_length() - 4, 0)
    return -(-size // step) * step
