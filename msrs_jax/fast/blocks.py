"""Space-to-depth: square blocks of pixels as channels, so that a narrow layer fills a matrix unit."""

import jax
import jax.numpy as jnp


def to_blocks(x: jax.Array, side: int) -> jax.Array:
    """(batch, rows / side, cols / side, side * side * channels)."""
    batch, rows, cols = len(x), x.shape[1] // side, x.shape[2] // side
    return x.reshape(batch, rows, side, cols, -1).swapaxes(2, 3).reshape(batch, rows, cols, -1)


def block_kernel(kernel: jax.Array, side: int, shift: int = 0) -> jax.Array:
    """The kernel on blocks that equals an odd one (..., rows, cols, inputs, outputs) on pixels.

    The output's blocks start `shift` pixels after the input's. Its taps are the blocks that they reach.
    """
    *layers, size, _, inputs, _ = kernel.shape
    before = (shift - size // 2) % side
    taps = -(-(before + size + side - 1) // side)
    pads = [(before + phase, taps * side - size - before - phase) for phase in range(side)]
    whole = [(0, 0)] * len(layers)
    kernel = jnp.concatenate(
        [jnp.pad(kernel, [*whole, y, x, (0, 0), (0, 0)]) for y in pads for x in pads], -1
    )
    kernel = kernel.reshape(*layers, taps, side, taps, side * inputs, -1).swapaxes(-4, -3)
    return kernel.reshape(*layers, taps, taps, side * side * inputs, -1)


def from_blocks(x: jax.Array, side: int) -> jax.Array:
    batch, rows, cols, _ = x.shape
    return (
        x.reshape(batch, rows, cols, side, side, -1)
        .swapaxes(2, 3)
        .reshape(batch, side * rows, side * cols, -1)
    )
