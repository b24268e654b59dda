"""Pooling."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats
from msrs_jax.fast.ops import winners
from msrs_jax.fast.ops.convolution import Settings, convolve
from msrs_jax.fast.ops.windows import Geometry, Padding, PerAxis

Shape = tuple[int, ...]


def max_pool(x: jax.Array, window: PerAxis, stride: PerAxis | None = None, padding: Padding = 0) -> jax.Array:
    """Pools x (batch, rows, cols, channels). A tie's gradient goes to the first, in row-major order."""
    if x.ndim != 4:
        raise ValueError(f"expected (batch, rows, cols, channels), got shape {x.shape}")
    geometry = Geometry.of(x.shape[1:-1], window, window if stride is None else stride, padding)
    if native.accelerator(x):
        return max_pool_of_any_rank(geometry, x)
    no_empty_window = all(max(pads) < k for pads, k in zip(geometry.padding, geometry.window, strict=True))
    if no_empty_window and native.takes(x, _output_shape(geometry, x.shape)):
        return _dispatch(geometry, x)
    return plain_max_pool(geometry, x)


def max_pool_of_any_rank(geometry: Geometry, x: jax.Array) -> jax.Array:
    """Pools x (batch, *space, channels). A CPU takes two axes at a time, last first, to order ties."""
    shape = _output_shape(geometry, x.shape)
    if platform := native.accelerator(x):
        return (winners.max_pool if all(shape) and winners.suits(geometry, platform) else plain_max_pool)(
            geometry, x
        )
    for stop in range(len(geometry.window), 0, -2):
        start = max(stop - 2, 0)
        window, strides = geometry.window[start:stop], geometry.strides[start:stop]
        padding = geometry.padding[start:stop]
        size = x.shape[1 + start : 1 + stop]
        if len(size) == 1:
            size, window, strides, padding = (*size, 1), (*window, 1), (*strides, 1), (*padding, (0, 0))
        x = max_pool(x.reshape(-1, *size, math.prod(shape[1 + stop :])), window, strides, padding).reshape(
            *x.shape[: 1 + start], *shape[1 + start :]
        )
    return x


def sum_pool(geometry: Geometry, x: jax.Array) -> jax.Array:
    """Over one to three axes. On a CPU it is a depthwise convolution with ones."""

    def kernels(x: jax.Array) -> jax.Array:
        ones = jnp.ones_like(x, shape=(*geometry.window, 1, x.shape[-1]))
        return convolve(Settings(geometry, (1,) * (x.ndim - 2), relu=False), x, ones, None)

    return native.on_cpu(kernels, partial(_reduce, lax.add, 0.0, geometry), x)


def _reduce(operation: Callable[..., jax.Array], start: float, geometry: Geometry, x: jax.Array) -> jax.Array:
    pads = ((0, 0), *geometry.padding, (0, 0))
    return lax.reduce_window(x, start, operation, (1, *geometry.window, 1), (1, *geometry.strides, 1), pads)


plain_max_pool = partial(_reduce, lax.max, -np.inf)


def _output_shape(geometry: Geometry, shape: Shape) -> Shape:
    return shape[0], *geometry.output(shape[1:-1]), shape[-1]


@partial(jax.jit, static_argnums=0)
def _dispatch(geometry: Geometry, x: jax.Array) -> jax.Array:
    return native.on_cpu(partial(_kernels, geometry, x.shape), partial(plain_max_pool, geometry), x)


def _spec(geometry: Geometry) -> list[int]:
    return [n for window, stride, _, pads in zip(*geometry, strict=True) for n in (window, stride, pads[0])]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _kernels(geometry: Geometry, shape: Shape, x: jax.Array) -> jax.Array:
    return native.call("pool_forward", floats(*_output_shape(geometry, shape)), x, spec=_spec(geometry))


def _forward(geometry: Geometry, shape: Shape, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    pooled = _output_shape(geometry, shape)
    results = floats(*pooled), jax.ShapeDtypeStruct(pooled, jnp.int32)
    y, chosen = native.call("pool_forward", results, x, spec=_spec(geometry))
    return y, chosen


def _backward(geometry: Geometry, shape: Shape, chosen: jax.Array, dy: jax.Array) -> tuple[jax.Array]:
    return (native.call("pool_grad", floats(*shape), dy, chosen),)


_kernels.defvjp(_forward, _backward)
