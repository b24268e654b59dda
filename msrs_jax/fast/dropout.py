"""Dropout whose masks depend on each sample's key alone, and so not on the device count or on restarts."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx


class KeyedDropout(nnx.Dropout):
    layer: int  # tells a network's dropout layers apart
    keys: jax.Array | None  # (batch,); without them nothing is dropped

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.deterministic or self.rate == 0 or self.keys is None:
            return x

        def kept(key: jax.Array) -> jax.Array:
            return jax.random.bernoulli(jax.random.fold_in(key, self.layer), 1 - self.rate, x.shape[1:])

        return jnp.where(jax.vmap(kept)(self.keys), x / (1 - self.rate), 0)


def _layers(network: Any) -> list[Any]:
    return [node for _, node in nnx.iter_graph(network) if isinstance(node, nnx.Dropout)]


def key_by_sample(network: Any) -> None:
    """Makes every dropout layer a KeyedDropout. That leaves no random state among the network's variables."""
    for number, layer in enumerate(_layers(network)):
        object.__setattr__(layer, "__class__", KeyedDropout)
        layer.rngs, layer.layer, layer.keys = nnx.data(None), number, nnx.data(None)


def give_keys(network: Any, keys: jax.Array) -> None:
    for layer in _layers(network):
        layer.keys = keys
