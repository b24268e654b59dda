"""Training-mode batch norm, with the ReLU and the pooling that follow it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats
from msrs_jax.fast.ops.pooling import plain_max_pool
from msrs_jax.fast.ops.windows import Geometry
from msrs_jax.models.layers import across_devices

Triple = tuple[jax.Array, jax.Array, jax.Array]
Residuals = tuple[jax.Array, jax.Array | None, jax.Array, jax.Array]


class _Settings(NamedTuple):
    epsilon: float
    axis_name: str | None
    relu: bool
    pool: bool


def batch_norm(
    x: jax.Array,
    scale: jax.Array,
    offset: jax.Array,
    *,
    epsilon: float,
    axis_name: str | None = None,
    relu: bool = False,
    pool: bool = False,
) -> Triple:
    """Normalises x (..., channels), and returns it with the batch's mean and biased variance.

    The statistics are float32, cover every device along `axis_name`, and carry no gradient.
    `pool` takes a 2 x 2 maximum of x (batch, rows, cols, channels) afterwards.
    """
    if scale.shape != x.shape[-1:] or offset.shape != scale.shape or (pool and x.ndim != 4):
        raise ValueError(
            f"scale {scale.shape}, offset {offset.shape} and pool={pool} do not fit shape {x.shape}"
        )
    settings = _Settings(epsilon, axis_name, relu, pool)
    apply = _dispatch if native.takes(x, _output_shape(settings, x)) else _plain
    y, mean, var = apply(settings, x, scale, offset)
    return y, lax.stop_gradient(mean), lax.stop_gradient(var)


def _output_shape(settings: _Settings, x: jax.Array) -> tuple[int, ...]:
    return (x.shape[0], x.shape[1] // 2, x.shape[2] // 2, x.shape[3]) if settings.pool else x.shape


def _plain(settings: _Settings, x: jax.Array, scale: jax.Array, offset: jax.Array) -> Triple:
    axes = tuple(range(x.ndim - 1))
    wide = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    mean = wide.mean(axes)
    mean, var = across_devices(mean, jnp.square(wide - mean).mean(axes), settings.axis_name)
    y = ((wide - mean) * (scale * lax.rsqrt(var + settings.epsilon)) + offset).astype(x.dtype)
    if settings.pool:
        y = plain_max_pool(Geometry.of(x.shape[1:3], 2, 2, 0), y)
    return jax.nn.relu(y) if settings.relu else y, mean, var


@partial(jax.jit, static_argnums=0)
def _dispatch(settings: _Settings, *operands: jax.Array) -> Triple:
    return native.on_cpu(partial(_kernels, settings), partial(_plain, settings), *operands)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _kernels(settings: _Settings, x: jax.Array, scale: jax.Array, offset: jax.Array) -> Triple:
    return _forward(settings, x, scale, offset)[0]


def _forward(
    settings: _Settings, x: jax.Array, scale: jax.Array, offset: jax.Array
) -> tuple[Triple, Residuals]:
    own_mean, own_var = native.call("moments", floats(2, x.shape[-1]), x)
    mean, var = across_devices(own_mean, own_var, settings.axis_name)
    inverse = lax.rsqrt(var + settings.epsilon)
    rows = jnp.stack([mean, scale * inverse, offset])
    result, spec = floats(*_output_shape(settings, x)), [settings.relu]
    if settings.pool:
        y, winners = native.call("norm_pool_forward", (result, result), x, rows, spec=spec)
    else:
        y, winners = native.call("norm_forward", result, x, rows, spec=spec), None
    return (y, mean, var), (x, winners, rows, inverse)


def _backward(settings: _Settings, residuals: Residuals, cotangents: Triple) -> Triple:
    x, winners, rows, inverse = residuals
    dy, spec, channels = cotangents[0], [settings.relu], x.shape[-1]
    sums = native.call(
        "norm_sums", floats(2, channels), x if winners is None else winners, rows, dy, spec=spec
    )
    shared = sums if settings.axis_name is None else lax.pmean(sums, settings.axis_name)
    shift, slope = shared * rows[1] / (x.size // channels)
    rows = jnp.concatenate([rows, jnp.stack([shift, slope * jnp.square(inverse)])])
    if winners is None:
        dx = native.call("norm_grad", floats(*x.shape), x, rows, dy, spec=spec)
    else:
        dx = native.call("norm_pool_grad", floats(*x.shape), x, rows, dy, winners, spec=spec)
    return dx, sums[1] * inverse, sums[0]


_kernels.defvjp(_forward, _backward)
