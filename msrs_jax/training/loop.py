"""The one training loop."""

import contextlib
import functools
import itertools
import logging
import math
import signal
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from flax import nnx

from msrs_jax.config.schema import Config, TrainConfig
from msrs_jax.errors import Stopped, UserError
from msrs_jax.io.atomic import write_text
from msrs_jax.parallel.mesh import Devices, to_host
from msrs_jax.progress import Progress
from msrs_jax.sampling.order import Order
from msrs_jax.sampling.samples import Samples, TrainingSet
from msrs_jax.sharing import shared
from msrs_jax.tasks.base import Task
from msrs_jax.tasks.program_key import program_key
from msrs_jax.training.checkpoints import Checkpoints
from msrs_jax.training.curves import Curves
from msrs_jax.training.dispatch import Dispatcher, StepResults
from msrs_jax.training.feeds import HostFeed, choose_feed, room_for_data
from msrs_jax.training.forward import Forward
from msrs_jax.training.interrupts import deferred_signals
from msrs_jax.training.loss import class_weights
from msrs_jax.training.optimiser import Schedule
from msrs_jax.training.run_log import RunLog
from msrs_jax.training.saving import Background
from msrs_jax.training.step import HostRequests, Step
from msrs_jax.training.validation import Validator

log = logging.getLogger(__name__)

_LOG_EVERY = 20  # steps
_DISPATCHES = 8  # about as many run without a pause, where each has several steps
_PROFILED_STEPS = 5


def total_steps(config: TrainConfig, samples: int) -> int:
    return config.steps or math.ceil(config.epochs * samples / config.batch_size)


class Trained(NamedTuple):
    network: nnx.Module  # at its best validation
    summary: dict[str, Any]
    step: Step  # compiled, so that a refit need not compile it again


class Monitor(NamedTuple):
    """What looks on, and changes no result."""

    profile: Path | None = None  # for a trace of a few steps, in the first run's training
    callback: Callable[[dict[str, Any]], object] | None = None  # of each row of the history
    first_seed: int = 0  # of the runs


def fit(
    task: Task[Any],
    training_set: TrainingSet,
    validation: Samples | None,
    config: Config,
    devices: Devices,
    workdir: Path,
    monitor: Monitor | None = None,
    *,
    start: Trained | None = None,
) -> Trained:
    """Trains, or resumes from `workdir`.

    `start` is a run to refit, with another length and schedule. It is left as it is.
    """
    loop = Loop(task, training_set, validation, config, devices, workdir, start)
    profile, callback, first_seed = monitor or Monitor()
    place = {"run": config.seed - first_seed, "phase": "training" if start is None else "refit"}
    with contextlib.ExitStack() as stack:
        if callback:
            loop.listeners.append(lambda rows: [callback(row | place) for row in rows])
        if config.train.tensorboard and devices.is_leader:
            curves = stack.enter_context(contextlib.closing(Curves(workdir / "tensorboard")))
            curves.add(loop.run_log.history)
            loop.listeners.append(curves.add)
        loop.run(profile if start is None and config.seed == first_seed else None)
    network, tree = loop.network, jax.tree.structure(nnx.state(loop.network))
    chosen = loop.weights(loop.state) if loop.run_log.best_step is None else loop.best
    nnx.update(network, jax.tree.unflatten(tree, to_host(chosen)))
    parameters = sum(leaf.size for leaf in jax.tree.leaves(nnx.state(network, nnx.Param)))
    return Trained(
        network, loop.run_log.summary(config.train.batch_size) | {"parameters": parameters}, loop.step
    )


@jax.jit
def _copied(arrays: list[jax.Array]) -> list[jax.Array]:
    """On the devices, where the next step would overwrite them."""
    return [jnp.copy(x) for x in arrays]


