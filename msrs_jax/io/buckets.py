"""Google Cloud Storage, as a local copy that the commands read and write like any other folder.

A record holds each copied object's generation. So nothing is fetched twice, and nothing is replaced or
deleted that someone else has written since.
"""

import bisect
import contextlib
import json
import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import filelock

from msrs_jax import environment
from msrs_jax.errors import UserError
from msrs_jax.io import seals
from msrs_jax.io.atomic import atomic_path, write_text
from msrs_jax.io.legend import SIDECARS
from msrs_jax.progress import Progress

ADDRESS = r"gs:/+"  # a Path drops one of the slashes
_PIECE = 64 << 20  # of a download
_THREADS = 16
_LAST = "\U0010ffff"  # of all characters


def is_address(text: object) -> bool:
    return isinstance(text, str | Path) and bool(re.match(ADDRESS, str(text).strip()))


def parse(address: str | Path) -> tuple[str, str]:
    """The bucket and the key."""
    bucket, _, key = re.sub(ADDRESS, "", str(address).strip(), count=1).partition("/")
    parts = [part for part in key.split("/") if part not in ("", ".")]
    if not re.fullmatch(r"[a-z0-9][a-z0-9._-]+[a-z0-9]", bucket) or any(part[0] == "." for part in parts):
        raise UserError(f"Cannot use {address}. Write gs://BUCKET/PATH, with no name that begins with a dot.")
    return bucket, "/".join(parts)


def copy_of(address: str | Path, tree: str = "files") -> Path:
    """Where its copy is, or will be."""
    return environment.copies_dir().joinpath(tree, *parse(address))


def is_copied(key: str) -> bool:
    """What is hidden or half written stays where it is. A seal goes with its file."""
    parts = key.split("/")
    parts[-1] = re.sub(r"^\.(.+)\.sha256$", r"\1", parts[-1])
    return all(part and part[0] != "." and ".orbax-checkpoint-tmp" not in part for part in parts)


class Bucket:
    """Use it in a `with` block, which keeps other threads and processes from the same record."""

    def __init__(self, address: str | Path, tree: str = "files") -> None:
        if environment.offline():
            shown = environment.as_typed(str(address))
            raise UserError(
                f"{shown} is on the network, which MSRS_OFFLINE forbids. Unset it, or use a copy."
            )
        self.name = parse(address)[0]
        self.root = copy_of(f"gs://{self.name}", tree)
        self._record_path = self.root.with_name(f".{self.name}.json")
        self._listings: dict[str, list[str]] = {}
        self.record: dict[str, list[Any]] = {}  # by key: the generation, and the copy's size and time

    def __enter__(self) -> "Bucket":
        import tensorstore

        spec = {"driver": "gcs", "bucket": self.name, "gcs_request_retries": {"max_retries": 7}}
        with self._explaining(""):
            self._store = tensorstore.KvStore.open(spec).result()
        # The generation of an object that does not exist has no name in Python.
        self._absent = tensorstore.KvStore.open("memory://").result().read("a").result().stamp.generation
        self._range = tensorstore.KvStore.KeyRange
        self.root.mkdir(parents=True, exist_ok=True)
        self._lock = filelock.FileLock(self._record_path.with_suffix(".lock"))
        self._lock.acquire()
        with contextlib.suppress(FileNotFoundError, ValueError):
            self.record = json.loads(self._record_path.read_text(encoding="utf-8"))
        return self

    def __exit__(self, *_: object) -> None:
        try:
            write_text(self._record_path, json.dumps(self.record))
        finally:
            self._lock.release()

    @contextlib.contextmanager
    def _explaining(self, key: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, IndexError) as error:  # TensorStore's, whatever the cause
            cause = re.split(r" \[\w+=| \[source|\n", str(error))[0][:300]
            raise UserError(
                f"Cannot use gs://{self.name}/{key} ({cause}). Check the bucket's name, the network, and"
                " that this machine's Google credentials may use it. Then run the same command again."
            ) from None

    def keys(self, prefix: str) -> list[str]:
        """All that start so, at any depth. Copies of objects that have gone are removed."""
        for listed, keys in self._listings.items():
            if prefix.startswith(listed):
                return keys[bisect.bisect_left(keys, prefix) : bisect.bisect_left(keys, prefix + _LAST)]
        with self._explaining(prefix):
            found = self._store.list(self._range(prefix, prefix + _LAST)).result()
        self.generation(prefix or "a")  # TensorStore takes a refused listing for an empty one, but not a read
        self._listings[prefix] = keys = sorted(key.decode() for key in found)
        for key in {key for key in self.record if key.startswith(prefix)}.difference(keys):
            self.forget(key)
        return keys

    def forget(self, key: str) -> None:
        """Removes a copy, and the folders that this leaves empty."""
        self.record.pop(key, None)
        (self.root / key).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            for folder in Path(key).parents[:-1]:
                (self.root / folder).rmdir()

    def local_keys(self, prefix: str) -> set[str]:
        """The files under a folder of the copy."""
        files = (Path(folder, name) for folder, _, names in os.walk(self.root / prefix) for name in names)
        return set(filter(is_copied, (file.relative_to(self.root).as_posix() for file in files)))

    def _stamp(self, key: str) -> list[int] | None:
        try:
            found = (self.root / key).stat()
        except FileNotFoundError:
            return None
        return [found.st_size, found.st_mtime_ns]

    def is_current(self, key: str) -> bool:
        """Whether the copy is as it was when it was last fetched or sent."""
        return key in self.record and self.record[key][1:] == self._stamp(key)

    def generation(self, key: str) -> str:
        with self._explaining(key):
            return str(self._store.read(key, byte_range=slice(0, 0)).result().stamp.generation.hex())

    def fetch(self, keys: Collection[str]) -> None:
        with Progress("fetching", len(keys), "files") as progress:
            _for_all(self._fetch, keys, lambda: progress.advance(1))

    def _fetch(self, key: str) -> None:
        if self.is_current(key) and self.record[key][0] == self.generation(key):
            return
        generations = set()
        with self._explaining(key), atomic_path(self.root / key) as partial, partial.open("wb") as file:
            for piece in self._pieces(key):
                generations.add(piece.stamp.generation.hex())
                if piece.state != "value" or len(generations) > 1:
                    raise UserError(f"gs://{self.name}/{key} changed while it was read. Try again.")
                file.write(piece.value)
        self.record[key] = [generations.pop(), *(self._stamp(key) or ())]

    def _pieces(self, key: str) -> Iterator[Any]:
        """TensorStore does not tell an object's size, but refuses a byte past its end."""
        at = 0
        while True:
            try:
                more = self._store.read(key, byte_range=slice(at + _PIECE, at + _PIECE + 1)).result().value
            except (ValueError, IndexError) as error:
                if "OUT_OF_RANGE" not in str(error):
                    raise
                more = b""
            yield self._store.read(key, byte_range=slice(at, at + _PIECE if more else None)).result()
            if not more:
                return
            at += _PIECE

    def send(self, keys: Collection[str]) -> None:
        _for_all(self._send, keys)

    def _send(self, key: str) -> None:
        stamp = self._stamp(key) or []  # first, so that a file which grows meanwhile is sent again
        self.record[key] = [self._write(key, (self.root / key).read_bytes()), *stamp]

    def delete(self, keys: Collection[str]) -> None:
        _for_all(self._delete, keys)

    def _delete(self, key: str) -> None:
        self._write(key, None)
        del self.record[key]

    def _write(self, key: str, value: bytes | None) -> str:
        expected = bytes.fromhex(self.record[key][0]) if key in self.record else self._absent
        with self._explaining(key):
            if generation := self._store.write(key, value, if_equal=expected).result().generation:
                return str(generation.hex())
            # A request whose answer was lost is repeated, and then meets its own work.
            now = self._store.read(key).result()
        if value == (now.value if now.state == "value" else None):
            return str(now.stamp.generation.hex())
        raise UserError(
            f"gs://{self.name}/{key} has been changed by someone else since it was read, and is kept."
            " If another launch is writing there, end one of them. Then run the same command again."
        )


