"""The one training loop."""

import contextlib
import logging
import math
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from flax import nnx

from msrs_jax.config.schema import Config, TrainConfig
from msrs_jax.data.pipeline import training_batches
from msrs_jax.data.samples import Lesson, Samples
from msrs_jax.errors import Stopped, UserError
from msrs_jax.io.atomic import write_text
from msrs_jax.parallel.mesh import Devices, to_host
from msrs_jax.progress import Progress
from msrs_jax.tasks.base import Task
from msrs_jax.training.checkpoints import Checkpoints
from msrs_jax.training.forward import Forward
from msrs_jax.training.interrupts import deferred_signals
from msrs_jax.training.loss import class_weights
from msrs_jax.training.optimiser import Schedule
from msrs_jax.training.run_log import RunLog
from msrs_jax.training.step import Step

log = logging.getLogger(__name__)

_LOG_EVERY = 20  # steps
_PROFILED_STEPS = 5


def total_steps(config: TrainConfig, samples: int) -> int:
    return config.steps or math.ceil(config.epochs * samples / config.batch_size)


class Trained(NamedTuple):
    network: Any  # at its best validation
    summary: dict[str, Any]
    step: Step  # compiled, so that a refit need not compile it again


def fit(
    task: Task[Any],
    lesson: Lesson,
    validation: Samples | None,
    config: Config,
    devices: Devices,
    workdir: Path,
    profile: Path | None = None,
    *,
    start: Trained | None = None,
) -> Trained:
    """Trains, or resumes from `workdir`.

    `start` is a run to refit, with another length and schedule. It is left as it is.
    """
    loop = _Loop(task, lesson, validation, config, devices, workdir, start)
    loop.run(profile)
    network = loop.network
    nnx.update(network, to_host(loop.state.weights) if loop.run_log.best_step is None else loop.best)
    parameters = sum(leaf.size for leaf in jax.tree.leaves(loop.state.params))
    return Trained(
        network, loop.run_log.summary(config.train.batch_size) | {"parameters": parameters}, loop.step
    )


