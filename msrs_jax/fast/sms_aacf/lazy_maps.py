"""Feature maps that are resized, added and gated without ever being written out.

A map stands for an array (batch, depth, side, side, channels). All that SMS-AACF asks of one are sums over
its channels (`project`) and over its positions (`pool`). Both are linear, so each kind of map hands them down
to its parts, and they end as matrix products on stored features. Only the small results are resized or gated.

Rows and columns are one axis of positions, since an accelerator would pad a short last axis.
Weights may have a batch of 1, and a projection's a depth of 1, to serve every sample or depth.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.reference import resize_matrix

# Entries up to which one product resizes both axes faster than two thin ones.
_CPU_MATRIX, _ACCELERATOR_MATRIX = 1 << 15, 1 << 21


def flat(x: Any) -> Any:
    """From (..., rows, cols) to (..., positions)."""
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


def square(x: jax.Array) -> jax.Array:
    """Undoes `flat`."""
    return x.reshape(*x.shape[:-1], *[math.isqrt(x.shape[-1])] * 2)


def product(left: jax.Array, right: jax.Array, *, transposed: bool = False) -> jax.Array:
    """left (..., m, k) times right (..., k, n), or (..., n, k) if `transposed`, over right's leading axes.

    einsum is free to swap its operands, and XLA would then copy the large one to transpose it.
    """
    leading = tuple(range(right.ndim - 2))
    left = jnp.broadcast_to(left, (*right.shape[:-2], *left.shape[-2:]))
    contracted = (left.ndim - 1,), (right.ndim - (1 if transposed else 2),)
    return lax.dot_general(left, right, (contracted, (leading, leading)))


class Term(NamedTuple):
    """Part of a projection, which is yet to be resized to the map's side and multiplied by its gate."""

    values: jax.Array
    gate: jax.Array | float = 1.0


class LazyMap(ABC):
    side: int
    channels: int
    dtype: np.dtype
    on_accelerator = False

    @abstractmethod
    def project(self, weights: jax.Array) -> jax.Array:
        """A 1x1 layer of weights (batch, depth, n, channels), giving (batch, depth, n, positions)."""

    @abstractmethod
    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        """Sums over space with weights (batch, n, positions), giving (batch, depth, n, channels).

        `reach` (n, rows, cols) is false where every sample's weight is zero, which need not be read.
        """

    def terms(self, weights: jax.Array) -> list[Term]:
        """What `project` would add up, for a kernel that does so as it reads."""
        return [Term(self.project(weights))]

    def average(self, along: np.ndarray) -> jax.Array:
        """(batch, depth, k², channels): pools with each of `along` (k, side) down and each across."""
        weights = np.einsum("ar,bc->abrc", along, along).reshape(1, -1, self.side, self.side)
        return self.pool(jnp.asarray(flat(weights), self.dtype), weights[0] != 0)

    def mean_over_space(self, along: np.ndarray | None = None) -> jax.Array:
        """(batch, depth, channels). `along` (side,) weights the rows and the columns."""
        return self.average(self.even(along)[None])[:, :, 0]

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        """(batch, positions): the mean over depth and channels, times `scale` (batch, depth, channels)."""
        scale = jnp.ones((1, 1, self.channels), self.dtype) if scale is None else scale
        return self.project(scale[:, :, None] / self.channels).mean((1, 2))

    def even(self, along: np.ndarray | None) -> np.ndarray:
        return np.full(self.side, 1 / self.side, np.float32) if along is None else along

    def resized(self, side: int) -> "LazyMap":
        """Bilinear, with aligned corners."""
        return self if side == self.side else _Resized(self, side)

    def gated(self, spatial: jax.Array, spectral: jax.Array) -> "LazyMap":
        """Times spatial (batch, positions) and spectral (batch, depth, channels)."""
        return _Gated(self, spatial, spectral)

    def __add__(self, other: "LazyMap") -> "LazyMap":
        return _Sum(self, other)


class StoredMap(LazyMap):
    """An array (batch, depth, side, side, channels)."""

    def __init__(self, values: jax.Array) -> None:
        batch, depth, self.side, _, self.channels = values.shape
        self.values, self.dtype = values.reshape(batch, depth, self.side**2, self.channels), values.dtype

    def project(self, weights: jax.Array) -> jax.Array:
        return product(weights, self.values, transposed=True)

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        return product(weights[:, None], self.values)


class _Derived(LazyMap):
    def __init__(self, source: LazyMap) -> None:
        self.source, self.side, self.channels, self.dtype = source, source.side, source.channels, source.dtype
        self.on_accelerator = source.on_accelerator


class _Resized(_Derived):
    def __init__(self, source: LazyMap, side: int) -> None:
        super().__init__(source)
        self.side, self.matrix = side, resize_matrix(source.side, side)

    def _both_axes(self, x: jax.Array, matrix: np.ndarray) -> jax.Array:
        if matrix.size**2 <= (_ACCELERATOR_MATRIX if self.on_accelerator else _CPU_MATRIX):
            return x @ np.kron(matrix, matrix).T.astype(self.dtype)
        # With the rows leading, their product is one wide one, and only whole rows are moved.
        weights = jnp.asarray(matrix, self.dtype)
        across = jnp.moveaxis(square(x), -2, 0) @ weights.T
        down = product(weights, across.reshape(len(across), -1))
        return flat(jnp.moveaxis(down.reshape(len(matrix), *across.shape[1:]), 0, -2))

    def project(self, weights: jax.Array) -> jax.Array:
        return self._both_axes(self.source.project(weights), self.matrix)

    def terms(self, weights: jax.Array) -> list[Term]:
        return [Term(self.source.project(weights))]

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        taps = self.matrix != 0
        return self.source.pool(self._both_axes(weights, self.matrix.T), taps.T @ reach @ taps)

    def mean_over_space(self, along: np.ndarray | None = None) -> jax.Array:
        return self.source.mean_over_space(self.even(along) @ self.matrix)

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        return self._both_axes(self.source.mean_over_features(scale), self.matrix)


class _Gated(_Derived):
    def __init__(self, source: LazyMap, spatial: jax.Array, spectral: jax.Array) -> None:
        super().__init__(source)
        self.spatial, self.spectral = spatial, spectral

    def project(self, weights: jax.Array) -> jax.Array:
        return self.source.project(weights * self.spectral[:, :, None]) * self.spatial[:, None, None]

    def terms(self, weights: jax.Array) -> list[Term]:
        terms = self.source.terms(weights * self.spectral[:, :, None])
        return [Term(values, self.spatial * gate) for values, gate in terms]

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        return self.source.pool(weights * self.spatial[:, None], reach) * self.spectral[:, :, None]

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        scale = self.spectral if scale is None else scale * self.spectral
        return self.source.mean_over_features(scale) * self.spatial


class _Sum(_Derived):
    def __init__(self, source: LazyMap, other: LazyMap) -> None:
        super().__init__(source)
        self.other = other

    def project(self, weights: jax.Array) -> jax.Array:
        return self.source.project(weights) + self.other.project(weights)

    def terms(self, weights: jax.Array) -> list[Term]:
        return self.source.terms(weights) + self.other.terms(weights)

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        return self.source.pool(weights, reach) + self.other.pool(weights, reach)

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        return self.source.mean_over_features(scale) + self.other.mean_over_features(scale)
