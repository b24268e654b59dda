"""3-D convolutions as 2-D ones, with depth among the channels and a banded kernel.

That is more arithmetic, but it fills an accelerator's matrix unit, which thin layers leave mostly idle.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from msrs_jax.fast.sms_aacf.lazy_maps import flat
from msrs_jax.models.sms_aacf import MSFL_LOSS, Msfl

Branch = tuple[tuple[jax.Array, ...], ...]  # its kernels and its biases

# Samples x components. A TPU puts a larger batch in its lanes, and a deeper band is nearly all zeros.
_MOST_BANDED = 1024


def band(kernel: jax.Array, depth: int) -> jax.Array:
    """From (taps, rows, cols, inputs, outputs) to the unpadded 2-D kernel that gives `depth` planes."""
    taps, rows, cols, inputs, outputs = kernel.shape
    column = jnp.moveaxis(kernel, 0, 2).reshape(rows, cols, taps * inputs, outputs)
    margins = [(plane * inputs, (depth - 1 - plane) * inputs) for plane in range(depth)]
    return jnp.concatenate([jnp.pad(column, ((0, 0), (0, 0), margin, (0, 0))) for margin in margins], -1)


def convolve(x: jax.Array, kernel: jax.Array, padding: str = "VALID") -> jax.Array:
    """Channels last, over two or three axes."""
    axes = "HWD"[: x.ndim - 2]
    numbers = f"N{axes}C", f"{axes}IO", f"N{axes}C"
    return lax.conv_general_dilated(x, kernel.astype(x.dtype), [1] * len(axes), padding, None, None, numbers)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _relu(x: jax.Array, stored: bool = False) -> jax.Array:
    """Its gradient reads the result, which is kept anyway. A `stored` one is not redone by each reader."""
    return lax.optimization_barrier(jnp.maximum(x, 0)) if stored else jnp.maximum(x, 0)


@_relu.defjvp
def _relu_jvp(stored: bool, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    y = _relu(primals[0], stored)
    return y, jnp.where(y > 0, tangents[0], 0)


def _activated(x: jax.Array, bias: jax.Array) -> jax.Array:
    return _relu(x + jnp.tile(bias, x.shape[-1] // len(bias)).astype(x.dtype))


def _planar(x: jax.Array, depth: int) -> jax.Array:
    """From (batch, rows, cols, depth x channels) to (batch, depth, channels, positions).

    Without the barriers, a TPU would transpose before it joins rows and columns, and pad the short columns.
    """
    x = lax.optimization_barrier(x.reshape(len(x), -1, x.shape[3]).swapaxes(0, 1))
    x = lax.optimization_barrier(x.transpose(1, 2, 0))
    return x.reshape(len(x), depth, -1, x.shape[2])


def _on_tpu(branches: list[Branch], image: jax.Array) -> Iterator[jax.Array]:
    batch, _, cols, components = image.shape
    # One channel is too thin even with its depth, so a window's columns join the channels too.
    widest = max(len(kernels[0]) for kernels, _ in branches)
    padded = jnp.pad(image, ((0, 0), (0, 0), (0, widest - 1), (0, 0)))
    windows = jnp.concatenate([padded[:, :, tap : tap + cols] for tap in range(widest)], -1)
    for (first, *rest), biases in branches:
        taps, depth = len(first), components - len(first) + 1
        x = windows[:, :, : cols - taps + 1, : taps * components]
        x = convolve(x, band(first, depth).reshape(taps, 1, taps * components, -1))
        for bias, kernel in zip(biases, rest, strict=False):
            x, inputs, depth = _activated(x, bias), depth, depth - len(kernel) + 1
            if batch * components <= _MOST_BANDED:
                x = convolve(x, band(kernel, depth))
            else:
                x = convolve(x.reshape(*x.shape[:3], inputs, -1), jnp.moveaxis(kernel, 0, 2))
        yield _planar(x.reshape(*x.shape[:3], -1), depth)


def _on_gpu(branches: list[Branch], image: jax.Array) -> Iterator[jax.Array]:
    """The 3-D convolutions stay, since they have the fewest products."""
    for (first, *rest), biases in branches:
        x = convolve(jnp.moveaxis(image, 3, 1)[..., None], first)
        for bias, kernel in zip(biases, rest, strict=False):
            x = convolve(_activated(x, bias), kernel)
        yield flat(jnp.moveaxis(x, 4, 2))


def suits(module: Msfl, _: jax.Array) -> bool:
    return all(layer.bias is not None for branch in module.branches for layer in branch)


def msfl(module: Msfl, image: jax.Array) -> jax.Array:
    """One pass joins the branches in the order that `PlanarMap` holds, with their last biases and ReLUs."""
    branches = [tuple(zip(*(x.weights() for x in branch), strict=True)) for branch in module.branches]
    outputs = (_on_tpu if jax.default_backend() == "tpu" else _on_gpu)(branches, image)
    bias = jnp.concatenate([biases[-1] for _, biases in branches]).astype(image.dtype)
    joined = _relu(jnp.concatenate(list(outputs), 2) + bias[:, None], True)
    sides = (side - MSFL_LOSS for side in image.shape[1:3])
    return jnp.moveaxis(joined.reshape(*joined.shape[:3], *sides), 2, -1)
