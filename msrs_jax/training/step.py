"""The training step, the same on one device or on many hosts."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from msrs_jax.config.code import code_of
from msrs_jax.config.own import OwnNetwork
from msrs_jax.config.schema import TrainConfig
from msrs_jax.fast.compiler import step_options
from msrs_jax.fast.dropout import give_keys
from msrs_jax.parallel.mesh import AXIS, SPLIT, STACKED, WHOLE, Devices
from msrs_jax.tasks.base import Inputs, Task
from msrs_jax.training.loss import batch_loss
from msrs_jax.training.optimiser import optimiser


class TrainState(NamedTuple):
    params: Any
    stats: Any  # every other variable, such as batch norm's running statistics and frozen weights
    optimiser: Any

    @property
    def weights(self) -> Any:
        """All of the network's variables, as `nnx.state` gives them."""
        return nnx.merge_state(self.params, self.stats)


class HostRequests(NamedTuple):
    """A host's own. They travel with the steps, so that every host learns of them at the same one."""

    stop: bool = False
    save: bool = False
    most: int = 1  # steps in a dispatch


class Step:
    """Each device takes the gradient of its share of the batch, and all apply the mean.

    `program(state, *arguments)` takes some of a chunk's steps. It returns the new state, and a report for
    `read`. The state is a TrainState, or the list of its leaves.
    """

    def __init__(
        self,
        task: Task[Any],
        network: nnx.Module,
        config: TrainConfig,
        devices: Devices,
        class_weights: np.ndarray | None = None,
    ) -> None:
        self._class_weights = class_weights
        self._task, self._config, self._devices = task, config, devices
        self._axis = AXIS if devices.count > 1 else None
        network = nnx.merge(*nnx.split(network))  # the caller's module stays in inference mode
        network.train()
        network.set_attributes(_is_batch_norm, axis_name=self._axis, raise_if_not_found=False)
        self._graph, self._params, self._stats = nnx.split(network, nnx.Param, ...)
        self._start = optimiser(config, config.learning_rate).init
        self._moments = jax.eval_shape(self._start, self._params)
        self.tree = jax.tree.structure(TrainState(self._params, self._stats, self._moments))
        spread = devices.spread(self._steps, (WHOLE, STACKED, WHOLE, WHOLE, SPLIT))
        self.program = jax.jit(spread, donate_argnums=0, compiler_options=step_options(network))
        self._sent = functools.cache(self._send)

    def initial_state(self, network: nnx.Module | None = None) -> TrainState:
        """The weights of the step's network, or of one like it, with an optimiser that has seen nothing."""
        params, stats = (self._params, self._stats) if network is None else nnx.state(network, nnx.Param, ...)
        if code_of(self._config.optimizer):
            return TrainState(params, stats, jax.jit(self._start)(params))
        # Ours start from zeros, which need no compilation.
        return TrainState(params, stats, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._moments))

    def chunk_arguments(
        self, chunk: Any, seed: int, held: range, taken: range, rates: Sequence[float], requests: HostRequests
    ) -> tuple[Any, ...]:
        """For the steps `taken`, with their `rates`, of those whose batches are `held` in `chunk`."""
        start, stop, padded = (
            taken.start - held.start,
            taken.stop - held.start,
            np.zeros(len(held), np.float32),
        )
        padded[start:stop] = rates
        return chunk, np.array([seed, held.start, start, stop], np.uint32), padded, self._sent(requests)

    def arguments(self, batch: Inputs, *, seed: int, step: int, rate: float) -> tuple[Any, ...]:
        """For one step on one batch."""
        steps, chunk = range(step, step + 1), {name: x[None] for name, x in batch.items()}
        return self.chunk_arguments(chunk, seed, steps, steps, [rate], HostRequests())

    def _send(self, requests: HostRequests) -> jax.Array:
        share, own = self._devices.share(self._devices.count), (requests.stop, requests.save, -requests.most)
        return self._devices.shard(np.tile(np.array(own, np.float32), (share.stop - share.start, 1)))

    @staticmethod
    def read(report: np.ndarray) -> tuple[np.ndarray, HostRequests]:
        """The loss of each of the chunk's steps, 0 if it was not taken, and the most pressing requests."""
        stop, save, most = report[-3:].tolist()
        return report[:-3], HostRequests(stop > 0, save > 0, -round(most))

    def _steps(
        self, given: Any, chunk: Inputs, counters: jax.Array, rates: jax.Array, requests: jax.Array
    ) -> tuple[Any, jax.Array]:
        def take(i: Any, carried: tuple[TrainState, jax.Array]) -> tuple[TrainState, jax.Array]:
            counter = jnp.stack([counters[0], counters[1] + jnp.uint32(i)])
            with self._task.arithmetic():
                state, loss = self._update(carried[0], {k: x[i] for k, x in chunk.items()}, counter, rates[i])
            return state, carried[1].at[i].set(loss)

        start = jax.tree.unflatten(self.tree, jax.tree.leaves(given)), jnp.zeros(len(rates))
        if len(rates) == 1:
            state, losses = take(0, start)
        else:
            first, stop = counters[2:].astype(jnp.int32)
            state, losses = jax.lax.fori_loop(first, stop, take, start)
        report = jnp.concatenate([losses, requests[0]])
        if self._axis:
            # With the losses, this exchange must follow the loop's. Out of order, a CPU waits for ever.
            report = jnp.concatenate([losses, jax.lax.pmax(report, self._axis)[len(losses) :]])
        return jax.tree.unflatten(jax.tree.structure(given), jax.tree.leaves(state)), report

    def _update(
        self, state: TrainState, batch: Inputs, counter: jax.Array, rate: jax.Array
    ) -> tuple[TrainState, jax.Array]:
        key = jax.random.wrap_key_data(counter, impl="threefry2x32")
        (loss, stats), grads = jax.value_and_grad(self._loss, has_aux=True)(
            state.params, state.stats, batch, key
        )
        if self._axis:
            grads, loss = jax.lax.pmean((grads, loss), self._axis)
        rule = optimiser(self._config, rate)
        updates, moments = rule.update(grads, state.optimiser, state.params, value=loss)
        return TrainState(optax.apply_updates(state.params, updates), stats, moments), loss

    def _loss(self, params: Any, stats: Any, batch: Inputs, key: jax.Array) -> tuple[jax.Array, Any]:
        network = nnx.merge(self._graph, params, stats, copy=True)
        give_keys(network, key, self._axis)
        inputs = self._task.inputs({k: v for k, v in batch.items() if k != "label"})
        outputs = jnp.stack(self._task.outputs(network, inputs)).astype(jnp.float32)
        loss = batch_loss(outputs, batch["label"], self._config, self._class_weights, self._axis)
        return loss, self._carried(stats, network)

    def _carried(self, before: Any, network: nnx.Module) -> Any:
        """The variables of `before` as `network` has them now. Each step seeds the random streams anew."""
        now = dict(nnx.to_flat_state(nnx.state(network)))
        # Nothing says that a user's layer keeps its variables the same on all devices.
        axis = self._axis if isinstance(self._task.options, OwnNetwork) else None

        def settled(old: jax.Array, new: jax.Array) -> jax.Array:
            if axis and new is not old:
                new = (jax.lax.pmean if jnp.issubdtype(old.dtype, jnp.floating) else jax.lax.pmax)(new, axis)
            return jnp.asarray(new, old.dtype)

        return nnx.map_state(
            lambda path, old: old if isinstance(old, nnx.RngState) else jax.tree.map(settled, old, now[path]),
            before,
        )


def _is_batch_norm(_: Any, module: nnx.Module) -> bool:
    """Flax's other norms have an `axis_name` too, with which they would mix different samples."""
    return hasattr(module, "use_running_average")
