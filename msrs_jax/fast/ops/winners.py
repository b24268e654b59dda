"""Max pooling for GPUs and TPUs, as a choice among a window's values, which XLA fuses with other work.

XLA's own gradient, `select-and-scatter`, fuses with nothing. A tie goes to the first in row-major order.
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


def in_tiles(geometry: Geometry) -> bool:
    """Whether the windows are small, and lie side by side."""
    unpadded = not any(map(any, geometry.padding))
    return unpadded and geometry.window == geometry.strides and math.prod(geometry.window) <= _MOST_TAPS


def suits(geometry: Geometry, platform: str | None) -> bool:
    """A TPU does not fuse the padded slices that overlapping windows need."""
    sliding = platform == "gpu" and max(geometry.window) <= _MOST_TAPS
    return platform is not None and (sliding or in_tiles(geometry))


def max_pool(geometry: Geometry, x: jax.Array) -> jax.Array:
    """Of x (batch, *space, channels)."""
    if in_tiles(geometry):
        return tile_maxima(tiles(geometry, x))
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


def _first_greatest(parts: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    best, index = parts[0], jnp.int8(0)
    for i, part in enumerate(parts[1:], 1):
        best, index = jnp.maximum(best, part), jnp.where(part > best, jnp.int8(i), index)
    return best, jnp.broadcast_to(index, best.shape)


def _places(tiled: jax.Array) -> list[jax.Array]:
    places = np.ndindex(tiled.shape[2::2])
    return [tiled[:, *(s for i in place for s in (slice(None), i))] for place in places]


@jax.custom_jvp
def tile_maxima(tiled: jax.Array) -> jax.Array:
    return _first_greatest(_places(tiled))[0]


@tile_maxima.defjvp
def _tile_maxima_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (tiled,), within = primals, tuple(range(2, primals[0].ndim - 1, 2))
    place = 0
    for axis in within:
        place = place * tiled.shape[axis] + lax.broadcasted_iota(np.int32, tiled.shape, axis)
    wins = jnp.expand_dims(_first_greatest(_places(tiled))[1], within) == jnp.int8(place)
    return tile_maxima(tiled), jnp.where(wins, tangents[0], 0).sum(within)


def _taps(geometry: Geometry, x: jax.Array, outside: float) -> list[jax.Array]:
    size = geometry.output(x.shape[1:-1])
    x = jnp.pad(x, ((0, 0), *geometry.padding, (0, 0)), constant_values=outside)
    return [
        x[:, *(slice(i, i + (n - 1) * s + 1, s) for i, n, s in zip(tap, size, geometry.strides, strict=True))]
        for tap in np.ndindex(geometry.window)
    ]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slide(geometry: Geometry, x: jax.Array) -> jax.Array:
    return _first_greatest(_taps(geometry, x, -np.inf))[0]


@_slide.defjvp
def _slide_jvp(geometry: Geometry, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    index = _first_greatest(_taps(geometry, primals[0], -np.inf))[1]
    first, *others = (jnp.where(index == i, tap, 0) for i, tap in enumerate(_taps(geometry, tangents[0], 0)))
    return _slide(geometry, *primals), sum(others, first)