class _Loop:
    def __init__(
        self,
        task: Task[Any],
        lesson: Lesson,
        validation: Samples | None,
        config: Config,
        devices: Devices,
        workdir: Path,
        start: Trained | None,
    ) -> None:
        self.lesson, self.config, self.seed, self.devices = lesson, config.train, config.seed, devices
        self.total = total_steps(config.train, len(lesson.samples.labels))
        self.schedule = Schedule(config.train, self.total)
        self.history_path = workdir / "history.jsonl"
        self.checkpoints = Checkpoints(workdir, devices)

        resuming = self.checkpoints.newest() is not None
        self.validation = validation if validation is not None and len(validation.labels) else None
        if start is not None:
            self.network, self.step = nnx.clone(start.network), start.step
        else:
            self.network = task.build() if resuming else task.initial_network(config.seed)
            weights = class_weights(self.config.class_weights, task.spec.classes, self._frequencies(task))
            self.step = Step(task, self.network, config.train, devices, weights)
        self.forward = Forward(task, self.network, devices, config.train.batch_size)
        tree, self.run_log = (
            {"state": self.step.initial_state(self.network), "best": nnx.state(self.network)},
            RunLog(),
        )
        if restored := self.checkpoints.restore(tree):
            tree, self.run_log = restored[0], RunLog.from_json(restored[1]["record"])
            log.info("Resuming at step %d of %d.", self.run_log.step, self.total)
        self.state, self.best = devices.replicate(tree["state"]), tree["best"]
        devices.on_leader(lambda: write_text(self.history_path, self.run_log.history_lines()))

    def run(self, profile: Path | None) -> None:
        run_log, size = self.run_log, self.config.batch_size
        steps, share = range(run_log.step, self.total), self.devices.share(size)
        source = training_batches(
            self.lesson.samples,
            size,
            share,
            steps,
            seed=self.seed,
            augment=self.config.augment,
            odds=self._odds(),
        )
        with (
            contextlib.closing(source),
            contextlib.closing(self.checkpoints),
            deferred_signals() as signals,
            Progress("training", self.total * size, "samples", run_log.step * size) as progress,
        ):
            batches = self.devices.prefetch(source)
            while run_log.step < self.total:
                began, first = time.perf_counter(), run_log.step
                # The first step compiles, so it stands alone and is neither timed nor traced.
                compiling, tracing = first == steps.start, profile is not None and first == steps.start + 1
                most = 1 if compiling else _PROFILED_STEPS if tracing else _LOG_EVERY - first % _LOG_EVERY
                with jax.profiler.trace(profile) if tracing and profile else contextlib.nullcontext():
                    row, stopping = self._train(batches, most, not compiling, signals, progress)
                if compiling:
                    log.info("First step, with compilation: %.1f s.", time.perf_counter() - began)
                if self._validates_at(run_log.step):
                    row |= self._validate()
                self._log(row)
                run_log.seconds += time.perf_counter() - began
                if stopping or self._saves_at(run_log.step):
                    self._save()
                if stopping:
                    message = (
                        f"Stopped and saved at step {run_log.step} of {self.total}. The same command resumes."
                    )
                    raise Stopped(message, signals[0] if signals else signal.SIGTERM)

    def _odds(self) -> np.ndarray | None:
        """How often each class comes in training, under train.balance."""
        if self.config.balance is None:
            return None
        sizes = self.lesson.class_sizes or np.bincount(self.lesson.samples.labels)
        return np.asarray(sizes, float) ** (1 - self.config.balance)

    def _frequencies(self, task: Task[Any]) -> np.ndarray:
        """How often each class's labels reach the loss."""
        if self.lesson.dense:
            return np.array(self.lesson.class_sizes)
        drawn, odds = np.bincount(self.lesson.samples.labels, minlength=len(task.spec.classes)), self._odds()
        return drawn if odds is None else np.pad(odds, (0, len(drawn) - len(odds))) * (drawn > 0)

    def _train(
        self, batches: Iterator[Any], most: int, timed: bool, signals: list[int], progress: Progress
    ) -> tuple[dict[str, float], bool]:
        """Takes steps until something is due. Returns a history row, and whether the hosts voted to stop."""
        run_log, size = self.run_log, self.config.batch_size
        began, waited, stopping = time.perf_counter(), 0.0, False
        reports: list[Any] = []
        while len(reports) < most and not stopping:
            asked = time.perf_counter()
            batch = next(batches)
            if not reports or reports[-1].is_ready():  # otherwise the running step hid the wait
                waited += time.perf_counter() - asked
            rate = self.schedule(run_log.step, run_log.plateau)
            arguments = self.step.arguments(
                batch, seed=self.seed, step=run_log.step, rate=rate, stop=bool(signals)
            )
            self.state, report = self.step.program(self.state, *arguments)
            reports.append(report)
            run_log.step += 1
            if len(reports) > 1:
                # Reading the step before keeps the devices one step ahead of the host, and no further.
                loss, stopping = self._read(reports[-2], run_log.step - 1)
                progress.advance(size, f"loss {loss:.3f}")
            if self._validates_at(run_log.step) or self._saves_at(run_log.step):
                break
        stopping |= self._read(reports[-1], run_log.step)[1]
        progress.advance(size)
        seconds = time.perf_counter() - began
        if timed:
            run_log.timed_steps += len(reports)
            run_log.step_seconds += seconds
            run_log.waiting_seconds += waited
        row = {
            "step": run_log.step,
            "epoch": run_log.step * size / len(self.lesson.samples.labels),
            "loss": float(np.mean(to_host(reports), 0)[0]),
            "learning_rate": rate,
            "samples_per_second": len(reports) * size / seconds,
        }
        return row, stopping

    def _read(self, report: jax.Array, step: int) -> tuple[float, bool]:
        loss, votes = to_host(report)
        self._require_finite(loss, "The loss", step)
        return float(loss), bool(votes > 0)

    def _validates_at(self, step: int) -> bool:
        if self.validation is None:
            return False
        if every := self.config.validate_every:
            return step == self.total or step % every == 0
        size, samples = self.config.batch_size, len(self.lesson.samples.labels)
        return step == self.total or step * size // samples > (step - 1) * size // samples

    def _saves_at(self, step: int) -> bool:
        return step == self.total or step % self.config.checkpoint_every == 0

    def _validate(self) -> dict[str, float]:
        assert self.validation is not None
        labels, run_log = self.validation.labels, self.run_log
        logits = self.forward(self.state.weights, self.validation).astype(np.float64)
        self._require_finite(logits, "The network's output", run_log.step)
        loss = float(-scipy.special.log_softmax(logits, -1)[np.arange(len(labels)), labels].mean())
        accuracy = float((logits.argmax(-1) == labels).mean())
        if self.config.schedule == "plateau":
            run_log.plateau.observe(loss, self.config)
        if run_log.consider(accuracy, loss):
            self.best = to_host(self.state.weights)
        log.info(
            "Step %d of %d: validation accuracy %.2f%%, loss %.3f.",
            run_log.step,
            self.total,
            100 * accuracy,
            loss,
        )
        return {"val_loss": loss, "val_accuracy": accuracy}

    def _log(self, row: dict[str, float]) -> None:
        self.run_log.history.append(row)
        if self.devices.is_leader:
            with self.history_path.open("a", encoding="utf-8") as history:
                history.write(self.run_log.history_lines(-1))

    def _save(self) -> None:
        began, state = time.perf_counter(), to_host(self.state)
        for leaf in jax.tree.leaves(state):
            self._require_finite(leaf, "A weight", self.run_log.step)
        self.checkpoints.save(
            self.run_log.step, {"state": state, "best": self.best}, {"record": self.run_log.to_json()}
        )
        self.run_log.seconds += time.perf_counter() - began

    def _require_finite(self, values: np.ndarray, what: str, step: int) -> None:
        if np.isfinite(values).all():
            return
        newest = self.checkpoints.newest()
        kept = f"The last good checkpoint, {newest}, is kept." if newest else "No checkpoint had been saved."
        raise UserError(
            f"{what} turned NaN or infinite at step {step}. {kept} Lower train.learning_rate (now"
            f" {self.config.learning_rate:g}) or set train.clip_norm, in a new --workdir."
        )
