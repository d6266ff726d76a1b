"""Drawing a report's figures in two processes, since Matplotlib keeps to one core.

Run as a program, this is the second one. It draws what its input asks for, and ends when that closes.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from hetinc.runtime.memory import cores

_ASSISTANT: ContextVar[Any] = ContextVar("assistant", default=None)


@contextmanager
def assisted() -> Iterator[None]:
    """Start the second process, which loads Matplotlib while this one fits."""
    # With -P, a user's file in the working folder cannot stand in for a library.
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    process = None
    with suppress(OSError):
        if cores() > 1:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    token = _ASSISTANT.set(process)
    try:
        yield
    finally:
        _ASSISTANT.reset(token)
        if process:
            process.kill()
            process.communicate()


def pictures(frames: Mapping[str, Any]) -> dict[str, bytes]:
    """Each titled frame's figure, as a PNG. What the second process fails to draw is drawn here."""
    waiting, drawn = deque(frames), {}

    def send(process: Any) -> None:
        with suppress(IndexError, OSError, EOFError, pickle.UnpicklingError):
            while True:
                title = waiting.pop()
                pickle.dump((title, frames[title]), process.stdin)
                process.stdin.flush()
                drawn[title] = pickle.load(process.stdout)

    with ThreadPoolExecutor(1) as thread:
        if process := _ASSISTANT.get():
            thread.submit(send, process)
        from hetinc.report.figures import picture

        with suppress(IndexError):
            while True:
                title = waiting.popleft()
                drawn[title] = picture(title, frames[title])
    return {title: drawn.get(title) or picture(title, frame) for title, frame in frames.items()}


def _serve() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing printed passes for a reply
    from hetinc.report.figures import picture

    with suppress(EOFError):
        while True:
            pickle.dump(picture(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
