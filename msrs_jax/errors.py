"""The errors that commands report without a traceback."""

import errno
from collections.abc import Sequence

_LISTED = 10


class UserError(Exception):
    """A problem that the user can mend. The message names the file or key, the cause and the remedy."""


class NoOverlap(UserError):
    """Labels and an image show different ground."""


class Stopped(Exception):
    """Training saved a checkpoint and ended early, because of the signal numbered `signal`."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def describe_os_error(error: OSError) -> str:
    where = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"{where}the disk is full, or a quota is reached. Free some space and run the same command again."
        )
    return f"{where}{error.strerror or error}. Check the path and its permissions."


def some(items: Sequence[str]) -> str:
    """A list for a message, cut short if it is long."""
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more
