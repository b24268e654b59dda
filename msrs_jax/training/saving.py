"""Running saves beside the training, one at a time."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Background:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "msrs-save")
        self._last: Future[None] | None = None

    @property
    def busy(self) -> bool:
        return self._last is not None and not self._last.done()

    @property
    def failed(self) -> bool:
        return self._last is not None and self._last.done() and self._last.exception() is not None

    def start(self, save: Callable[[], None]) -> None:
        """Waits for the save before. If that failed, no other begins, and `finish` raises its error."""
        if self._last is None or self._last.exception() is None:
            self._last = self._thread.submit(save)

    def finish(self) -> None:
        if self._last is not None:
            self._last.result()

    def close(self) -> None:
        self._thread.shutdown()
