"""Handing steps to the devices: as many at once as take a moment, and one dispatch ahead of the host."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from msrs_jax.parallel.mesh import to_host
from msrs_jax.training.step import Step, Wishes

_DISPATCH_SECONDS = 0.5  # a stop signal waits for up to three dispatches


@dataclass
class Stretch:
    """Steps that ran without a pause."""

    losses: list[float] = field(default_factory=list)
    seconds: float = 0.0
    waited: float = 0.0  # for a batch, with the devices idle
    stop: bool = False  # some host wishes to
    save: bool = False


class Dispatcher:
    """Every host must make the same dispatches, so it acts only on wishes that came back from the devices."""

    def __init__(
        self, step: Step, state: list[jax.Array], chunks: Iterator[Any], first: int, seed: int
    ) -> None:
        """`chunks` start at the step `first`. `state` is flat, so that no dispatch walks its tree."""
        self.state, self._step, self._chunks, self._seed = state, step, chunks, seed
        self._chunk: Any = None
        self._held = range(first, first)  # the chunk's steps
        self.most = 1  # steps in a dispatch
        self._timed_steps, self._timed_seconds = -1, 0.0  # without the first step, which compiles

    def run(
        self,
        steps: range,
        rate: Callable[[int], float],
        wishes: Callable[[], Wishes],
        advance: Callable[[int, float], None],
    ) -> Stretch:
        """Takes `steps`, or fewer if a host wishes to stop or save or a loss is not finite.

        `advance` is told of finished steps, and the last one's loss.
        """
        stretch, began, at = Stretch(), time.perf_counter(), steps.start
        running: list[tuple[Any, slice]] = []  # each dispatch's report, and its steps in that
        finite = True

        def read() -> bool:
            report, part = running.pop(0)
            losses, agreed = Step.read(to_host(report))
            stretch.losses += losses[part].tolist()
            stretch.stop, stretch.save = stretch.stop or agreed.stop, stretch.save or agreed.save
            stretch.seconds, self.most = time.perf_counter() - began, agreed.most
            advance(part.stop - part.start, stretch.losses[-1])
            return bool(np.isfinite(losses).all())

        while at < steps.stop and finite and not (stretch.stop or stretch.save):
            if at == self._held.stop:
                asked = time.perf_counter()
                self._chunk = next(self._chunks)
                self._held = range(at, at + len(self._chunk["label"]))
                if not running or running[-1][0].is_ready():  # otherwise the running steps hid the wait
                    stretch.waited += time.perf_counter() - asked
            taken = range(at, min(steps.stop, self._held.stop, at + self.most))
            own = wishes()._replace(most=self._affordable(stretch))
            arguments = self._step.chunk_arguments(
                self._chunk, self._seed, self._held, taken, [rate(step) for step in taken], own
            )
            self.state, report = self._step.program(self.state, *arguments)
            running.append((report, slice(at - self._held.start, taken.stop - self._held.start)))
            at = taken.stop
            if len(running) > 1:
                finite = read()
        read()
        self._timed_seconds += stretch.seconds * (self._timed_steps >= 0)
        self._timed_steps += len(stretch.losses)
        return stretch

    def _step_seconds(self, stretch: Stretch) -> float:
        steps = self._timed_steps + len(stretch.losses)
        return (self._timed_seconds + stretch.seconds) / steps if steps > 0 else math.inf

    def _affordable(self, stretch: Stretch) -> int:
        """The steps that fit a dispatch's time, as a power of two so that the wishes seldom change."""
        fitting = int(_DISPATCH_SECONDS / self._step_seconds(stretch))
        return min(1 << max(fitting.bit_length() - 1, 0), len(self._held))
