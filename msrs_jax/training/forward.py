"""Running a network over samples without training it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

from msrs_jax.data.pipeline import ordered_batches
from msrs_jax.data.samples import Batch, Samples
from msrs_jax.parallel.mesh import Devices, to_host
from msrs_jax.tasks.base import Inputs, Task


class Forward:
    """Logits for any number of samples, from one compilation spread over the devices."""

    def __init__(self, task: Task[Any], network: Any, devices: Devices, batch_size: int) -> None:
        graph = nnx.graphdef(network)
        self._devices, self._classes = devices, len(task.spec.classes)
        self._batch_size = batch_size + -batch_size % devices.count
        self.program = devices.map_over(
            lambda weights, batch: task.logits(nnx.merge(graph, weights), task.inputs(batch))
        )

    def __call__(
        self, weights: Any, samples: Samples, advance: Callable[[int], None] | None = None
    ) -> np.ndarray:
        """(samples, classes) on every host. `weights` is `devices.replicate(nnx.state(network))`."""
        count, size = len(samples.labels), self._batch_size
        results = [np.zeros((0, self._classes), np.float32)]
        for done, batch in enumerate(ordered_batches(samples, size, self._devices.share(size))):
            results.append(self.program(weights, self._devices.shard(batch)))
            results[-2] = to_host(results[-2])  # one batch behind, so that the devices never wait
            if advance:
                advance(min(size, count - done * size))
        return np.concatenate(to_host(results))[:count]


def inspect(task: Task[Any], network: Any, batch: Batch) -> tuple[Batch, Batch]:
    """A batch's float32 inputs and attention maps, computed on this host alone."""
    graph, weights = nnx.split(network)

    @jax.jit
    def run(weights: Any, batch: Inputs) -> tuple[Inputs, Inputs]:
        inputs = task.preprocess(batch)
        return inputs, task.attention(nnx.merge(graph, weights), inputs)

    return to_host(run(to_host(weights), batch))