class Loop:
    """It holds the state and the best weights as flat lists, since walking their trees takes milliseconds."""

    def __init__(
        self,
        task: Task[Any],
        training_set: TrainingSet,
        validation: Samples | None,
        config: Config,
        devices: Devices,
        workdir: Path,
        start: Trained | None,
    ) -> None:
        self.training_set, self.config, self.seed, self.devices = (
            training_set,
            config.train,
            config.seed,
            devices,
        )
        self.total = total_steps(config.train, len(training_set.samples.labels))
        self.schedule = Schedule(config.train, self.total)
        self.history_path = workdir / "history.jsonl"
        self.checkpoints, self.background = Checkpoints(workdir, devices), Background()
        self.saved_at = time.monotonic()
        self.listeners: list[Callable[[list[dict[str, float]]], object]] = []  # to new rows of the history

        resuming = devices.on_leader(lambda: self.checkpoints.newest() is not None)
        if start is not None:
            self.network, self.step = nnx.clone(start.network), start.step
        else:
            self.network = task.build() if resuming else task.initial_network(config.seed)
            weights = class_weights(self.config.class_weights, task.spec.classes, self._frequencies(task))
            key = program_key(task, self.network), None if weights is None else weights.tolist()
            self.step = shared("step", key, lambda: Step(task, self.network, config.train, devices, weights))
        tree = {"state": self.step.initial_state(self.network), "best": nnx.state(self.network)}
        self.run_log, self.tree = RunLog(), jax.tree.structure(tree)
        if restored := self.checkpoints.restore(tree):
            tree, self.run_log = restored[0], RunLog.from_json(restored[1]["record"])
            log.info("Resuming at step %d of %d.", self.run_log.step, self.total)
        self.state, self.best = (
            devices.replicate(jax.tree.leaves(tree["state"])),
            jax.tree.leaves(tree["best"]),
        )
        self._weights = jax.tree.leaves(jax.tree.unflatten(self.step.tree, range(len(self.state))).weights)
        devices.on_leader(lambda: write_text(self.history_path, self.run_log.history_lines()))
        if self.run_log.step >= self.total:
            return
        order = Order(
            training_set.samples.labels, config.train.batch_size, config.seed, self._sampling_weights()
        )
        self.feed = choose_feed(training_set.samples, order, config.train, devices, self.total)
        if self.feed.note:
            log.info(self.feed.note)
        self.validator = None
        if validation is not None and len(validation.labels):
            forward = Forward(task, self.network, devices, config.train.batch_size)
            room = 0 if isinstance(self.feed, HostFeed) else room_for_data(devices) // 2
            self.validator = Validator(forward, validation, devices, room)

    def weights(self, state: list[jax.Array]) -> list[jax.Array]:
        return [state[i] for i in self._weights]

    def run(self, profile: Path | None) -> None:
        run_log, size = self.run_log, self.config.batch_size
        if not (steps := range(run_log.step, self.total)):
            return
        with (
            contextlib.closing(self.feed.chunks(steps)) as chunks,
            deferred_signals() as signals,
            contextlib.closing(self.background),
            Progress("training", self.total * size, "samples", run_log.step * size) as progress,
        ):
            dispatcher = Dispatcher(self.step, self.state, chunks, steps.start, self.seed)
            while run_log.step < self.total:
                began, first = time.perf_counter(), run_log.step
                # The first step compiles, so it stands alone and is neither timed nor traced.
                compiling, tracing = first == steps.start, profile is not None and first == steps.start + 1
                unbroken = _next_multiple(first + _DISPATCHES * (dispatcher.most - 1), _LOG_EVERY)
                end = first + 1 if compiling else first + _PROFILED_STEPS if tracing else unbroken
                validation, save = self._next_validation(first), self._next_save(first)
                with jax.profiler.trace(profile) if tracing and profile else contextlib.nullcontext():
                    results = dispatcher.run(
                        range(first, min(end, validation, save)),
                        lambda step: self.schedule(step, run_log.plateau),
                        lambda: HostRequests(bool(signals) or self.background.failed, self._overdue()),
                        lambda done, loss: progress.advance(done * size, f"loss {loss:.3f}"),
                    )
                self.state = dispatcher.state
                rows = self._record(results, timed=not compiling)
                if compiling:
                    log.info("First step, with compilation: %.1f s.", time.perf_counter() - began)
                if run_log.step == validation:
                    rows[-1] |= self._validate()
                self._log(rows)
                run_log.seconds += time.perf_counter() - began
                last = results.stop or run_log.step == self.total
                if last or results.save or run_log.step == save:
                    self._save(last)
                if results.stop:
                    message = (
                        f"Stopped and saved at step {run_log.step} of {self.total}. The same command resumes."
                    )
                    raise Stopped(message, signals[0] if signals else signal.SIGTERM)

    def _sampling_weights(self) -> np.ndarray | None:
        """How often each class comes in training, under train.balance."""
        if self.config.balance is None:
            return None
        sizes = self.training_set.class_sizes or np.bincount(self.training_set.samples.labels)
        return np.asarray(sizes, float) ** (1 - self.config.balance)

    def _frequencies(self, task: Task[Any]) -> np.ndarray:
        """How often each class's labels reach the loss."""
        if self.training_set.dense_counts is not None:
            return np.array(self.training_set.dense_counts)
        drawn, shares = (
            np.bincount(self.training_set.samples.labels, minlength=len(task.spec.classes)),
            self._sampling_weights(),
        )
        return drawn if shares is None else np.pad(shares, (0, len(drawn) - len(shares))) * (drawn > 0)

    def _next_validation(self, step: int) -> int:
        if self.validator is None:
            return self.total + 1
        if every := self.config.validate_every:
            return min(_next_multiple(step, every), self.total)
        size, samples = self.config.batch_size, len(self.training_set.samples.labels)
        return min(-(-_next_multiple(step * size, samples) // size), self.total)

    def _next_save(self, step: int) -> int:
        return min(_next_multiple(step, self.config.checkpoint_every), self.total)

    def _overdue(self) -> bool:
        seconds = self.config.checkpoint_seconds
        waited = seconds is not None and time.monotonic() - self.saved_at >= seconds
        return waited and self.devices.is_leader and not self.background.busy

    def _record(self, results: StepResults, timed: bool) -> list[dict[str, float]]:
        """Counts finished steps, and gives their history rows."""
        run_log, size, first = self.run_log, self.config.batch_size, self.run_log.step
        for bad in np.flatnonzero(~np.isfinite(results.losses))[:1]:
            self._give_up("The loss", first + bad + 1)
        run_log.step += len(results.losses)
        if timed:
            run_log.timed_steps += len(results.losses)
            run_log.step_seconds += results.seconds
            run_log.waiting_seconds += results.waited
        ends = [*range(_next_multiple(first, _LOG_EVERY), run_log.step, _LOG_EVERY), run_log.step]
        return [
            {
                "step": end,
                "epoch": end * size / len(self.training_set.samples.labels),
                "loss": statistics.fmean(results.losses[start - first : end - first]),
                "learning_rate": self.schedule(end - 1, run_log.plateau),
                "samples_per_second": len(results.losses) * size / results.seconds,
            }
            for start, end in itertools.pairwise([first, *ends])
        ]

    def _validate(self) -> dict[str, float]:
        assert self.validator is not None
        labels, run_log = self.validator.labels, self.run_log
        logits = self.validator.logits(self.weights(self.state)).astype(np.float64)
        if not np.isfinite(logits).all():
            self._give_up("The network's output", run_log.step)
        loss = float(-scipy.special.log_softmax(logits, -1)[np.arange(len(labels)), labels].mean())
        accuracy = float((logits.argmax(-1) == labels).mean())
        if self.config.schedule == "plateau":
            run_log.plateau.observe(loss, self.config)
        if self.config.keep == "best" and run_log.consider(accuracy, loss):
            self.best = self._copy(self.weights(self.state))
        log.info(
            "Step %d of %d: validation accuracy %.2f%%, loss %.3f.",
            run_log.step,
            self.total,
            100 * accuracy,
            loss,
        )
        return {"val_loss": loss, "val_accuracy": accuracy}

    def _log(self, rows: list[dict[str, float]]) -> None:
        self.run_log.history += rows
        if self.devices.is_leader:
            with self.history_path.open("a", encoding="utf-8") as history:
                history.write(self.run_log.history_lines(-len(rows)))
        for listener in self.listeners:
            listener(rows)

    def _copy(self, arrays: list[jax.Array]) -> list[Any]:
        return to_host(arrays) if isinstance(self.feed, HostFeed) else _copied(arrays)

    def _save(self, last: bool) -> None:
        """Starts a save, and waits for it if it is the `last`.

        Where the devices feed themselves, one that falls due while another is being written is left out.
        """
        began, state, best = time.perf_counter(), self._copy(self.state), self.best
        if self.devices.is_leader and (last or isinstance(self.feed, HostFeed) or not self.background.busy):
            self.background.start(functools.partial(self._write, [*best, *state], self.run_log.copy()))
            self.saved_at = time.monotonic()
        if last:
            self.devices.on_leader(self.background.finish)
        self.run_log.seconds += time.perf_counter() - began

    def _write(self, leaves: list[Any], run_log: RunLog) -> None:
        arrays = to_host(leaves, copy=False)
        if not all(np.isfinite(array).all() for array in arrays):
            raise self._diverged("A weight", run_log.step)
        self.checkpoints.save(
            run_log.step, jax.tree.unflatten(self.tree, arrays), {"record": run_log.to_json()}
        )

    def _give_up(self, what: str, step: int) -> None:
        def explain() -> None:
            self.background.finish()
            raise self._diverged(what, step)

        self.devices.on_leader(explain)

    def _diverged(self, what: str, step: int) -> UserError:
        newest = self.checkpoints.newest()
        kept = f"The last good checkpoint, {newest}, is kept." if newest else "No checkpoint had been saved."
        return UserError(
            f"{what} turned NaN or infinite at step {step}. {kept} Lower train.learning_rate (now"
            f" {self.config.learning_rate:g}) or set train.clip_norm, in a new --workdir."
        )


def _next_multiple(number: int, of: int) -> int:
    return number + of - number % of
