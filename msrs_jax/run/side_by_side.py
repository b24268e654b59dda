"""Several runs at once in one process: a thread for each group of its devices."""

import contextvars
import importlib
import logging
import signal
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from msrs_jax.config.schema import Config
from msrs_jax.errors import Stopped, UserError
from msrs_jax.fast.cpu import native
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Watch, watched
from msrs_jax.sharing import Kept, sharing_programs

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
# What a run imports on its way. Threads that import one package at once may find it half loaded.
_LOADED_LATE = ("grain", "orbax.checkpoint", "scipy.ndimage", "sklearn.ensemble", "sklearn.svm")


class Job(NamedTuple):
    """One seed of a series."""

    name: str  # its folder, from the command's workdir
    config: Config
    path: Path
    series: int


Work = Callable[[Job, Devices], object]


def device_groups(each: int) -> list[Devices]:
    """This host's devices, `each` to a run."""
    own = jax.local_devices()
    if each > len(own):
        raise UserError(
            f"train.devices_per_run is {each}, but this host has {len(own)}. Lower it, or give none, so that"
            " the runs take turns on the devices of all hosts."
        )
    if idle := len(own) % each:
        log.warning(
            "train.devices_per_run=%d leaves %d of this host's %d devices idle.", each, idle, len(own)
        )
    return [Devices(own[first : first + each]) for first in range(0, len(own) - idle, each)]


class Queue:
    """The jobs of one host. Devices stay with a series while it lasts, since they have its programs."""

    def __init__(self, jobs: Sequence[Job], work: Work) -> None:
        self._waiting, self._work, self._lock = list(jobs), work, threading.Lock()
        self._busy: dict[Devices, int] = {}  # with a series

    def _next(self, devices: Devices) -> Job | None:
        with self._lock:
            last, takers = self._busy.get(devices), Counter(self._busy.values())
            job = min(self._waiting, key=lambda job: (job.series != last, takers[job.series]), default=None)
            if job:
                self._waiting = [other for other in self._waiting if other is not job]
                self._busy[devices] = job.series
            return job

    def work_off(self, devices: Devices) -> None:
        series, programs = None, Kept()
        while job := self._next(devices):
            if job.series != series:
                series, programs = job.series, Kept()
            with sharing_programs(programs):
                self._work(job, devices)


def in_threads(
    jobs: Sequence[Job],
    work: Work,
    groups: Sequence[Devices],
    signals: list[int],
    meanwhile: Callable[[], object],
) -> None:
    """Returns when all jobs are done, or all have stopped because of an entry in `signals`."""
    errors: list[BaseException] = []

    def named(job: Job, devices: Devices) -> None:
        watched.set(Watch(job.name, signals))
        work(job, devices)

    def serve(devices: Devices) -> None:
        try:
            queue.work_off(devices)
        except Stopped as stop:
            log.info("%s", stop)
        except BaseException as error:
            errors.append(error)
            signals.append(signal.SIGTERM)

    for name in _LOADED_LATE if len(groups) > 1 else ():
        importlib.import_module(name)
    native.enabled()  # which may have to compile the CPU kernels
    queue = Queue(jobs, named)
    threads = [
        threading.Thread(target=contextvars.copy_context().run, args=[serve, devices], daemon=True)
        for devices in groups
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            thread.join(_POLL_SECONDS)
            meanwhile()
    if errors:
        raise errors[0]
