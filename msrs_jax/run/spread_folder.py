"""The folder of several runs, of which each host may have a part of its own."""

import contextlib
import io
import platform
import uuid
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msrs_jax.io.atomic import atomic_path
from msrs_jax.parallel.messages import Hosts
from msrs_jax.run.folder import RunFolder, read_json
from msrs_jax.run.series_folder import ELSEWHERE
from msrs_jax.run.side_by_side import Job

# What a summary and a comparison read. The report comes last, since it marks a run as finished.
_COPIED = (
    "config.json",
    "history.jsonl",
    "split.csv",
    "split.tif",
    "map.png",
    "test_predictions.npz",
    "metrics.json",
    "report.html",
)


class State(NamedTuple):
    """How far a run has come in one folder."""

    done: bool  # at the length that is asked for now
    results: int  # the steps behind its results, or 0
    work: list[int]  # as `RunFolder.reached`, or [] if there is nothing to go on from

    @classmethod
    def of(cls, job: Job) -> "State":
        path, train, folder = job.path, job.config.train, RunFolder(job.path)
        work = reached if (reached := folder.reached()) and reached[0] else []
        copied = (path / ELSEWHERE).exists() and (path / _COPIED[-1]).exists()
        if not (reached and (copied or folder.finished)):
            return cls(False, 0, work)
        stored = read_json(path / "config.json", "config", "steps")
        length = [stored["config"]["train"].get(key) for key in ("epochs", "steps")]
        return cls(length == [train.epochs, train.steps], stored["steps"], work)


class Team:
    """A command's hosts. The first of those that share `workdir` keeps it: it alone writes outside runs."""

    def __init__(self, workdir: Path) -> None:
        self.workdir, self.hosts = workdir, Hosts()
        self._keepers = self._find_keepers() if self.hosts.count > 1 else [0]  # of each host's folder

    def _find_keepers(self) -> list[int]:
        mark = self.workdir / f".host-{uuid.uuid4().hex}"

        def leave_mark() -> str:
            self.workdir.mkdir(parents=True, exist_ok=True)
            mark.touch()
            return mark.name

        try:
            marks = self.hosts.each(leave_mark)
            return self.hosts.gather([(self.workdir / name).exists() for name in marks].index(True))
        finally:
            with contextlib.suppress(OSError):
                mark.unlink()

    def in_each_folder(self, action: Callable[[], Any]) -> dict[int, Any]:
        """Its results, by the host that keeps the folder."""
        results = self.hosts.each(action if self.hosts.index in self._keepers else lambda: None)
        return {host: results[host] for host in sorted(set(self._keepers))}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        folder = RunFolder(self.workdir)
        try:
            self.in_each_folder(folder.lock)
            yield
        finally:
            folder.unlock()

    def _states(self, jobs: Sequence[Job]) -> list[dict[int, State]]:
        found = self.in_each_folder(lambda: [State.of(job) for job in jobs])
        return [{host: State(*states[i]) for host, states in found.items()} for i in range(len(jobs))]

    def share_out(self, jobs: Sequence[Job], room: Sequence[float]) -> list[tuple[Job, int]]:
        """The jobs that are not done, each with its host: one that has what there is of it, or else any.

        `room` is how many runs each host takes at a time.
        """
        load, plan = Counter[int](), {}
        missing = [(job, at) for job, at in zip(jobs, self._states(jobs), strict=True) if not _done(at)]
        for job, states in sorted(
            missing, key=lambda pair: not any(state.work for state in pair[1].values())
        ):
            furthest = max(state.work for state in states.values())
            able = [host for host, keeper in enumerate(self._keepers) if states[keeper].work == furthest]
            plan[job.name] = host = min(able, key=lambda host: (load[host] + 1) / room[host])
            load[host] += 1
        return [(job, plan[job.name]) for job, _ in missing]

    def collect(self, jobs: Sequence[Job]) -> None:
        """Gives host 0 a copy of the results that only another host's folder has."""
        if len(set(self._keepers)) == 1:
            return
        for job, states in zip(jobs, self._states(jobs), strict=True):
            if holder := max(states, key=lambda host: states[host].results):
                self._copy(job, holder)

    def _copy(self, job: Job, holder: int) -> None:
        hosts = self.hosts
        hosts.each(lambda: hosts.post(job.name, _packed(job.path)) if hosts.index == holder else None)
        hosts.each(lambda: _unpack(hosts.take(job.name), job.path) if hosts.index == 0 else None)


def _done(states: dict[int, State]) -> bool:
    return any(state.done for state in states.values())


def _packed(run: Path) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        if not (run / ELSEWHERE).exists():
            archive.writestr(ELSEWHERE, f"The model and maps are on {platform.node()}, in {run.resolve()}\n")
        for name in (ELSEWHERE, *_COPIED):
            if (run / name).exists():
                archive.write(run / name, name)
    return packed.getvalue()


def _unpack(packed: bytes, run: Path) -> None:
    if (run / "config.json").exists():
        RunFolder(run).keep_results()  # of a shorter run
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        for name in (name for name in (ELSEWHERE, *_COPIED) if name in archive.namelist()):
            with atomic_path(run / name) as partial:
                partial.write_bytes(archive.read(name))
