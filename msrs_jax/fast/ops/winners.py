"""Max pooling for GPUs and TPUs, as a choice among a window's values, which XLA fuses with other work.

XLA's own gradient, `select-and-scatter`, fuses with nothing. A tie goes to the first in row-major order.
Each pool takes a `sign` for each channel, and where that is -1 the least value wins.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.ops.windows import Geometry

_MOST_TAPS = 9  # in one choice, since each is an operation to compile

Pair = tuple[jax.Array, jax.Array]
Sign = jax.Array | int


def in_tiles(geometry: Geometry) -> bool:
    """Whether the windows are small, and lie side by side."""
    unpadded = not any(map(any, geometry.padding))
    return unpadded and geometry.window == geometry.strides and math.prod(geometry.window) <= _MOST_TAPS


def suits(geometry: Geometry, platform: str | None) -> bool:
    """A TPU does not fuse the padded slices that overlapping windows need."""
    return in_tiles(geometry) or (platform == "gpu" and max(geometry.window) <= _MOST_TAPS)


def max_pool(geometry: Geometry, x: jax.Array) -> jax.Array:
    """Of x (batch, *space, channels)."""
    if in_tiles(geometry):
        return of_tiles(tiles(geometry, x), 1)
    axes = range(len(geometry.window))
    # A large window goes an axis at a time, from the last, which keeps the order of ties.
    for some in [axes] if math.prod(geometry.window) <= _MOST_TAPS else [[axis] for axis in axes[::-1]]:
        parts = [
            part if axis in some else (1, 1, 1, (0, 0))
            for axis, part in enumerate(zip(*geometry, strict=True))
        ]
        x = _slide(Geometry(*zip(*parts, strict=True)), x)
    return x


def tiles(geometry: Geometry, x: jax.Array) -> jax.Array:
    """(batch, rows, row in a window, cols, col in a window, ..., channels), of the whole windows."""
    sizes = list(zip(geometry.output(x.shape[1:-1]), geometry.window, strict=True))
    x = x[:, *(slice(n * k) for n, k in sizes)]
    # Without the barrier, XLA moves the reshape across the gradient's broadcasts, and then writes those out.
    return lax.optimization_barrier(x.reshape(len(x), *np.ravel(sizes), x.shape[-1]))


def _choose(parts: Sequence[jax.Array], sign: Sign = 1) -> Pair:
    """The winners and their indices. The indices come first, so that a TPU makes both in one pass."""
    top, index = parts[0] * sign, jnp.zeros_like(parts[0], np.int8)
    for i, part in enumerate(parts[1:], 1):
        index = jnp.where((part * sign > top) | jnp.isnan(part), np.int8(i), index)
        top = jnp.maximum(top, part * sign)
    best = parts[0]
    for i, part in enumerate(parts[1:], 1):
        best = jnp.where(index == i, part, best)
    return best, index


def _places(tiled: jax.Array) -> list[jax.Array]:
    places = np.ndindex(tiled.shape[2:-1:2])
    return [tiled[:, *(s for i in place for s in (slice(None), i))] for place in places]


@jax.custom_jvp
def of_tiles(tiled: jax.Array, sign: Sign) -> jax.Array:
    return _choose(_places(tiled), sign)[0]


@of_tiles.defjvp
def _of_tiles_jvp(primals: tuple, tangents: tuple) -> Pair:
    (tiled, sign), within = primals, tuple(range(2, primals[0].ndim - 1, 2))
    best, index = _choose(_places(tiled), sign)
    place = 0
    for axis in within:
        place = place * tiled.shape[axis] + lax.broadcasted_iota(np.int32, tiled.shape, axis)
    return best, jnp.where(jnp.expand_dims(index, within) == jnp.int8(place), tangents[0], 0).sum(within)


def _quarters(x: jax.Array) -> list[jax.Array]:
    return jnp.split(x, 4, -1)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def of_quarters(x: jax.Array, sign: Sign, fused: bool = False) -> jax.Array:
    """Of the four quarters of the channels. A `fused` gradient is slower, but is never written out."""
    return _choose(_quarters(x), sign)[0]


@of_quarters.defjvp
def _of_quarters_jvp(fused: bool, primals: tuple, tangents: tuple) -> Pair:
    best, index = _choose(_quarters(primals[0]), primals[1])
    index, place = index.astype(best.dtype), np.repeat(np.arange(4, dtype=best.dtype), best.shape[-1])
    if fused:
        first, *others = _quarters(jnp.where(jnp.concatenate([index] * 4, -1) == place, tangents[0], 0))
        return best, sum(others, first)
    # A TPU repeats channels far faster by a product than by joining them. Both products are exact.
    copies = np.tile(np.eye(best.shape[-1], dtype=best.dtype), 4)
    precision = None if best.dtype == jnp.bfloat16 else ("highest", "default")
    return best, jnp.matmul(jnp.where(index @ copies == place, tangents[0], 0), copies.T, precision=precision)


def _taps(geometry: Geometry, x: jax.Array, outside: float) -> list[jax.Array]:
    size = geometry.output(x.shape[1:-1])
    x = jnp.pad(x, ((0, 0), *geometry.padding, (0, 0)), constant_values=outside)
    return [
        x[:, *(slice(i, i + (n - 1) * s + 1, s) for i, n, s in zip(tap, size, geometry.strides, strict=True))]
        for tap in np.ndindex(geometry.window)
    ]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slide(geometry: Geometry, x: jax.Array) -> jax.Array:
    return _choose(_taps(geometry, x, -np.inf))[0]


@_slide.defjvp
def _slide_jvp(geometry: Geometry, primals: tuple, tangents: tuple) -> Pair:
    best, index = _choose(_taps(geometry, primals[0], -np.inf))
    first, *others = (jnp.where(index == i, tap, 0) for i, tap in enumerate(_taps(geometry, tangents[0], 0)))
    return best, sum(others, first)
