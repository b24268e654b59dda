"""The feedback FCN's logits at every pixel, one interleaved grid at a time."""

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.models.feedback_fcn import FeedbackFcn

_PARITIES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.int32)


def dense_logits(network: FeedbackFcn, images: jax.Array) -> jax.Array:
    """The last classifier of `network.plain(images)`: float32 (batch, rows, cols, classes).

    Taking the grids in turn needs a quarter of the memory, and undilated convolutions are the quicker ones.
    """
    batch, rows, cols, _ = images.shape

    def grid(parity: jax.Array) -> jax.Array:
        x, frame = network.on_grid(images, parity[None])
        for stage in network.stages:
            x, _ = stage(x, frame)
        return network.classifiers[-1](x).astype(jnp.float32)

    if network.dilation == 1:
        return grid(jnp.zeros(2, jnp.int32))
    grids = jax.lax.map(grid, _PARITIES)
    _, _, down, across, classes = grids.shape
    woven = jnp.transpose(grids.reshape(2, 2, batch, down, across, classes), (2, 3, 0, 4, 1, 5))
    return woven.reshape(batch, 2 * down, 2 * across, classes)[:, :rows, :cols]
