"""Grad-CAM (Selvaraju et al. 2017): which parts of a chip speak for a class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from msrs_jax.parallel.mesh import to_host
from msrs_jax.sharing import shared


def gradcam(
    network: Any, images: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Maps (batch, rows, cols) from 0 to 1 at the last stage's size, and the network's attention maps.

    `images` is normalised, (batch, size, size, bands), and `classes` (batch,) says what to explain in each.
    It runs on this host alone.
    """
    graph, weights = nnx.split(network)

    @jax.jit
    def run(weights: Any, images: jax.Array, classes: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        network = nnx.merge(graph, weights)

        def scores(features: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
            logits, maps = network.head(features)
            captioned = {network.captions[name]: values for name, values in maps.items()}
            return jnp.take_along_axis(logits, classes[:, None], 1).sum(), captioned

        features = network.features(images)
        gradient, attention = jax.grad(scores, has_aux=True)(features)
        maps = jax.nn.relu((features * gradient.mean((1, 2), keepdims=True)).sum(-1))
        return maps / jnp.maximum(maps.max((1, 2), keepdims=True), 1e-30), attention

    return to_host(shared("Grad-CAM", None, lambda: run)(to_host(weights), images, classes.astype(np.int32)))
