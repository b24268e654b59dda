"""Passes over the scenes of a set. Each remark is logged once, and every scene that fails is named."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from logging.handlers import BufferingHandler

from msrs_jax.errors import UserError, some
from msrs_jax.progress import Progress

_SOURCE = "msrs_jax.io"  # whose remarks are about single files
_redirecting = threading.RLock()  # or runs side by side would restore each other's settings of that logger


class Passes:
    """Over the scenes that have these names. One that fails is left out of later passes."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._faults = names, dict[int, str]()

    def run(self, title: str, work: Callable[[int], object]) -> None:
        """Holds back what the readers log. Then says the first of each kind, and names the other scenes."""
        logger, held = logging.getLogger(_SOURCE), BufferingHandler(sys.maxsize)
        before, logger.handlers, logger.propagate = (logger.handlers, logger.propagate), [held], False
        kinds: dict[tuple[str, object], tuple[logging.LogRecord, dict[str, None]]] = {}
        try:
            with Progress(title, len(self._names), "scenes") as progress:
                for number, name in enumerate(self._names):
                    try:
                        if number not in self._faults:
                            work(number)
                    except UserError as error:
                        self._faults[number] = f"{name}: {error}" if name else str(error)
                    for record in held.buffer:
                        kinds.setdefault((record.name, record.msg), (record, {}))[1][name] = None
                    held.flush()
                    progress.advance(1)
        finally:
            logger.handlers, logger.propagate = before
        for record, (_first, *others) in kinds.values():
            more = f" Likewise for {some(others)}." if others else ""
            logging.getLogger(record.name).log(record.levelno, "%s%s", record.getMessage(), more)

    def refuse_faults(self, what: str) -> None:
        """`what` follows "3 of the scenes". A lone scene has no name, and its error stands as it is."""
        if faults := [self._faults[number] for number in sorted(self._faults)]:
            heading = [f"{len(faults):,} of the scenes {what}."] if any(self._names) else []
            raise UserError("\n".join(heading + faults[:12]))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For opening files again: what there is to say of them has been said."""
    logger = logging.getLogger(_SOURCE)
    with _redirecting:
        before = logger.level
        logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logger.setLevel(before)
