"""A Pallas kernel for GPUs: a gather, channel weights, a 3x3 convolution, a max pool and a ReLU in one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton

_POSITIONS = 128  # of the convolution, in one block of threads
_FEWEST, _MOST = 16, 32  # channels in one product: Triton's limit, and what fits an L4's shared memory


def gathered_conv(
    x: jax.Array,
    down: np.ndarray,
    across: np.ndarray,
    kernel: jax.Array,
    bias: jax.Array,
    weights: jax.Array | None,
) -> jax.Array:
    """Entry (u, v) is from the rows `down[u]` and columns `across[v]` of x (rows, cols, channels).

    Those are three, or four for a 2x2 pool, and -1 stands for zeros. `weights` (m, n, channels) multiply the
    inputs of m by n equal parts of the result. A CPU interprets the kernel, for tests.
    """
    spare, side = -x.shape[2] % _FEWEST, down.shape[1] - 2
    x = jnp.pad(x, ((0, 0), (0, 0), (0, spare)))
    kernel = jnp.pad(kernel, ((0, 0), (0, 0), (0, spare), (0, 0))).reshape(-1, len(bias))
    return pl.pallas_call(
        partial(_block, side),
        jax.ShapeDtypeStruct((len(down), len(across), len(bias)), x.dtype),
        grid=(len(down), pl.cdiv(len(across) * side**2, _POSITIONS)),
        compiler_params=triton.CompilerParams(num_warps=8, num_stages=2),
        interpret=jax.default_backend() == "cpu",
        metadata={"flops": str(2 * len(down) * len(across) * side**2 * kernel.size)},  # for `plan`
    )(x, down, across, kernel.T.astype(x.dtype), bias, weights)


def _block(side: int, x: Any, down: Any, across: Any, kernel: Any, bias: Any, weights: Any, out: Any) -> None:
    """Some entries of one row of `out`. The positions that a pool joins are neighbours in the product."""
    channels, (rows, cols, outputs), entries = x.shape[2], out.shape, _POSITIONS // side**2
    width = _FEWEST if channels % _MOST else _MOST
    row, first = pl.program_id(0), pl.program_id(1) * entries
    entry, corner = _divmod(jnp.arange(_POSITIONS)[:, None], side**2)
    col, (lower, right) = jnp.minimum(first + entry, cols - 1), _divmod(corner, side)

    def add(i: jax.Array, total: jax.Array) -> jax.Array:
        tap, part = _divmod(i, channels // width)
        (dy, dx), own = _divmod(tap, 3), part * width + jnp.arange(width)[None]
        r, c = down[row, dy + lower], across[col, dx + right]
        values = triton.load(
            x.at[jnp.maximum(r, 0), jnp.maximum(c, 0), own], mask=(r >= 0) & (c >= 0), other=0
        )
        if weights is not None:
            values *= weights[
                lax.div(row, rows // weights.shape[0]), lax.div(col, cols // weights.shape[1]), own
            ]
        taps = kernel[:, pl.ds(i * width, width)]
        return total + lax.dot_general(values, taps, (((1,), (1,)), ((), ())), None, total.dtype)

    y = lax.fori_loop(0, 9 * channels // width, add, jnp.zeros((_POSITIONS, outputs), jnp.float32))
    y = y.reshape(entries, side**2, outputs).max(1) + bias[...][None]
    wanted = (first + jnp.arange(entries) < cols)[:, None]
    triton.store(out.at[row, pl.ds(first, entries)], jnp.where(y < 0, 0, y).astype(out.dtype), mask=wanted)


def _divmod(x: jax.Array, by: int) -> tuple[jax.Array, jax.Array]:
    """Pallas cannot lower the corrections that `divmod` makes for negative numbers."""
    return lax.div(x, by), lax.rem(x, by)
