"""Turning SIGTERM and Ctrl-C into a request to stop at the next step."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from msrs_jax.progress import watched


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list that signals are noted in. A second Ctrl-C interrupts at once."""
    if watch := watched.get():  # the main thread notes them, and until now any progress would have stopped
        token = watched.set(watch._replace(signals=[]))
        try:
            yield watch.signals
        finally:
            watched.reset(token)
        return
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    # Python lets the main thread alone handle signals.
    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