def _for_all(
    action: Callable[[str], None], keys: Collection[str], done: Callable[[], None] = lambda: None
) -> None:
    pool = ThreadPoolExecutor(_THREADS)
    try:
        for _ in pool.map(action, keys):
            done()
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def staged(outputs: Sequence[str | Path | None], *, writes: bool = True) -> Iterator[list[Path | None]]:
    """Yields a local path for each output, and sends what is written for those that are in a bucket.

    What lies at an address is fetched first, so that the rule on overwriting judges it like any other file.
    Of several hosts, one `writes`.
    """
    addresses = [str(output) for output in outputs if writes and is_address(output)]
    for address in addresses:
        with Bucket(address) as bucket:
            key = parse(address)[1]
            # A run is known by its config.json, and takes no output among its own files.
            runs = [(folder / "config.json").as_posix() for folder in Path(key).parents]
            near = [name for start in _starts(key) for name in bucket.keys(start) if _is_part(name, key)]
            bucket.fetch({*near, *(name for name in runs if name in bucket.keys(name))})
    try:
        yield [None if x is None else copy_of(x) if is_address(x) else Path(x).expanduser() for x in outputs]
    finally:  # a list's finished maps are worth having after a failure too
        for address in addresses:
            with Bucket(address) as bucket:
                key = parse(address)[1]
                own = {name for name in bucket.local_keys(posixpath.dirname(key)) if _is_part(name, key)}
                new = [name for name in own if not bucket.is_current(name)]
                bucket.delete(({name + end for name in new for end in SIDECARS} & set(bucket.record)) - own)
                bucket.send(new)


def _starts(output: str) -> tuple[str, ...]:
    return (output, seals.beside(Path(output)).as_posix()) if output else ("",)


def _is_part(key: str, output: str) -> bool:
    """Whether it is that file, is named after it, or lies in that folder."""
    within = not output or key in _starts(output) or key.startswith((f"{output}.", f"{output}/"))
    return within and is_copied(key)
