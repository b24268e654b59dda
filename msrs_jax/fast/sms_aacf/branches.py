"""HFSE's branches B3 to B5 as one CPU kernel each, up to their cells' means. For inference only."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.sms_aacf.lazy_maps import Term, square
from msrs_jax.fast.sms_aacf.reference import cell_weights
from msrs_jax.models.sms_aacf import GRID, Hfse

WIDTH = 2  # the channels of a branch, which the kernel is written for


def depth_transforms(depth: int, taps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices for which back @ (forward @ x * spread @ kernel) is a zero-padded convolution.

    They are a Fourier transform, in which each complex product is three real ones.
    """
    length = depth + taps // 2  # long enough that what wraps round falls in the padding
    points = []
    for frequency in range(length // 2 + 1):
        turn = 2j * np.pi * frequency / length
        x, h = np.exp(-turn * np.arange(depth)), np.exp(turn * (np.arange(taps) - taps // 2))
        if 2 * frequency % length == 0:
            points.append((x.real, h.real, x.real))
        else:
            points.append((x.real + x.imag, h.real, 2 * (x.real + x.imag)))
            points.append((x.real, h.imag - h.real, 2 * x.imag))
            points.append((x.imag, h.real + h.imag, -2 * x.real))
    forward, spread, back = (np.array(rows, np.float32) for rows in zip(*points, strict=True))
    return forward, spread, back.T / np.float32(length)


class Branches:
    """The three branches, prepared for maps of `side` x `side` x `depth`."""

    def __init__(self, hfse: Hfse, side: int, depth: int, grid: int = GRID) -> None:
        assert hfse.narrow.bias is not None
        self.side, self.grid, self.operands = side, grid, []
        biases = hfse.narrow.bias[...].reshape(-1, WIDTH)
        for conv, norm, bias in zip(hfse.convs, hfse.norms, biases, strict=True):
            scale = norm.scale[...] * lax.rsqrt(norm.var[...] + norm.epsilon)
            forward, spread, back = depth_transforms(depth, conv.kernel.shape[0])
            kernel = jnp.tensordot(spread, conv.kernel[...] * scale, 1, precision=lax.Precision.HIGHEST)
            offsets = jnp.stack([bias, norm.offset[...] - scale * norm.mean[...]])
            operands = forward, kernel, back, offsets, cell_weights(side, grid)
            self.operands.append([jnp.asarray(x, jnp.float32) for x in operands])

    def __call__(self, terms: Sequence[Term]) -> jax.Array:
        """From the terms of the branches' 1x1 layer, without its bias, to (batch, depth, cells, channels)."""
        batch, depth = terms[0].values.shape[:2]
        gates = jnp.stack([jnp.broadcast_to(term.gate, (batch, self.side**2)) for term in terms], 1)
        gates, *values = (square(x).astype(jnp.float32) for x in (gates, *(term.values for term in terms)))
        result = native.floats(batch, depth, self.grid**2, WIDTH)
        means = [
            native.call("hfse_branch", result, *operands, gates, *values, spec=[WIDTH * index])
            for index, operands in enumerate(self.operands)
        ]
        return jnp.concatenate(means, -1)
