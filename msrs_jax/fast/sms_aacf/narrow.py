"""The choice of method for a 3-D convolution with very few channels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from msrs_jax.fast.cpu import native
from msrs_jax.fast.ops.convolution import conv
from msrs_jax.fast.sms_aacf.fourier import FourierConv

_LARGEST_DIRECT = 5  # kernel side, above which the transforms cost less than the CPU kernels' direct sums

# From (batch, depth, channels, rows, cols) to (rows, cols, depth, channels, batch).
NarrowConv = Callable[[jax.Array], jax.Array]


def narrow_conv(kernel: jax.Array, side: int, depth: int) -> NarrowConv:
    """Zero-padded convolution by a cubic kernel of odd side, prepared for maps of side x side x depth."""
    if len(kernel) > _LARGEST_DIRECT or not native.enabled():
        return FourierConv(kernel, side, depth)
    # The input's channels are planes, so they join its depth, and the kernel strides over them.
    taps, channels = len(kernel), kernel.shape[-1]
    planar = jnp.moveaxis(kernel, 3, 1).reshape(taps * channels, taps, taps, 1, channels)
    padding = [(taps // 2 * step,) * 2 for step in (channels, 1, 1)]

    def direct(x: jax.Array) -> jax.Array:
        planes = x.reshape(len(x), depth * channels, side, side, 1)
        y = conv(planes, planar, strides=(channels, 1, 1), padding=padding)
        return y.transpose(2, 3, 1, 4, 0)

    return direct
