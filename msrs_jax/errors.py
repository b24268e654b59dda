"""The errors that commands report without a traceback."""

import errno
import re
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


def require_local(path: object, name: str, *, or_bucket: bool = False) -> None:
    """Refuses an address such as s3://bucket/run, of which a Path would make a local folder "s3:"."""
    if found := re.match(r"([A-Za-z][\w+.-]+):/+([^/]*)/?(.*)|/vsi(\w+)/([^/]*)/?(.*)", str(path)):
        scheme, bucket, rest = (part for part in found.groups() if part is not None)
        if or_bucket and found[1] == "gs":
            return
        raise UserError(
            f"{name} is in {scheme}://{bucket}, but must be a path in the file system"
            f"{' or begin with gs://' * or_bucket}. Mount the bucket and give /mnt/bucket/{rest}, or use a"
            " local folder and copy it."
        )
