"""The CPU kernels for sums over square crops of one map (depth, rows, cols, channels). For inference only.

They read the crops where they lie. `corners` (crops, 2) holds each one's top and left.
"""

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats

_WIDEST_VECTOR = 16


def takes(values: jax.Array) -> bool:
    return values.dtype == jnp.float32 and values.shape[-1] % _WIDEST_VECTOR == 0 and native.takes(values)


def project(values: jax.Array, corners: jax.Array, weights: jax.Array, side: int) -> jax.Array:
    """A 1x1 layer of weights (crops, depth, n, channels), giving (crops, depth, n, side, side)."""
    shape = (len(corners), len(values), weights.shape[2])
    weights = jnp.broadcast_to(weights.astype(jnp.float32), (*shape, values.shape[-1]))
    return native.call(
        "crops_project", floats(*shape, side, side), values, corners.astype(jnp.int32), weights
    )


def pool(values: jax.Array, corners: jax.Array, weights: jax.Array, reach: np.ndarray) -> jax.Array:
    """Sums with weights (crops, n, side, side), zero outside `reach`, giving (crops, depth, n, channels)."""
    weights = jnp.broadcast_to(weights.astype(jnp.float32), (len(corners), *reach.shape))
    bounds = [end for part in reach for axis in (1, 0) for end in extent(part.any(axis))]
    result = floats(len(corners), len(values), len(reach), values.shape[-1])
    return native.call("crops_pool", result, values, corners.astype(jnp.int32), weights, spec=bounds)


def mean(values: jax.Array, corners: jax.Array, along: np.ndarray) -> jax.Array:
    """Sums with the weights `along` (side,) down and across, giving (crops, depth, channels)."""
    result = floats(len(corners), len(values), values.shape[-1])
    return native.call("crops_mean", result, values, corners.astype(jnp.int32), jnp.float32(along))


def extent(mask: np.ndarray) -> tuple[int, int]:
    """The start and the stop of a line's true values."""
    return int(mask.argmax()), len(mask) - int(mask[::-1].argmax())
