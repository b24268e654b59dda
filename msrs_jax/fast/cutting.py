"""Cutting a batch of patches out of an image on a device."""

import jax
import jax.numpy as jnp
from jax import lax

_LANES = 128


def patches(image: jax.Array, corners: jax.Array, side: int, channels: int) -> jax.Array:
    """(n, side, side x channels) from (rows, cols x channels). `corners` (n, 2) keep each patch inside."""
    length = side * channels
    if jax.default_backend() != "tpu" or image.size + length + 2 * _LANES >= 1 << 31:

        def one(corner: jax.Array) -> jax.Array:
            start = corner[0], corner[1] * channels
            return lax.dynamic_slice(image, start, (side, length), allow_negative_indices=False)

        return jax.vmap(one)(corners)

    # A TPU would cut those in a loop. It gathers whole lines of lanes at once, so each row of a patch is
    # taken from the lines that hold it, and then shifted into place by the bits of its offset.
    lines = jnp.pad(image.ravel(), (0, -image.size % _LANES)).reshape(-1, _LANES)
    starts = (corners[:, :1] + jnp.arange(side)) * image.shape[1] + corners[:, 1:] * channels
    wanted = starts[..., None] // _LANES + jnp.arange((length - 2) // _LANES + 2)
    x = jnp.take(lines, wanted, 0, mode="clip").reshape(len(corners), side, -1)
    for shift in (64, 32, 16, 8, 4, 2, 1):
        kept = length + shift - 1
        x = jnp.where(starts[..., None] & shift, x[..., shift : shift + kept], x[..., :kept])
    return x
