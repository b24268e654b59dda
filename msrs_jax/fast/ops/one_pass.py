"""Batch norm's statistics in one pass, for GPUs and TPUs. Their derivative needs only one more."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.ops import pooling, winners
from msrs_jax.fast.ops.windows import Geometry

Affine = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]  # of centre, gain and offset


class Measured(NamedTuple):
    """An array's statistics on one device, and a function for (x - centre) * gain + offset, pooled."""

    mean: jax.Array
    var: jax.Array
    affine: Affine


def measure(x: jax.Array, pool: Geometry | None, *, rounded: bool = False) -> Measured:
    """The variance is the mean square less the squared mean, which cancel unless the mean is small.

    So they are taken about an estimate of the mean. `rounded` says that x has only bfloat16's digits, or that
    its factors had. They give out before the variance's do, and with no estimate a TPU sums as it convolves.
    """
    shift = 0.0 if rounded or x.dtype == jnp.bfloat16 else rough_mean(x)
    tiled = winners.tiles(pool, x) if pool and winners.in_tiles(pool) else None
    whole = (x if tiled is None or tiled.size < x.size else tiled).astype(jnp.float32)
    mean, squares = _moments(x.astype(jnp.float32) - shift, whole - shift)

    def winning(sign: jax.Array) -> jax.Array:
        if tiled is not None:
            return winners.of_tiles(tiled, sign)
        return pooling.max_pool_of_any_rank(pool, x * sign) * sign if pool else whole

    return Measured(mean + shift, jnp.maximum(squares - jnp.square(mean), 0), affine_of(winning, x.dtype))


def rough_mean(x: jax.Array) -> jax.Array:
    """From the middle of each sample."""
    return lax.stop_gradient(x)[:, *(n // 2 for n in x.shape[1:-1])].astype(jnp.float32).mean(0)


def affine_of(winning: Callable[[jax.Array], jax.Array], dtype: Any) -> Affine:
    """The pool comes first, and leaves less to do. `winning` takes the signs of the gains, and does it."""

    def affine(centre: jax.Array, gain: jax.Array, offset: jax.Array) -> jax.Array:
        x, fixed = winning(jnp.where(gain < 0, -1, 1).astype(dtype)), lax.stop_gradient(centre)
        return (x - fixed) * gain + (offset + (fixed - centre) * gain)  # two sums give all three gradients

    return affine


def _means(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x.mean(range(x.ndim - 1)), (x * x).mean(range(x.ndim - 1))


@jax.custom_jvp
def _moments(x: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The second argument has x's values in the pool's shape, so that one pass adds both gradients."""
    return _means(x)


_moments.defjvp(lambda xs, tangents: (_moments(*xs), jax.jvp(_means, xs[1:], tangents[1:])[1]))
