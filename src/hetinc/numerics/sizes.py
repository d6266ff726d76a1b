"""Limits on sizes, checked before anything is allocated."""

from numbers import Integral

from hetinc.errors import InputError


def require_size(name: str, size: int, smallest: int, largest: int) -> None:
    if isinstance(size, bool) or not isinstance(size, Integral) or not smallest <= size <= largest:
        raise InputError(f"{name} must be a whole number from {smallest:,} to {largest:,}, not {size!r}.")
