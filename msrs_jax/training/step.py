"""One training step, the same on one device or on many hosts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from msrs_jax.config.schema import TrainConfig
from msrs_jax.fast.dropout import give_keys
from msrs_jax.models.layers import Frozen
from msrs_jax.parallel.mesh import AXIS, SPLIT, WHOLE, Devices
from msrs_jax.tasks.base import Inputs, Task
from msrs_jax.training.loss import cross_entropy
from msrs_jax.training.optimiser import optimiser


class TrainState(NamedTuple):
    params: Any
    stats: Any  # batch norm's running statistics, and frozen weights
    optimiser: Any

    @property
    def weights(self) -> Any:
        """All of the network's variables, as `nnx.state` gives them."""
        return nnx.merge_state(self.params, self.stats)


class Step:
    """Each device takes the gradient of its share of the batch, and all apply the mean."""

    def __init__(
        self,
        task: Task[Any],
        network: Any,
        config: TrainConfig,
        devices: Devices,
        class_weights: np.ndarray | None = None,
    ) -> None:
        self._class_weights = class_weights
        self._task, self._config, self._devices = task, config, devices
        self._axis = AXIS if devices.count > 1 else None
        network = nnx.merge(*nnx.split(network))  # the caller's module stays in inference mode
        network.train(axis_name=self._axis)
        self._graph, self._params, self._stats = nnx.split(network, nnx.Param, ...)
        spread = devices.spread(self._update, (WHOLE, SPLIT, WHOLE, WHOLE, SPLIT))
        self.program = jax.jit(spread, donate_argnums=0)
        share = devices.share(devices.count)
        self._votes = [devices.shard(np.full(share.stop - share.start, vote, np.float32)) for vote in (0, 1)]

    def initial_state(self, network: Any = None) -> TrainState:
        """The weights of the step's network, or of one like it, with an optimiser that has seen nothing."""
        params, stats = (self._params, self._stats) if network is None else nnx.state(network, nnx.Param, ...)
        shapes = jax.eval_shape(optimiser(self._config, 0.0).init, params)
        return TrainState(params, stats, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

    def arguments(
        self, batch: Inputs, *, seed: int, step: int, rate: float, stop: bool = False
    ) -> tuple[Any, ...]:
        """What `program` takes after the state. It returns the new state and [loss, stop].

        `stop` is this host's vote to end the run. It travels with the gradients, so that every host learns
        of it at the same step.
        """
        return batch, np.array([seed, step], np.uint32), np.float32(rate), self._votes[stop]

    def _update(
        self, state: TrainState, batch: Inputs, counter: jax.Array, rate: jax.Array, stop: jax.Array
    ) -> tuple[TrainState, jax.Array]:
        size = len(batch["label"])
        positions = jax.lax.axis_index(AXIS) * size + jnp.arange(size)
        key = jax.random.wrap_key_data(counter, impl="threefry2x32")
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, positions)
        (loss, stats), grads = jax.value_and_grad(self._loss, has_aux=True)(
            state.params, state.stats, batch, keys
        )
        report = jnp.stack([loss, stop[0]])
        if self._axis:
            grads, report = jax.lax.pmean((grads, report), self._axis)
        updates, moments = optimiser(self._config, rate).update(grads, state.optimiser, state.params)
        return TrainState(optax.apply_updates(state.params, updates), stats, moments), report

    def _loss(self, params: Any, stats: Any, batch: Inputs, keys: jax.Array) -> tuple[jax.Array, Any]:
        network = nnx.merge(self._graph, params, stats, copy=True)
        give_keys(network, keys)
        inputs = self._task.inputs({k: v for k, v in batch.items() if k != "label"})
        heads = jnp.stack(self._task.heads(network, inputs)).astype(jnp.float32)
        loss = cross_entropy(
            heads, batch["label"], self._config.label_smoothing, self._class_weights, self._axis
        )
        return loss, nnx.state(network, nnx.Any(nnx.BatchStat, Frozen))
