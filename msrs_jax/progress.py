"""Progress of long work: a bar on a terminal, plain lines in a log. Neither is silent for long."""

import functools
import itertools
import logging
import math
import sys
import threading
import time
from contextvars import ContextVar
from typing import Any, NamedTuple

from tqdm import tqdm

from msrs_jax.errors import Stopped

log = logging.getLogger(__name__)

_TICK, _DELAY, _SECONDS_BETWEEN_LINES = 0.25, 1.0, 3.0  # work that ends within the delay is never shown
_running: list["Progress"] = []  # the innermost last
_lock = threading.Lock()


class Watch(NamedTuple):
    """Of a run in a thread of its own, which no signal reaches. Its progress is where it stops."""

    name: str
    signals: list[int]  # that the process has received


watched: ContextVar[Watch | None] = ContextVar("watched", default=None)


def run_label() -> str:
    """What tells this thread's lines from those of the runs beside it."""
    return f"[{watch.name}] " if (watch := watched.get()) else ""


def _heed_signals() -> None:
    if (watch := watched.get()) and watch.signals:
        raise Stopped("Stopped.", watch.signals[0])


class Progress:
    """Counts `total` units of work, and shows their rate and the time left. With no total, the time spent.

    A thread shows it, so that a long call, such as a compilation, need not.
    """

    def __init__(self, title: str, total: int = 0, unit: str = "", done: int = 0) -> None:
        self.title, self.total, self._unit, self._done, self._note = title, total, unit, done, ""
        self._began = time.monotonic()
        self._origin: tuple[float, int] | None = None
        self._bar: Any = None
        self.run = run_label()

    def __enter__(self) -> "Progress":
        _heed_signals()
        _running.append(self)
        if log.isEnabledFor(logging.INFO):
            _start_showing()
        return self

    def __exit__(self, *_: object) -> None:
        with _lock:
            _running.remove(self)
            if self._bar is not None:
                self._bar.close()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, units: int, note: str = "") -> None:
        _heed_signals()
        self._done, self._note = self._done + units, note
        # The first units wait for compilation, so the rate is counted from their end.
        self._origin = self._origin or (time.monotonic(), self._done)

    def __str__(self) -> str:
        now = time.monotonic()
        start, first = self._origin or (now, self._done)
        if not self.total or self._done <= first or now <= start:
            return f"{self.run}{self.title}: {tqdm.format_interval(self.seconds)} so far"
        rate = (self._done - first) / (now - start)
        left = tqdm.format_interval((self.total - self._done) / rate)
        parts = (f"{self._done / self.total:.0%}", f"{rate:,.1f} {self._unit}/s", f"{left} left", self._note)
        return f"{self.run}{self.title}: {', '.join(filter(None, parts))}"

    def draw(self) -> None:
        if self._bar is None and self.seconds >= _DELAY:
            layout = "{desc}" + " |{bar}|" * bool(self.total)
            self._bar = tqdm(desc=str(self), total=self.total, bar_format=layout, leave=False)
        if self._bar is not None:
            self._bar.n = self._done
            self._bar.set_description_str(str(self))


@functools.cache
def _start_showing() -> None:
    threading.Thread(target=_show, name="progress", daemon=True).start()


def _show() -> None:
    said, turns = -math.inf, itertools.count()
    while True:
        time.sleep(_TICK)
        with _lock:
            if not _running or _running[0].seconds < _DELAY or not log.isEnabledFor(logging.INFO):
                continue
            if sys.stderr.isatty():
                for progress in _running:
                    if progress.total or not progress.run:
                        progress.draw()
            elif time.monotonic() - said >= _SECONDS_BETWEEN_LINES:
                said, runs = time.monotonic(), sorted({progress.run for progress in _running} - {""}) or [""]
                run = runs[next(turns) % len(runs)]  # those side by side take turns
                own = [progress for progress in _running if progress.run == run]
                # The outermost count says how far the work is.
                log.info("%s", next((progress for progress in own if progress.total), own[-1]))
