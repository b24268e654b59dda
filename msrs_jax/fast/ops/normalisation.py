"""Training-mode batch norm, with the ReLU and the pooling that follow it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats
from msrs_jax.fast.ops.one_pass import Measured, measure
from msrs_jax.fast.ops.pooling import plain_max_pool
from msrs_jax.fast.ops.windows import HALVING, Geometry

Pair = tuple[jax.Array, jax.Array]
Triple = tuple[jax.Array, jax.Array, jax.Array]
Residuals = tuple[jax.Array, list[jax.Array], jax.Array, jax.Array]


class Settings(NamedTuple):
    epsilon: float
    axis_name: str | None
    relu: bool
    pool: Geometry | None  # for the CPU kernels, HALVING or None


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
    settings = Settings(epsilon, axis_name, relu, HALVING if pool else None)
    if native.takes(x, _output_shape(settings, x)):
        mean, var = statistics(x, axis_name)
        y = normalise(settings, x, mean, var, scale, offset)
    elif x.ndim > 1 and native.accelerator(x):
        mean, var, finish = on_accelerator(settings, measure(x, settings.pool), x.dtype)
        y = finish(scale, offset)
    else:
        mean, var = plain_statistics(x, axis_name)
        y = _apply(settings, x, (mean, scale * lax.rsqrt(var + epsilon), offset))
    return y, lax.stop_gradient(mean), lax.stop_gradient(var)


def on_accelerator(
    settings: Settings, measured: Measured, dtype: Any, bias: jax.Array | float = 0.0
) -> tuple[jax.Array, jax.Array, Callable[[jax.Array, jax.Array], jax.Array]]:
    """The statistics of x + bias, and its norm as a function of the scale and the offset.

    The bias only moves the mean, so its gradient needs no pass over x.
    """
    mean, var = _pooled(measured.mean + bias, measured.var, settings.axis_name)

    def finish(scale: jax.Array, offset: jax.Array) -> jax.Array:
        y = measured.affine(mean - bias, scale * lax.rsqrt(var + settings.epsilon), offset).astype(dtype)
        return jax.nn.relu(y) if settings.relu else y

    return mean, var, finish


def _output_shape(settings: Settings, x: jax.Array) -> tuple[int, ...]:
    return (x.shape[0], x.shape[1] // 2, x.shape[2] // 2, x.shape[3]) if settings.pool else x.shape


def plain_statistics(x: jax.Array, axis_name: str | None) -> Pair:
    axes = tuple(range(x.ndim - 1))
    wide = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    mean = wide.mean(axes)
    return _pooled(mean, jnp.square(wide - mean).mean(axes), axis_name)


def _pooled(mean: jax.Array, var: jax.Array, axis_name: str | None) -> Pair:
    """Not `layers.across_devices`, which a user may edit: `_backward` is the gradient of this formula."""
    if axis_name is not None:
        means, variances = lax.all_gather(jnp.stack([mean, var]), axis_name, axis=1)
        mean = means.mean(0)
        var = (variances + jnp.square(means - mean)).mean(0)
    return mean, var


def _apply(settings: Settings, x: jax.Array, rows: Triple | jax.Array) -> jax.Array:
    """`rows` are the mean, the factor and the offset."""
    y = ((x.astype(rows[0].dtype) - rows[0]) * rows[1] + rows[2]).astype(x.dtype)
    if settings.pool:
        y = plain_max_pool(settings.pool, y)
    return jax.nn.relu(y) if settings.relu else y


@partial(jax.jit, static_argnums=1)
def statistics(x: jax.Array, axis_name: str | None) -> Pair:
    """The batch's mean and variance, with no gradient."""
    x = lax.stop_gradient(x).astype(jnp.float32)
    mean, var = lax.platform_dependent(
        cpu=lambda: native.call("moments", floats(2, x.shape[-1]), x),
        default=lambda: jnp.stack(plain_statistics(x, None)),
    )
    return _pooled(mean, var, axis_name)


@partial(jax.jit, static_argnums=0)
def normalise(settings: Settings, x: jax.Array, *vectors: jax.Array) -> jax.Array:
    """`vectors` are x's `statistics`, the scale and the offset. x's gradient has the statistics' part."""
    operands = [operand.astype(jnp.float32) for operand in (x, *vectors)]
    return _in_passes(settings, *native.alike(operands, operands)).astype(x.dtype)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _in_passes(settings: Settings, *operands: jax.Array) -> jax.Array:
    """Each pass chooses its platform by itself, which keeps the exchanges out of the choice.

    A CPU does not order exchanges that are inside conditionals. It can mix them up, or wait for ever.
    """
    return _forward(settings, *operands)[0]


def _forward(settings: Settings, *operands: jax.Array) -> tuple[jax.Array, Residuals]:
    x, mean, var, scale, offset = operands
    inverse = lax.rsqrt(var + settings.epsilon)
    rows = jnp.stack([mean, scale * inverse, offset])
    name = "norm_pool_forward" if settings.pool else "norm_forward"
    results = [floats(*_output_shape(settings, x))] * (2 if settings.pool else 1)
    y, *winners = lax.platform_dependent(
        cpu=lambda: list(native.call(name, results, x, rows, spec=[settings.relu])),
        default=lambda: [_apply(settings, x, rows)] * len(results),  # its gradient needs no winners
    )
    return y, (x, winners, rows, inverse)


def _backward(settings: Settings, residuals: Residuals, dy: jax.Array) -> tuple[jax.Array | None, ...]:
    x, winners, rows, inverse = residuals
    spec, channels = [settings.relu], x.shape[-1]

    def plain_grads() -> Pair:
        return jax.vjp(partial(_apply, settings), x, rows)[1](dy)

    sums = lax.platform_dependent(
        cpu=lambda: native.call("norm_sums", floats(2, channels), *(winners or [x]), rows, dy, spec=spec),
        default=lambda: plain_grads()[1][:0:-1],  # of the offset and of the factor
    )
    shared = sums if settings.axis_name is None else lax.pmean(sums, settings.axis_name)
    shift, slope = shared * rows[1] / (x.size // channels)
    slope *= jnp.square(inverse)
    name = "norm_pool_grad" if settings.pool else "norm_grad"
    operands = (x, jnp.concatenate([rows, jnp.stack([shift, slope])]), dy, *winners)
    dx = lax.platform_dependent(
        cpu=lambda: native.call(name, floats(*x.shape), *operands, spec=spec),
        default=lambda: plain_grads()[0] - shift - slope * (x - rows[0]),
    )
    return dx, None, None, sums[1] * inverse, sums[0]


_in_passes.defvjp(_forward, _backward)
