"""A 3-D convolution with very few channels, as matrix products in the Fourier domain.

Hardware multiplies many channels at once, so a layer with two leaves most of it idle. Here the samples of a
batch are multiplied at once instead, depth joins the channels, and rows and columns are transformed, so
that the cost no longer grows with the window. Complex numbers are real pairs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.sms_aacf.lazy_maps import product


def _waves(length: int, positions: np.ndarray) -> np.ndarray:
    """The (frequencies, positions) matrix of a discrete Fourier transform."""
    return np.exp(-2j * np.pi * np.outer(np.arange(length), positions) / length)


def _real(matrix: np.ndarray) -> np.ndarray:
    """A complex (m, n) matrix as float32 (2, 2, m, n): output part, input part."""
    return np.array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], np.float32)


class FourierConv:
    """Zero-padded convolution by a cubic kernel (depth, rows, cols, channels, channels) of odd side.

    It is prepared for maps of `side` x `side` x `depth`, and computes in float32.
    """

    def __init__(self, kernel: jax.Array, side: int, depth: int) -> None:
        taps, features = len(kernel), depth * kernel.shape[-1]
        length = side + taps // 2  # long enough that what wraps round falls in the padding
        half = length // 2 + 1  # a real map's other row frequencies are conjugates of these
        waves, shifts = _waves(length, np.arange(side)), _waves(length, taps // 2 - np.arange(taps))
        copies = np.where(2 * np.arange(half) % length == 0, 1, 2)[:, None]
        self._rows = _real(waves[:half])[:, 0].transpose(1, 0, 2).reshape(2 * half, side)
        self._cols = _real(waves).transpose(2, 0, 1, 3).reshape(2 * length, 2 * side)
        self._rows_back = self._rows.T * (np.repeat(copies, 2) / length**2).astype(np.float32)

        bands = np.stack([np.eye(depth, k=tap - taps // 2, dtype=np.float32) for tap in range(taps)])
        phases = _real(np.kron(shifts[:half], shifts))
        banded = jnp.einsum("ted,trsio->rseodi", bands, kernel, precision=lax.Precision.HIGHEST)
        banded = banded.reshape(taps**2, features, features)
        mix = jnp.einsum("pqft,toi->fpoqi", phases, banded, precision=lax.Precision.HIGHEST)
        self._mix = mix.reshape(half * length, 2 * features, 2 * features)

    def __call__(self, x: jax.Array) -> jax.Array:
        """From (batch, depth, channels, rows, cols) to (rows, cols, depth, channels, batch)."""
        batch, depth, channels, side, _ = x.shape
        rows, cols, rows_back = map(jnp.asarray, (self._rows, self._cols, self._rows_back))
        half, run = len(rows) // 2, depth * channels * batch
        y = product(rows, x.astype(jnp.float32)).reshape(batch, depth * channels, half, 2 * side)
        y = product(cols, y.transpose(2, 1, 0, 3).reshape(half, run, 2 * side), transposed=True)
        y = product(self._mix, y.reshape(*self._mix.shape[:2], batch))
        y = product(cols.T, y.reshape(half, len(cols), run))
        y = product(rows_back, y.reshape(2 * half, side * run))
        return y.reshape(side, side, depth, channels, batch).astype(x.dtype)
