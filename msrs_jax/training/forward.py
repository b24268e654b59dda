"""Running a network over samples without training it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

from msrs_jax.parallel.mesh import AXIS, STACKED, WHOLE, Devices, to_host
from msrs_jax.sampling.pipeline import ordered_batches
from msrs_jax.sampling.samples import Batch, Samples
from msrs_jax.sharing import shared
from msrs_jax.tasks.base import Inputs, Task
from msrs_jax.tasks.program_key import program_key


class Forward:
    """Logits for any number of samples, from one compilation spread over the devices."""

    def __init__(self, task: Task[Any], network: nnx.Module, devices: Devices, batch_size: int) -> None:
        graph, weights = nnx.split(network)
        tree = jax.tree.structure(weights)
        self._devices, self._classes = devices, len(task.spec.classes)
        self.batch_size = batch_size + -batch_size % devices.count

        def logits(weights: Any, batch: Inputs) -> jax.Array:
            with task.arithmetic():
                network = nnx.merge(graph, jax.tree.unflatten(tree, jax.tree.leaves(weights)))
                return task.logits(network, task.inputs(batch))

        def of_each(weights: Any, batches: Inputs) -> jax.Array:
            each = jax.lax.map(lambda batch: logits(weights, batch), batches)
            return jax.lax.all_gather(each, AXIS, axis=1, tiled=True)

        # `stacked` takes many batches at once.
        programs = devices.map_over(logits), jax.jit(devices.spread(of_each, (WHOLE, STACKED)))
        self.program, self.stacked = shared("forward", program_key(task, network), lambda: programs)

    def __call__(
        self, weights: Any, samples: Samples, advance: Callable[[int], None] | None = None
    ) -> np.ndarray:
        """(samples, classes) on every host. `weights` is `nnx.state(network)` or its leaves, replicated."""
        count, size, weights = len(samples.labels), self.batch_size, jax.tree.leaves(weights)
        results = [np.zeros((0, self._classes), np.float32)]
        for done, batch in enumerate(ordered_batches(samples, size, self._devices.share(size))):
            results.append(self.program(weights, self._devices.shard(batch)))
            results[-2] = to_host(results[-2])  # one batch behind, so that the devices never wait
            if advance:
                advance(min(size, count - done * size))
        return np.concatenate(to_host(results))[:count]


def inspect(task: Task[Any], network: nnx.Module, batch: Batch) -> tuple[Batch, Batch]:
    """A batch's float32 inputs and attention maps, computed on this host alone."""
    graph, weights = nnx.split(network)

    @jax.jit
    def run(weights: Any, batch: Inputs) -> tuple[Inputs, Inputs]:
        inputs = task.preprocess(batch)
        return inputs, task.attention(nnx.merge(graph, weights), inputs)

    return to_host(shared("inspect", program_key(task, network), lambda: run)(to_host(weights), batch))
