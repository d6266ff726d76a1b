"""Starting and ending a command quickly, by giving Python's garbage collector less to do.

The collector searches objects for unreachable cycles. `gc.freeze()` exempts all existing objects from that.
"""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_OBJECTS = 20_000  # between collections. Tracing and drawing make them by the million.


@contextmanager
def sparing_imports() -> Iterator[None]:
    """Keep Python's collector from searching what imports have made, which lives until the process ends.

    It would go through JAX, pandas and Matplotlib again and again as they load, and twice more at exit.
    Without this, a `hetinc fit` whose programs are already compiled takes about a quarter longer, for BPP
    and for Guvenen-Smith alike.
    """
    modules = len(sys.modules)

    def before_collecting(phase: str, _: dict[str, int]) -> None:
        """If modules were imported since the last collection, exempt all that exists from future ones."""
        nonlocal modules
        if phase == "start" and len(sys.modules) != modules:
            modules = len(sys.modules)
            gc.freeze()

    thresholds = gc.get_threshold()
    gc.set_threshold(_YOUNG_OBJECTS)
    gc.callbacks.append(before_collecting)
    try:
        yield
    finally:
        gc.callbacks.remove(before_collecting)
        gc.set_threshold(*thresholds)
        gc.unfreeze()  # a caller that goes on gets its garbage collected
        atexit.register(gc.freeze)
