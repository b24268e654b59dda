"""Run folders in a bucket. The work is done in a local copy, whose changes are sent at each save.

A bucket cannot rename a folder. So a journal names the objects to overlook: first those that are arriving,
and then, in one write, those that are leaving. A kill at any moment leaves a state that can be resumed.
"""

import json
import re
from pathlib import Path

import filelock

from msrs_jax.errors import UserError
from msrs_jax.io.atomic import remove, write_text
from msrs_jax.io.buckets import Bucket, copy_of, is_address, is_copied, parse

_JOURNAL = ".msrs-journal.json"
_TREE = "runs"  # apart from the copies of inputs, so that reading a run never disturbs its training
_REPEAT = re.compile(r"(?:.*?/)??run_\d+/")  # each is sent by the host that trains it
_open: dict[Path, tuple[str, bool]] = {}  # by copy: the address, and whether we send all outside repeats


def folder_of(workdir: str | Path) -> Path:
    """Where the work on it is done."""
    return copy_of(workdir, _TREE) if is_address(workdir) else Path(workdir).expanduser()


def take_up(address: str | Path, first_host: bool) -> None:
    """Makes the copy what the bucket holds. Every host calls it, before any of them writes."""
    path, top = folder_of(address), _prefix(address)
    with Bucket(address, _TREE) as bucket:
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(path / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise UserError(
                f"Another run is using {path}. Wait for it to end, or choose another --workdir."
            ) from None
        with lock:
            keys = bucket.keys(top)
            bucket.fetch(journals := [key for key in keys if key.endswith(_JOURNAL)])
            named = {key: x for journal in journals for key, x in _named_in(bucket, journal).items()}
            found = {key: bucket.generation(key) for key in keys if key in named}
            overlooked = {
                key: generation for key, generation in found.items() if named[key] in (None, generation)
            }
            wanted = set(filter(is_copied, keys)) - set(overlooked)
            for key in bucket.local_keys(top) - wanted:
                bucket.forget(key)
            for name in () if wanted else {entry.name for entry in path.iterdir()} - {".lock", _JOURNAL}:
                remove(path / name)  # the hidden files of a run that has been deleted
            bucket.fetch(wanted)
            bucket.record |= {key: [x] for key, x in overlooked.items()}  # so the next save clears them
    _open[path] = str(address), first_host


def send_changes(path: Path) -> None:
    """Sends the run that `path` is part of, if that is a working copy."""
    for copy, (address, first_host) in list(_open.items()):
        if path.is_relative_to(copy):
            top, repeat = _prefix(address), _REPEAT.match(f"{path.relative_to(copy).as_posix()}/")
            with Bucket(address, _TREE) as bucket:
                if first_host or (copy / "history.jsonl").exists():  # any host may lead a single run
                    _send(bucket, top)
                if repeat:
                    _send(bucket, top + repeat[0])


def stored_model(address: str | Path, with_map: bool) -> Path:
    """A copy of a run, or of its `model/` alone, with the model and what tells why there is none."""
    starts = ["model/", "arrays/", "info/", "config.json", "run_0/config.json", "sweep.json"]
    starts += ["map.tif"] * with_map
    with Bucket(address) as bucket:
        bucket.fetch([key for x in starts for key in bucket.keys(_prefix(address) + x) if is_copied(key)])
    return copy_of(address)


def _prefix(address: str | Path) -> str:
    return f"{parse(address)[1]}/".lstrip("/")


def _named_in(bucket: Bucket, journal: str) -> dict[str, str | None]:
    """Keys, each with the generation that is meant, or with None for any."""
    # It fails if the copy has been deleted under a run, which must not then empty the bucket to match.
    named = json.loads((bucket.root / journal).read_text(encoding="utf-8"))["overlook"]
    return {journal.removesuffix(_JOURNAL) + name: generation for name, generation in named.items()}


def _send(bucket: Bucket, top: str) -> None:
    def own(key: str) -> bool:
        return key.startswith(top) and is_copied(key) and not _REPEAT.match(key.removeprefix(top))

    def overlook(generations: dict[str, str | None]) -> None:
        """It fails if another launch has written the journal, before anything else is touched."""
        named = {key.removeprefix(top): generation for key, generation in generations.items()}
        write_text(bucket.root / top / _JOURNAL, json.dumps({"format_version": 1, "overlook": named}))
        bucket.send([top + _JOURNAL])

    here, there = set(filter(own, bucket.local_keys(top))), set(filter(own, bucket.record))
    named = _named_in(bucket, top + _JOURNAL) if top + _JOURNAL in bucket.record else {}
    left_over = {key for key in there if key in named and named[key] in (None, bucket.record[key][0])}
    arriving, leaving = here - (there - left_over), there - here
    changed = {key for key in here - arriving if not bucket.is_current(key)}
    if arriving or leaving or changed:
        overlook(dict.fromkeys(arriving | left_over))
        bucket.send(arriving)
        overlook({key: bucket.record[key][0] for key in leaving})
        bucket.send(changed)  # a longer run's config.json must not be seen beside the shorter one's results
        bucket.delete(leaving)
