"""A whole run, from the files to the report."""

import dataclasses
import logging
import math
import threading
from pathlib import Path
from typing import Any, NamedTuple

from msrs_jax.config.loading import flatten, with_even_batch, with_stored
from msrs_jax.config.schema import Config
from msrs_jax.errors import UserError
from msrs_jax.formats import FORMAT_VERSION
from msrs_jax.io.atomic import write_json
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Progress
from msrs_jax.reporting.report import write_report
from msrs_jax.run.folder import FINAL, RunFolder, clear_debris, read_json
from msrs_jax.run.kinds import load_problem
from msrs_jax.run.own_code import training_probes
from msrs_jax.run.problem import OWN_SPLIT, Problem
from msrs_jax.run.stored_model import save_model
from msrs_jax.sharing import Kept
from msrs_jax.training.loop import Monitor, Trained, fit, total_steps

log = logging.getLogger(__name__)

_REFIT_SHARE = 0.4  # a refit's steps, as a share of the run's
_reporting = threading.Lock()  # matplotlib's settings and fonts are shared by all threads


def stored_metrics(path: Path, devices: Devices | None = None) -> dict[str, Any]:
    """Of a finished run or series, on every host."""
    return (devices or Devices()).read_on_leader(lambda: (read_json(path / "metrics.json"), {}))[0]


def repeats(config: Config) -> list[Config]:
    """Each of `config.runs`, with its own seed and so its own split, or with that of another series' run."""

    def repeat(number: int) -> Config:
        split, series = config.split, Path(config.split.reuse or "").expanduser()
        if split.reuse and (series / "run_0").is_dir():
            if not (series / f"run_{number}").is_dir():
                raise UserError(f"split.reuse: {series} has no run_{number}. Lower runs, or name one run.")
            split = dataclasses.replace(split, reuse=str(series / f"run_{number}"))
        return dataclasses.replace(config, runs=1, seed=config.seed + number, split=split)

    return [repeat(number) for number in range(config.runs)]


def run_once(
    config: Config, folder: RunFolder, devices: Devices, monitor: Monitor, kept: Kept | None = None
) -> None:
    """Brings the folder of a single run to a finished state."""
    devices.on_leader(folder.lock)
    try:
        with Progress("working"), devices.in_use():
            config = with_even_batch(config, devices.count)
            config = continued(config, folder.path, devices.on_leader(lambda: folder.kept_values(config)))
            devices.check_batch(config.train.batch_size)
            problem = as_begun(load_problem(config, kept), folder, devices)
            start = Start.of(config, problem, devices)
            if devices.on_leader(lambda: start.begin(folder)):
                _train_and_test(problem, config, folder, devices, monitor)
    finally:
        folder.unlock()


def continued(config: Config, path: Path, kept: dict[str, Any]) -> Config:
    """`config`, with the values that the run began with where a shipped config has changed since."""
    if told := {key: x for key, x in kept.items() if config.runs > 1 or key != "train.devices_per_run"}:
        now = flatten(config)
        log.warning(
            "%s began with other values than this config has now, and keeps its stored ones: %s."
            " For the new values, choose another --workdir.",
            path,
            ", ".join(f"{key}={value} (now {now[key]})" for key, value in told.items()),
        )
    return with_stored(config, kept)


def as_begun(problem: Problem, folder: RunFolder, devices: Devices) -> Problem:
    """A run that began without regard to its data's own split goes on so, or it would test on what it saw."""
    if problem.pooled is None or not devices.on_leader(lambda: folder.began_without(OWN_SPLIT)):
        return problem
    log.warning(
        "%s began without the data's own training, validation and test sets, and keeps the classes and split"
        " that it had. To use those sets, choose another --workdir.",
        folder.path,
    )
    return problem.pooled()


class Start(NamedTuple):
    """What a folder records of a run or a series, and holds a later command to."""

    config: Config
    fingerprints: dict[str, str]
    steps: int
    probes: dict[str, Any]
    devices: list[str]
    test: str

    @classmethod
    def of(cls, config: Config, problem: Problem, devices: Devices) -> "Start":
        probes = training_probes(problem.task, config.train)
        # Each host reads its own copy of the inputs, and would feed the others' network with it.
        own = problem.fingerprints | {name: probe.program for name, probe in probes.items()}
        leaders = devices.on_leader(lambda: own)
        if differing := [key for key in leaders | own if leaders.get(key) != own.get(key)]:
            raise UserError(
                f"This host's {', '.join(differing)} differs from the leader's. Copy the files again."
            )
        steps = total_steps(config.train, len(problem.train.labels))
        return cls(config, problem.fingerprints, steps, probes, devices.describe(), problem.test)

    def check(self, folder: RunFolder) -> tuple[bool, dict[str, Any]]:
        """Whether the folder's run is asked to grow, and the fingerprints of the user's code."""
        return folder.check_inputs(self.fingerprints, self.steps), folder.check_code(self.probes)

    def begin(self, folder: RunFolder) -> bool:
        """Readies the folder, and says whether there is work to do in it."""
        grows, code = self.check(folder)
        if grows:
            folder.keep_results()
        if folder.finished:
            log.info("%s is finished already, and stays as it is.", folder.path)
            return False
        folder.check_maps()
        folder.begin(self.config, self.fingerprints, self.steps, self.devices, code)
        return True


def _train_and_test(
    problem: Problem, config: Config, folder: RunFolder, devices: Devices, monitor: Monitor
) -> None:
    devices.on_leader(lambda: problem.write_split(folder.path))
    tester, path = problem.tester, folder.path
    trained = fit(problem.task, problem.training, problem.validation, config, devices, path, monitor)
    spec, summaries = tester.choose(trained.network, devices, path), {"training": trained.summary}
    save_model(path, spec, trained.network, devices)  # before the maps, which may take hours
    tested = tester.test(spec, trained.network, devices, path)
    if config.train.refit:
        network, summaries["refit"], _ = _refit(problem, trained, config, devices, path / FINAL, monitor)
        spec = tester.refit(spec, devices)
        save_model(path / FINAL, spec, network, devices)
        tested = tester.finish(spec, network, devices, path / FINAL, tested)

    def report() -> None:
        assert tested is not None
        write_json(path / "metrics.json", {"format_version": FORMAT_VERSION, **tested.metrics, **summaries})
        with _reporting, Progress("writing the report"):
            write_report(path, tested.illustrations)
        folder.forget_mapping()

    devices.on_leader(report)


def _refit(
    problem: Problem,
    scored: Trained,
    config: Config,
    devices: Devices,
    final: Path,
    monitor: Monitor,
) -> Trained:
    """Goes on from the scored network with every label, with checkpoints in `final`."""
    train, training_set = config.train, problem.all_labels()
    steps = math.ceil(_REFIT_SHARE * total_steps(train, len(problem.train.labels)))
    warmup = min(train.warmup_steps, steps // 10)
    train = dataclasses.replace(train, steps=steps, schedule="cosine", warmup_steps=warmup)
    log.info("Learning from all labels for %d more steps, in %s.", steps, final)
    devices.on_leader(lambda: clear_debris(final))
    config = dataclasses.replace(config, train=train)
    return fit(problem.task, training_set, None, config, devices, final, monitor, start=scored)
