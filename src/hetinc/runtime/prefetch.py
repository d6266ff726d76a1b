"""Loading a command's executables on a spare core, while it reads its data."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from hetinc.runtime import executables, signatures
from hetinc.runtime.devices import current_device
from hetinc.runtime.memory import cores

_coming: dict[Path, Future] = {}
_lists: list[dict[str, tuple[int, int]]] = []  # of each open job: its files, with their inputs and outputs


@contextmanager
def loading_ahead(job: str) -> Iterator[None]:
    """Load what the last `job` of this name used. A wrong guess is never run, and costs only its loading."""
    if (folder := executables.cache_folder()) is None or cores() == 1:
        yield
        return
    device, earlier, thread = current_device(), {}, ThreadPoolExecutor(1)
    listed = executables.entry(folder, "hetinc_list", job, signatures.machine(device))
    with suppress(Exception):  # the cache only saves time, so none of its failures is the caller's
        earlier = executables.read(listed)
        for name, sizes in earlier.items():
            _coming[folder / name] = thread.submit(executables.load, folder / name, device, *sizes)
    _lists.append({})
    try:
        yield
    finally:
        thread.shutdown(cancel_futures=True)
        _coming.clear()
        if (used := _lists.pop()) and used != earlier:
            with suppress(Exception):
                executables.write(listed, used)


def load(path: Path, device: jax.Device, inputs: int, outputs: int) -> Any:
    """`executables.load`, which may have been done already."""
    for used in _lists:
        used[path.name] = inputs, outputs
    if (coming := _coming.pop(path, None)) is None or coming.cancel():
        return executables.load(path, device, inputs, outputs)
    return coming.result()
