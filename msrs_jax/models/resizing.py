"""Bilinear resizing as two matrix products, whose gradients need no scatter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def resize_matrix(source: int, target: int, *, align_corners: bool = True) -> np.ndarray:
    """The (target, source) weights of linear interpolation along one axis."""
    index = np.arange(target)
    if align_corners:
        position = index * (source - 1) / max(target - 1, 1)
    else:
        position = np.clip((index + 0.5) * source / target - 0.5, 0, source - 1)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(source)), 0).astype(np.float32)


def resize(x: jax.Array, size: tuple[int, int], *, align_corners: bool = True) -> jax.Array:
    """Resizes x (batch, rows, cols, ...) to `size`, without antialiasing."""
    for axis, target in enumerate(size, start=1):
        if x.shape[axis] != target:
            weights = jnp.asarray(resize_matrix(x.shape[axis], target, align_corners=align_corners), x.dtype)
            product = "ts,bs...->bt..." if axis == 1 else "ts,brs...->brt..."
            x = jnp.einsum(product, weights, x, precision=lax.Precision.HIGHEST)
    return x
