"""The sizes of arrays: checks on a size before any memory is allocated, and padding to standard sizes."""

from hetinc.options import require_size

__all__ = ["padded_size", "require_size"]

# A padded size keeps this many leading binary digits, which leaves 8 sizes between one power of 2 and the
# next.
_SIGNIFICANT_BITS = 4


def padded_size(size: int) -> int:
    """Round `size` up to a standard size, which adds less than an eighth to it.

    JAX compiles a function again for each new shape of its arrays. Samples of similar size, such as bootstrap
    replications, share one compiled program once they are padded. Sizes up to 16 stay as they are, and
    1,000 becomes 1,024.
    """
    step = 2 ** max(int(size).bit_length() - _SIGNIFICANT_BITS, 0)
    steps_rounded_up = -(-size // step)
    return steps_rounded_up * step
