"""Convolution with its bias and ReLU."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats
from msrs_jax.fast.ops.windows import Geometry, Padding, PerAxis

METHODS = ("auto", "direct", "lanes", "winograd2", "winograd4", "line")  # in the order of Method in conv.cc
_DEPTHWISE = len(METHODS)
_BFLOAT16 = 8  # added to the method

Residuals = tuple[jax.Array, jax.Array, jax.Array | None, jax.Array | None]


class Settings(NamedTuple):
    geometry: Geometry
    spread: tuple[int, ...]  # the input's dilation, which is above 1 in a transposed convolution
    relu: bool
    method: int = 0
    precision: lax.PrecisionLike = None  # XLA's, on other platforms


def conv(
    x: jax.Array,
    kernel: jax.Array,
    bias: jax.Array | None = None,
    *,
    strides: PerAxis = 1,
    padding: Padding = "SAME",
    dilation: PerAxis = 1,
    relu: bool = False,
    method: str = "auto",
) -> jax.Array:
    """Convolves x (batch, *space, in) with kernel (*window, in, out) over one to three axes.

    `method` makes the CPU kernels use one of METHODS wherever it applies, for tests and benchmarks.
    """
    if not 3 <= x.ndim <= 5 or kernel.ndim != x.ndim or kernel.shape[-2] != x.shape[-1]:
        raise ValueError(f"a kernel of shape {kernel.shape} does not fit an input of shape {x.shape}")
    if bias is not None and bias.shape != kernel.shape[-1:]:
        raise ValueError(f"a bias of shape {bias.shape} does not fit a kernel of shape {kernel.shape}")
    geometry = Geometry.of(x.shape[1:-1], kernel.shape[:-2], strides, padding, dilation)
    return convolve(Settings(geometry, (1,) * (x.ndim - 2), relu, METHODS.index(method)), x, kernel, bias)


def convolve(settings: Settings, x: jax.Array, kernel: jax.Array, bias: jax.Array | None) -> jax.Array:
    """A kernel with fewer inputs than x has channels convolves them in groups."""
    groups, outputs = x.shape[-1] // max(kernel.shape[-2], 1) or 1, kernel.shape[-1]
    shapes = kernel.shape, (*kernel.shape[:-1], max(outputs, 80)), _output_shape(settings, x, kernel)
    depthwise = groups > 1 and kernel.shape[-2] == 1
    if not native.takes(x, *shapes, (*x.shape[:-1], outputs if depthwise else 1)):
        return _plain(settings, x, kernel, bias)
    if depthwise:
        x = jnp.repeat(x, outputs // groups, -1) if outputs > groups else x
        return _dispatch(settings._replace(method=_DEPTHWISE), x, kernel, bias)
    settings = settings._replace(method=settings.method + _BFLOAT16 * native.halves(x))
    if groups == 1:
        return _dispatch(settings, x, kernel, bias)
    parts = (
        [None] * groups if whole is None else jnp.split(whole, groups, -1) for whole in (x, kernel, bias)
    )
    return jnp.concatenate([_dispatch(settings, *part) for part in zip(*parts, strict=True)], -1)


def fold(
    kernel: jax.Array, bias: jax.Array | None, centre: jax.Array, gain: jax.Array, offset: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The kernel and bias of the one convolution that equals this one, then (y - centre) * gain + offset."""
    shift = (0 if offset is None else offset) - centre * gain
    return kernel * gain, shift if bias is None else bias * gain + shift


@jax.custom_jvp
def rectified(x: jax.Array) -> jax.Array:
    """A ReLU whose gradient reads its result."""
    return jnp.maximum(x, 0)


rectified.defjvps(lambda tangent, y, _: jnp.where(y == 0, 0, tangent))  # XLA would turn y > 0 into x > 0


def _output_shape(settings: Settings, x: jax.Array, kernel: jax.Array) -> tuple[int, ...]:
    size = [(n - 1) * spread + 1 for n, spread in zip(x.shape[1:-1], settings.spread, strict=True)]
    return x.shape[0], *settings.geometry.output(size), kernel.shape[-1]


def _plain(settings: Settings, x: jax.Array, kernel: jax.Array, bias: jax.Array | None) -> jax.Array:
    geometry, space = settings.geometry, "HWD"[: x.ndim - 2]
    y = lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        geometry.strides,
        geometry.padding,
        lhs_dilation=settings.spread,
        rhs_dilation=geometry.dilation,
        dimension_numbers=(f"N{space}C", f"{space}IO", f"N{space}C"),
        feature_group_count=x.shape[-1] // max(kernel.shape[-2], 1) or 1,
        precision=settings.precision,
    )
    if bias is not None:
        y = y + bias.astype(x.dtype)
    return jax.nn.relu(y) if settings.relu else y


# Under jit, layers of one shape are traced and differentiated once.
@partial(jax.jit, static_argnums=0)
def _dispatch(settings: Settings, *operands: jax.Array) -> jax.Array:
    return native.on_cpu(partial(_kernels, settings), partial(_plain, settings), *operands)


def _spec(settings: Settings) -> list[int]:
    spec = [settings.method, settings.relu, len(settings.spread)]
    for _, stride, dilation, (before, _), spread in zip(*settings.geometry, settings.spread, strict=True):
        spec += [stride, dilation, before, spread]
    return spec


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _kernels(settings: Settings, x: jax.Array, kernel: jax.Array, bias: jax.Array | None) -> jax.Array:
    operands = (x, kernel) if bias is None else (x, kernel, bias)
    result = floats(*_output_shape(settings, x, kernel))
    return native.call("conv_forward", result, *operands, spec=_spec(settings))


def _forward(
    settings: Settings, x: jax.Array, kernel: jax.Array, bias: jax.Array | None
) -> tuple[jax.Array, Residuals]:
    y = _kernels(settings, x, kernel, bias)
    return y, (x, kernel, bias, y if settings.relu else None)


def _backward(
    settings: Settings, residuals: Residuals, dy: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """Each gradient is a call of its own, so that one which nothing uses is dropped."""
    x, kernel, bias, y = residuals
    sums, spec = floats(dy.shape[-1]), _spec(settings)
    if y is None:
        dbias = native.call("bias_grad", sums, dy)
    else:
        dy, dbias = native.call("relu_bias_grad", (floats(*dy.shape), sums), dy, y)
    dx = native.call("conv_input_grad", floats(*x.shape), dy, kernel, spec=spec)
    dkernel = native.call("conv_kernel_grad", floats(*kernel.shape), x, dy, spec=spec)
    return dx, dkernel, None if bias is None else dbias


_kernels.defvjp(_forward, _backward)
