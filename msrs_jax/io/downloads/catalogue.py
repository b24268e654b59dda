"""Files that are downloaded once into the data folder, or put there by hand."""

import hashlib
import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msrs_jax.environment import data_dir, offline
from msrs_jax.errors import UserError
from msrs_jax.io.atomic import atomic_path

log = logging.getLogger(__name__)
TIMEOUT_SECONDS = 30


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


def _download(file: RemoteFile, still_missing: Sequence[RemoteFile]) -> None:
    import pooch
    import requests

    failures = []
    for url in file.urls:
        log.info("Downloading %s to %s", url, file.path)
        try:
            with atomic_path(file.path) as partial:
                download = pooch.HTTPDownloader(
                    progressbar=sys.stderr.isatty(), chunk_size=1 << 20, timeout=TIMEOUT_SECONDS
                )
                download(url, str(partial), None)
                if file.sha256 and (found := _sha256(partial)) != file.sha256:
                    size = partial.stat().st_size
                    raise ValueError(f"wrong checksum ({size:,} bytes with sha256 {found})")
            return
        except requests.exceptions.ChunkedEncodingError:
            failures.append(f"  {url}: the download was cut off")
        except (requests.RequestException, ValueError) as error:
            failures.append(f"  {url}: {error}")
        except OSError as error:
            raise UserError(
                f"Cannot write {file.path}: {error.strerror}. Make room, or set MSRS_DATA_DIR elsewhere."
            ) from error
    raise UserError("\n".join([f"Could not download {file.name}:", *failures, _instructions(still_missing)]))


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
