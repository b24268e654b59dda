"""Files that are downloaded once into the data folder, or put there by hand."""

import contextlib
import glob
import hashlib
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import filelock

from msrs_jax.environment import data_dir, offline
from msrs_jax.errors import UserError
from msrs_jax.io.atomic import PARTIAL, atomic_path, remove

log = logging.getLogger(__name__)
TIMEOUT_SECONDS = 30
PAUSES = (2.0, 10.0)  # seconds before each further try of the mirrors whose fault may pass
_BUSY = (408, 425, 429)


@dataclass(frozen=True)
class RemoteFile:
    name: str  # relative to the data folder
    urls: Sequence[str]  # mirrors, tried in order; none for a file that is fetched by hand
    sha256: str | None = None
    advice: str = ""

    @property
    def path(self) -> Path:
        return data_dir() / self.name


def fetch(file: RemoteFile) -> Path:
    """The file's place on disk, downloading it first if it is not there."""
    return fetch_all([file])[0]


def fetch_all(files: Sequence[RemoteFile]) -> list[Path]:
    """As `fetch`. Files that cannot be downloaded are all named in one message, before any other is."""
    missing = [file for file in files if not file.path.exists()]
    by_hand = [file for file in missing if offline() or not file.urls]
    if by_hand:
        why = "MSRS_OFFLINE forbids downloads" if any(f.urls for f in by_hand) else "there is no download"
        raise UserError(f"Data is missing and {why}. {_instructions(by_hand)}")
    for file in files:
        if file in missing:
            _download(file, still_missing=missing[missing.index(file) :])
        elif file.sha256 and file.path.is_file() and (found := _sha256(file.path)) != file.sha256:
            # Copies of these data sets differ harmlessly, and one put here by hand is the user's choice.
            log.warning(
                "%s is not the catalogued file (%s bytes, sha256 %s, expected %s). It is used as it is; "
                "delete it to download the catalogued one.",
                *(file.path, f"{file.path.stat().st_size:,}", found, file.sha256),
            )
    return [file.path for file in files]


@contextlib.contextmanager
def _locked(file: RemoteFile) -> Iterator[None]:
    """Lets one process at a time download the file. The system drops the lock of one that is killed."""
    file.path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(file.path.with_name(f".{file.path.name}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        log.info("Waiting for another process to download %s.", file.path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _download(file: RemoteFile, still_missing: Sequence[RemoteFile]) -> None:
    try:
        with _locked(file):
            failures = {} if file.path.exists() else _try_mirrors(file)
    except OSError as error:
        raise UserError(
            f"Cannot write {file.path}: {error.strerror}. Make room, or set MSRS_DATA_DIR elsewhere."
        ) from error
    if failures:
        causes = [f"  {url}: {cause}" for url, cause in failures.items()]
        raise UserError(
            "\n".join([f"Could not download {file.name}:", *causes, _instructions(still_missing)])
        )


def _try_mirrors(file: RemoteFile) -> dict[str, str]:
    """Nothing if the file arrived, and else each mirror's last fault."""
    import requests

    for debris in file.path.parent.glob(f".{glob.escape(file.path.name)}.*{PARTIAL}"):  # of a killed process
        remove(debris)
    failures, hopeful = {}, list(file.urls)
    for pause in (0, *PAUSES):
        if pause and hopeful:
            log.warning("The download of %s failed. Trying again in %g s.", file.name, pause)
            time.sleep(pause)
        for url in tuple(hopeful):
            try:
                _save(url, file)
                return {}
            except requests.exceptions.ChunkedEncodingError:
                failures[url] = "the download was cut off"
            except (requests.RequestException, ValueError) as error:
                failures[url] = str(error)
                status = getattr(getattr(error, "response", None), "status_code", 500)
                if isinstance(error, ValueError) or (status < 500 and status not in _BUSY):
                    hopeful.remove(url)  # it would refuse again, or send the same wrong file
    return failures


def _save(url: str, file: RemoteFile) -> None:
    import pooch

    log.info("Downloading %s to %s", url, file.path)
    download = pooch.HTTPDownloader(
        progressbar=sys.stderr.isatty(), chunk_size=1 << 20, timeout=TIMEOUT_SECONDS
    )
    with atomic_path(file.path) as partial:
        download(url, str(partial), None)
        if file.sha256 and (found := _sha256(partial)) != file.sha256:
            raise ValueError(f"wrong checksum ({partial.stat().st_size:,} bytes with sha256 {found})")


def _instructions(files: Sequence[RemoteFile]) -> str:
    lines = [
        f"Put {'this' if len(files) == 1 else 'these'} in place by hand (MSRS_DATA_DIR sets the folder):"
    ]
    for file in files:
        lines.append(f"  {file.path}")
        lines += [f"    from {url}" for url in file.urls]
    return "\n".join([*lines, *dict.fromkeys(file.advice for file in files if file.advice)])


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
