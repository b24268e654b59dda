"""What the runs of one command need make only once: the opened data, and compiled programs."""

import contextlib
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")


class Kept:
    """The `room` values of each name that were used last."""

    def __init__(self, room: int = 1) -> None:
        self.room, self.lock = room, threading.RLock()
        self._values: dict[str, list[tuple[Any, Any]]] = defaultdict(list)

    def get(self, name: str, key: Any, make: Callable[[], T]) -> T:
        """The value that was made for an equal `key`, or else a new one."""
        with self.lock:
            values = self._values[name]
            at = next((i for i, (known, _) in enumerate(values) if known == key), None)
            if at is None:
                del values[: max(0, len(values) + 1 - self.room)]  # first, so that its memory is free
            values.append((key, make()) if at is None else values.pop(at))
            return values[-1][1]


_programs: ContextVar[Kept | None] = ContextVar("programs", default=None)


@contextlib.contextmanager
def sharing_programs(kept: Kept) -> Iterator[None]:
    """For runs that differ only in seed, on the same devices."""
    token = _programs.set(kept)
    try:
        yield
    finally:
        _programs.reset(token)


def shared(name: str, key: Any, make: Callable[[], T]) -> T:
    """`make()`, or what it gave for the seed before. `key` has all of it that a seed can change."""
    kept = _programs.get()
    return make() if kept is None else kept.get(name, key, make)
