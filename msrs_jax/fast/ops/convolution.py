"""Convolution with its bias and ReLU."""

from functools import partial

import jax
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.cpu.native import floats
from msrs_jax.fast.ops.windows import Geometry, Padding, PerAxis

METHODS = ("auto", "direct", "lanes", "winograd2", "winograd4")  # in the order of Method in conv.cc
_BFLOAT16 = 8  # added to the method

Residuals = tuple[jax.Array, jax.Array, jax.Array | None, jax.Array | None]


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
    widest_panel = (*kernel.shape[:-1], max(kernel.shape[-1], 80))
    if native.takes(x, kernel.shape, widest_panel, _output_shape(geometry, x, kernel)):
        chosen = METHODS.index(method) + _BFLOAT16 * native.halves(x)
        return _dispatch(geometry, relu, chosen, x, kernel, bias)
    return _plain(geometry, relu, x, kernel, bias)


def _output_shape(geometry: Geometry, x: jax.Array, kernel: jax.Array) -> tuple[int, ...]:
    return x.shape[0], *geometry.output(x.shape[1:-1]), kernel.shape[-1]


def _plain(
    geometry: Geometry, relu: bool, x: jax.Array, kernel: jax.Array, bias: jax.Array | None
) -> jax.Array:
    space = "HWD"[: x.ndim - 2]
    y = lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        geometry.strides,
        geometry.padding,
        rhs_dilation=geometry.dilation,
        dimension_numbers=(f"N{space}C", f"{space}IO", f"N{space}C"),
    )
    if bias is not None:
        y = y + bias.astype(x.dtype)
    return jax.nn.relu(y) if relu else y


# Under jit, layers of one shape are traced and differentiated once.
@partial(jax.jit, static_argnums=(0, 1, 2))
def _dispatch(geometry: Geometry, relu: bool, method: int, *operands: jax.Array) -> jax.Array:
    return native.on_cpu(
        partial(_kernels, geometry, relu, method), partial(_plain, geometry, relu), *operands
    )


def _spec(geometry: Geometry, relu: bool, method: int) -> list[int]:
    spec = [method, relu, len(geometry.window)]
    for _, stride, dilation, (before, _) in zip(*geometry, strict=True):
        spec += [stride, dilation, before]
    return spec


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _kernels(
    geometry: Geometry, relu: bool, method: int, x: jax.Array, kernel: jax.Array, bias: jax.Array | None
) -> jax.Array:
    operands = (x, kernel) if bias is None else (x, kernel, bias)
    result = floats(*_output_shape(geometry, x, kernel))
    return native.call("conv_forward", result, *operands, spec=_spec(geometry, relu, method))


def _forward(
    geometry: Geometry, relu: bool, method: int, x: jax.Array, kernel: jax.Array, bias: jax.Array | None
) -> tuple[jax.Array, Residuals]:
    y = _kernels(geometry, relu, method, x, kernel, bias)
    return y, (x, kernel, bias, y if relu else None)


def _backward(
    geometry: Geometry, relu: bool, method: int, residuals: Residuals, dy: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """Each gradient is a call of its own, so that one which nothing uses is dropped."""
    x, kernel, bias, y = residuals
    sums, spec = floats(dy.shape[-1]), _spec(geometry, relu, method)
    if y is None:
        dbias = native.call("bias_grad", sums, dy)
    else:
        dy, dbias = native.call("relu_bias_grad", (floats(*dy.shape), sums), dy, y)
    dx = native.call("conv_input_grad", floats(*x.shape), dy, kernel, spec=spec)
    dkernel = native.call("conv_kernel_grad", floats(*kernel.shape), x, dy, spec=spec)
    return dx, dkernel, None if bias is None else dbias


_kernels.defvjp(_forward, _backward)
