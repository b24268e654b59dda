"""Runs that differ only in seed, and their summary: one series for `runs=N`, and several for a sweep."""

import contextlib
import logging
import math
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msrs_jax.config.schema import Config
from msrs_jax.errors import Stopped, UserError, describe_os_error
from msrs_jax.evaluation.metrics import summarise
from msrs_jax.formats import FORMAT_VERSION
from msrs_jax.io.atomic import write_json
from msrs_jax.parallel.hosts import speak
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Progress
from msrs_jax.reporting.report import write_summary_report
from msrs_jax.run import experiment
from msrs_jax.run.blame import blaming
from msrs_jax.run.folder import RunFolder, read_json
from msrs_jax.run.kinds import load_problem
from msrs_jax.run.series_folder import SeriesFolder
from msrs_jax.run.side_by_side import Job, Queue, device_groups, in_threads
from msrs_jax.run.spread_folder import Team
from msrs_jax.sharing import Kept
from msrs_jax.training.interrupts import deferred_signals
from msrs_jax.training.loop import Monitor
from msrs_jax.training.loss import class_weights

log = logging.getLogger(__name__)

_PATIENCE = 60  # seconds for all hosts of a run to find that it has failed


class Series(NamedTuple):
    config: Config
    path: Path
    monitor: Monitor
    label: str = ""  # in a sweep


@contextlib.contextmanager
def _without_splits_logged() -> Iterator[None]:
    """While all series are checked. Each run will describe its own split."""
    logger = logging.getLogger("msrs_jax.sampling")
    before = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(before)


