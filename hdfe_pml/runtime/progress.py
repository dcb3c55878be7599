"""A status line for long computations, shown on terminals and in notebooks only."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


def is_interactive() -> bool:
    """Whether a person is watching standard error."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (stream is not None and stream.isatty())


class _StatusLine(threading.Thread):
    """Rewrites one line from its own thread, so the clock runs during long steps."""

    def __init__(self, title: str) -> None:
        super().__init__(daemon=True)
        self.title, self.status = title, ""
        self.finished = threading.Event()

    def run(self) -> None:
        started, width = time.monotonic(), 0
        self.finished.wait(DELAY_SECONDS)
        while not self.finished.is_set():
            line = f"{self.title} [{time.monotonic() - started:.0f} s] {self.status}"[:79]
            width = max(width, len(line))
            print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
            self.finished.wait(_REFRESH_SECONDS)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)


_current: ContextVar[_StatusLine | None] = ContextVar("status_line", default=None)
_nested: ContextVar[bool] = ContextVar("nested_task", default=False)


@contextmanager
def showing_progress(title: str) -> Iterator[None]:
    """Show what `report` is told, if the work lasts. An enclosing task keeps the line to itself."""
    if _current.get() is not None or not is_interactive():
        nesting = _nested.set(True)
        try:
            yield
        finally:
            _nested.reset(nesting)
        return
    line = _StatusLine(title)
    token = _current.set(line)
    line.start()
    try:
        yield
    finally:
        line.finished.set()
        line.join()
        _current.reset(token)


def report(status: str) -> None:
    """Say what the current task is doing."""
    line = _current.get()
    if line is not None and not _nested.get():
        line.status = status
