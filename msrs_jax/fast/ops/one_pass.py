"""Batch norm's statistics in one pass, for GPUs and TPUs. Their derivative needs only one more."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.ops import pooling, winners
from msrs_jax.fast.ops.windows import Geometry


class Measured(NamedTuple):
    """An array's statistics on one device, and the rest of its norm."""

    mean: jax.Array
    var: jax.Array
    scaled: Callable[[jax.Array, jax.Array], jax.Array]  # (x - centre) * gain, pooled, from those two vectors


def measure(x: jax.Array, pool: Geometry | None, *, rounded: bool = False) -> Measured:
    """The variance is the mean square less the squared mean, which cancel unless the mean is small.

    So they are taken about an estimate of the mean. `rounded` says that x has only bfloat16's digits, or that
    its factors had. They give out before the variance's do, and with no estimate a TPU sums as it convolves.
    """
    wide = used = x.astype(jnp.float32)
    middle = lax.stop_gradient(x)[:, *(n // 2 for n in x.shape[1:-1])]
    shift = 0.0 if rounded or x.dtype == jnp.bfloat16 else middle.mean(0)
    tiled = pool is not None and winners.in_tiles(pool)
    if pool and tiled:
        used = winners.tiles(pool, x).astype(jnp.float32)
    mean, squares = _moments(wide - shift, (used if used.size == x.size else wide) - shift)

    def scaled(centre: jax.Array, gain: jax.Array) -> jax.Array:
        if pool is None:
            return (wide - centre) * gain
        # The pool comes first, and leaves less to do. Where the gain is negative, the least value wins.
        sign = jnp.where(gain < 0, -1.0, 1.0)
        best = winners.tile_maxima(used * sign) if tiled else pooling.max_pool_of_any_rank(pool, wide * sign)
        return (best * sign - centre) * gain

    return Measured(mean + shift, jnp.maximum(squares - jnp.square(mean), 0), scaled)


def _means(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x.mean(range(x.ndim - 1)), (x * x).mean(range(x.ndim - 1))


@jax.custom_jvp
def _moments(x: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The second argument has x's values in the pool's shape, so that one pass adds both gradients."""
    return _means(x)


_moments.defjvp(lambda xs, tangents: (_moments(*xs), jax.jvp(_means, xs[1:], tangents[1:])[1]))