class Runner:
    """Checks some series, runs what is missing of them, and sums each up. Every host calls each method."""

    def __init__(self, team: Team, kept: Kept, tolerated: tuple[type[Exception], ...]) -> None:
        """A run that raises one of the `tolerated` errors does not stop the others."""
        self._team, self._kept, self._tolerated = team, kept, tolerated
        self._series: list[Series] = []
        self._groups: list[Devices] = []  # each takes one run at a time
        self._together = False  # all hosts take part in each run
        self._places: dict[str, tuple[str, int]] = {}  # each job's title and host, by its name
        self._failures: dict[str, str] = {}  # by the job's name

    def check(self, all_series: Sequence[Series]) -> list[str]:
        """Refuses what is wrong with any of them, readies their folders, and gives each `Problem.test`."""
        self._series = [series._replace(config=self._continued(series)) for series in all_series]
        each = self._series[0].config.train.devices_per_run
        self._together = each is None
        self._groups = [Devices()] if each is None else device_groups(each)
        self._kept.room = len(self._groups)
        with _without_splits_logged():
            starts = [self._checked(series) for series in self._series]
        for series, start in zip(self._series, starts, strict=True):
            self._begin(SeriesFolder(series.path), start)
        return [start.test for start in starts]

    def _continued(self, series: Series) -> Config:
        with blaming(series.label):
            kept = self._team.in_each_folder(lambda: SeriesFolder(series.path).kept_values(series.config))
        return experiment.continued(series.config, series.path, max(kept.values(), key=len))

    def _checked(self, series: Series) -> experiment.Start:
        config, folder, devices = series.config, SeriesFolder(series.path), Devices()
        with blaming(series.label), self._groups[0].in_use():
            self._groups[0].check_batch(config.train.batch_size)
            problem = experiment.as_begun(
                load_problem(experiment.repeats(config)[0], self._kept), folder, devices
            )
            classes = problem.task.spec.classes
            class_weights(config.train.class_weights, classes, np.ones(len(classes)))
            problem.task.build()
            start = experiment.Start.of(config, problem, devices)
            self._team.in_each_folder(lambda: start.check(folder)[0])
        return start

    def _begin(self, folder: SeriesFolder, start: experiment.Start) -> None:
        def begin() -> None:
            folder.drop_summary_short_of(start.config.runs)
            start.begin(folder)

        self._team.in_each_folder(begin)

    def run(self) -> None:
        """Raises UserError at the end if any run has failed."""
        team, hosts = self._team, self._team.hosts
        jobs = [
            Job((path := series.path / f"run_{i}").relative_to(team.workdir).as_posix(), config, path, number)
            for number, series in enumerate(self._series)
            for i, config in enumerate(experiment.repeats(series.config))
        ]
        room = hosts.gather(len(self._groups))
        # Where all hosts take part in each run, its host only keeps its folder, and one can keep them all.
        plan = team.share_out(jobs, [math.inf] * hosts.count if self._together else room)
        if plan:
            at_once = 1 if self._together else min(len(plan), sum(room))
            log.info("%d of %d runs are to do, %d at a time.", len(plan), len(jobs), at_once)
        self._places = {job.name: (f"Run {i} of {len(plan)}", host) for i, (job, host) in enumerate(plan, 1)}
        if self._together or hosts.count * len(self._groups) == 1:
            Queue([job for job, _ in plan], self._work).work_off(self._groups[0])
        else:
            self._side_by_side([job for job, host in plan if host == hosts.index])
        failures = {name: why for own in hosts.gather(self._failures) for name, why in own.items()}
        team.collect(jobs)
        for number, series in enumerate(self._series):
            own = [job for job in jobs if job.series == number]
            if not any(job.name in failures for job in own):
                self._sum_up(
                    series.path, [job.path for job in own], any(job.series == number for job, _ in plan)
                )
        if failures:
            lines = (f"  {job.name}: {failures[job.name]}" for job in jobs if job.name in failures)
            heading = f"{len(failures)} of the {len(jobs)} runs in {team.workdir} failed."
            raise UserError("\n".join([f"{heading} The same command tries those again.", *lines]))

    def _side_by_side(self, jobs: list[Job]) -> None:
        hosts = self._team.hosts

        def pass_signals_on() -> None:
            if hosts.count > 1 and signals:
                hosts.post("stop", bytes(signals[:1]))
            elif hosts.count > 1:
                signals.extend(hosts.look("stop") or b"")

        speak(True)  # each host has runs of its own to tell of
        with deferred_signals() as signals:
            in_threads(jobs, self._work, self._groups, signals, pass_signals_on)
            pass_signals_on()
            received = [number for own in hosts.gather(signals[:1], pass_signals_on) for number in own]
        speak(hosts.index == 0)
        if received:
            raise Stopped("All runs have stopped. The same command resumes them.", received[0])

    def _work(self, job: Job, devices: Devices) -> None:
        (title, leader), hosts, failure = self._places[job.name], self._team.hosts, None
        log.info("%s, in %s.", title, job.path)
        devices = devices.led_by(leader)
        try:
            experiment.run_once(
                job.config, RunFolder(job.path), devices, self._series[job.series].monitor, self._kept
            )
        except Stopped:
            raise
        except self._tolerated as error:
            failure, why = error, _cause(error)
            expected = isinstance(error, UserError | OSError)
            log.error("%s has failed: %s", job.name, why if expected else traceback.format_exc().rstrip())
            self._failures[job.name] = why
        if self._together and failure:
            try:
                hosts.gather(None, patience=_PATIENCE)
            except TimeoutError:  # the others still wait for this host in that run
                raise failure from None

    def _sum_up(self, path: Path, runs: list[Path], anew: bool) -> None:
        def write() -> None:
            if anew or not SeriesFolder(path).finished:
                summary = summarise([read_json(run / "metrics.json") for run in runs])
                write_json(path / "metrics.json", {"format_version": FORMAT_VERSION, **summary})
                write_summary_report(path, runs)

        hosts = self._team.hosts
        hosts.each(lambda: None if hosts.index else write())


def _cause(error: Exception) -> str:
    if isinstance(error, OSError):
        return describe_os_error(error)
    return str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}".splitlines()[0]


def run_series(config: Config, workdir: Path, monitor: Monitor) -> None:
    team = Team(workdir)
    with Progress("working"), team.locked():
        runner = Runner(team, Kept(), (UserError,))
        runner.check([Series(config, workdir, monitor)])
        runner.run()
