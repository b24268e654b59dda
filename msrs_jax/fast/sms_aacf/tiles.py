"""SMS-AACF over a whole tile, with the same result as patch by patch.

MSFL is unpadded, and a subpixel patch is a crop of the tile upsampled once, so every patch's feature map is a
window on one map of the tile. The gates differ from pixel to pixel, but they reach the features only as the
weights of sums. Neighbouring pixels' windows are nearly the same, so a block of pixels puts its weights side
by side and takes each sum as one matrix product, on features that stay in the cache.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.cpu import native
from msrs_jax.fast.ops.convolution import conv
from msrs_jax.fast.sms_aacf import banded, crops
from msrs_jax.fast.sms_aacf.branches import WIDTH, Branches
from msrs_jax.fast.sms_aacf.lazy_maps import LazyMap, flat, product, square
from msrs_jax.fast.sms_aacf.network import Filters, fuse, hfse_filters
from msrs_jax.fast.sms_aacf.reference import msfl
from msrs_jax.models.layers import Conv
from msrs_jax.models.sms_aacf import MSFL_LOSS, SmsAacf, upsampled

BLOCK = 8  # pixels along a block's side: more make wider products, but waste more of each
# Blocks at a time. A CPU wants one block's features in its cache, and an accelerator wants many.
_ACCELERATOR_BLOCKS = 48
_TILE_MEMORY = 1 << 30  # roughly what the maps of a CPU's largest tile take


class TileFeatures:
    """One MSFL's map of a tile, in which each pixel's window is `step` positions on from the last."""

    def __init__(self, values: jax.Array, patch: int, step: int) -> None:
        self.values, self.step = values, step  # (depth, rows, cols, channels)
        self.side = step * (patch - 1) + 1 - MSFL_LOSS
        self.plane = values.mean(-1).mean(0)


class BlockMap(LazyMap):
    """The windows of a block of pixels, in row-major order, as one batch. (row, col) is its first pixel."""

    def __init__(self, tile: TileFeatures, row: jax.Array, col: jax.Array) -> None:
        self.tile, self.side, self.dtype = tile, tile.side, tile.values.dtype
        self.depth, self.channels = tile.values.shape[0], tile.values.shape[-1]
        self.top, self.left = row * tile.step, col * tile.step
        self.slack = (BLOCK - 1) * tile.step  # how far the last window lies from the first
        self.span = self.side + self.slack
        self.shifts = tile.step * np.arange(BLOCK, dtype=np.int32)

    def _rows(self, start: int, count: int) -> jax.Array:
        """Some rows of the features that the block's windows cover, (depth, positions, channels)."""
        sizes = (self.depth, count, self.span, self.channels)
        values = lax.dynamic_slice(self.tile.values, (0, self.top + start, self.left, 0), sizes)
        return values.reshape(self.depth, -1, self.channels)

    def project(self, weights: jax.Array) -> jax.Array:
        weights = jnp.broadcast_to(weights, (BLOCK**2, self.depth, *weights.shape[2:])).swapaxes(0, 1)
        sums = product(
            weights.reshape(self.depth, -1, self.channels), self._rows(0, self.span), transposed=True
        )
        return self._windows(sums.reshape(*weights.shape[:3], -1).swapaxes(0, 1))

    def _windows(self, x: jax.Array) -> jax.Array:
        """Each pixel's part of (batch, ..., the block's positions)."""
        return flat(_crops(square(x), self.shifts, self.side))

    def _placed(self, weights: jax.Array) -> jax.Array:
        """Each pixel's weights where its window lies, (batch, n, span, span)."""
        weights = jnp.broadcast_to(square(weights), (BLOCK**2, weights.shape[1], self.side, self.side))
        padded = jnp.pad(weights, ((0, 0), (0, 0), (self.slack,) * 2, (self.slack,) * 2))
        return _crops(padded, self.slack - self.shifts, self.span)

    def _lines(self, along: np.ndarray | None) -> np.ndarray:
        """The same for the weights of one axis, (BLOCK, span)."""
        return np.stack([np.pad(self.even(along), (i, self.slack - i)) for i in self.shifts])

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        placed = self._placed(weights)
        extents = [(start, stop + self.slack) for start, stop in (crops.extent(x.any(1)) for x in reach)]
        sums = []
        for (start, stop), run in itertools.groupby(range(len(reach)), extents.__getitem__):
            first, *others = run
            part = placed[:, first : first + 1 + len(others), start:stop]
            band = product(part.reshape(-1, (stop - start) * self.span), self._rows(start, stop - start))
            sums.append(band.reshape(self.depth, BLOCK**2, -1, self.channels))
        return jnp.concatenate(sums, 2).swapaxes(0, 1)

    def mean_over_space(self, along: np.ndarray | None = None) -> jax.Array:
        # These weights separate by axis, so each row of the block shares its sums down the columns.
        placed = jnp.asarray(self._lines(along), self.dtype)
        down = product(placed, self._rows(0, self.span).reshape(self.depth, self.span, -1))
        means = product(placed, down.reshape(self.depth, BLOCK, self.span, self.channels))
        return means.reshape(self.depth, BLOCK**2, self.channels).swapaxes(0, 1)

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        if scale is not None:
            return super().mean_over_features(scale)
        plane = lax.dynamic_slice(self.tile.plane, (self.top, self.left), (self.span, self.span))
        return self._windows(jnp.broadcast_to(flat(plane), (BLOCK**2, plane.size)))


class PlanarBlockMap(BlockMap):
    """The same on an accelerator, where each sum is one product on one copy of the block's features."""

    on_accelerator = True

    def __init__(self, tile: TileFeatures, row: jax.Array, col: jax.Array) -> None:
        super().__init__(tile, row, col)
        planes, sizes = jnp.moveaxis(tile.values, 3, 1), (self.depth, self.channels, self.span, self.span)
        self.values = flat(lax.dynamic_slice(planes, (0, 0, self.top, self.left), sizes))

    def project(self, weights: jax.Array) -> jax.Array:
        weights = jnp.broadcast_to(weights, (BLOCK**2, self.depth, *weights.shape[2:])).swapaxes(0, 1)
        sums = product(_own(weights.reshape(self.depth, -1, self.channels), self.values), self.values)
        return self._windows(sums.reshape(*weights.shape[:3], -1).swapaxes(0, 1))

    def _pooled(self, placed: jax.Array) -> jax.Array:
        sums = product(
            placed.reshape(-1, self.span**2), self.values.reshape(-1, self.span**2), transposed=True
        )
        return sums.reshape(BLOCK**2, -1, self.depth, self.channels).swapaxes(1, 2)

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        return self._pooled(self._placed(weights))

    def mean_over_space(self, along: np.ndarray | None = None) -> jax.Array:
        return self._pooled(jnp.asarray(np.kron(*[self._lines(along)] * 2), self.dtype))[:, :, 0]

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        if scale is None:
            return super().mean_over_features()
        values = self.values.reshape(-1, self.span**2)
        return self._windows(product(_own(flat(scale) / len(values), values), values))


class KernelBlockMap(BlockMap):
    """The same on a CPU, whose kernels read the features in place and waste less."""

    def __init__(self, tile: TileFeatures, row: jax.Array, col: jax.Array) -> None:
        super().__init__(tile, row, col)
        self.windows = tile.values, jnp.stack([self.top, self.left]) + _corners(self.shifts)

    def project(self, weights: jax.Array) -> jax.Array:
        return flat(crops.project(*self.windows, weights, self.side))

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        return crops.pool(*self.windows, square(weights), reach)

    def mean_over_space(self, along: np.ndarray | None = None) -> jax.Array:
        return crops.mean(*self.windows, self.even(along))


def _own(weights: jax.Array, values: jax.Array) -> jax.Array:
    """`planar.apart` where there is no gradient, which saves its passes over the weights."""
    return lax.optimization_barrier((weights, values))[0] if jax.default_backend() == "gpu" else weights


def _corners(shifts: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(shifts, shifts)))


def _crops(x: jax.Array, shifts: np.ndarray, side: int) -> jax.Array:
    """From x (a block's pixels, ..., rows, cols), the square at (shifts[i], shifts[j]) for pixel (i, j)."""
    if jax.default_backend() == "tpu":  # where a gather would be a loop over the pixels
        x = x.reshape(BLOCK, BLOCK, *x.shape[1:])
        x = jnp.stack([x[i, ..., at : at + side, :] for i, at in enumerate(shifts)])
        x = jnp.stack([x[:, j, ..., at : at + side] for j, at in enumerate(shifts)], 1)
        return x.reshape(BLOCK**2, *x.shape[2:])

    def crop(one: jax.Array, corner: jax.Array) -> jax.Array:
        starts = (*[0] * (one.ndim - 2), *corner)
        return lax.dynamic_slice(one, starts, (*one.shape[:-2], side, side), allow_negative_indices=False)

    return jax.vmap(crop)(x, jnp.asarray(_corners(shifts)))


def largest_tile(components: int, memory: int | None = None) -> int:
    """The side of a tile, for a CPU or for an accelerator with `memory` bytes, of which it takes a quarter.

    Larger tiles spend less of their work on the halo.
    """
    side = min(96, 288 / math.sqrt(max(components - MSFL_LOSS, 1)))
    if memory is not None:
        side *= math.sqrt(min(memory / 4 / _TILE_MEMORY, 8))
    return max(int(side // BLOCK), 1) * BLOCK


def tile_features(network: SmsAacf, image: jax.Array) -> dict[str, list[TileFeatures]]:
    """Each scale's map and that of any upsampled copy."""

    def layer(weights: Conv, x: jax.Array) -> jax.Array:
        return conv(x, *weights.weights(), padding="VALID", relu=True)

    features = banded.msfl if jax.default_backend() == "tpu" else functools.partial(msfl, layer=layer)
    scales = {}
    for name, patch in network.sides:
        trim = (network.patch - patch) // 2
        part = image[None, trim : image.shape[0] - trim, trim : image.shape[1] - trim]
        scales[name] = [TileFeatures(features(network.msfl[name], part)[0], patch, 1)]
        if name in network.subpixel_msfl:
            scales[name].append(
                TileFeatures(features(network.subpixel_msfl[name], upsampled(part))[0], patch, 2)
            )
    return scales


def tile_logits(network: SmsAacf, image: jax.Array, _patch: int | None = None) -> jax.Array:
    """(rows, cols, classes), from principal components with a halo of half a patch."""

    def on_accelerator(image: jax.Array) -> jax.Array:
        with native.xla_only():
            return in_blocks(network, image, _ACCELERATOR_BLOCKS)

    return lax.platform_dependent(image, cpu=lambda image: in_blocks(network, image), default=on_accelerator)


def in_blocks(network: SmsAacf, image: jax.Array, at_once: int | None = None) -> jax.Array:
    rows, cols = (length - network.patch + 1 for length in image.shape[:2])
    down, across = -(-rows // BLOCK), -(-cols // BLOCK)
    scales = tile_features(network, jnp.pad(image, ((0, -rows % BLOCK), (0, -cols % BLOCK), (0, 0))))
    side = network.common_side([x.side for maps in scales.values() for x in maps])
    kernels = all(crops.takes(x.values) for maps in scales.values() for x in maps)
    kind = PlanarBlockMap if at_once else KernelBlockMap if kernels else BlockMap
    depth = image.shape[2] - MSFL_LOSS
    filters: Filters | None = None
    if (hfse := network.hfse) is not None and not at_once:
        in_kernel = kernels and hfse.convs[0].kernel.shape[-1] == WIDTH
        filters = Branches(hfse, side, depth, network.grid) if in_kernel else hfse_filters(hfse, side, depth)

    def block(corner: jax.Array) -> jax.Array:
        maps = {name: [kind(x, corner[0], corner[1]) for x in features] for name, features in scales.items()}
        return fuse(network, maps, filters)[0].reshape(BLOCK**2, -1)

    corners = BLOCK * np.indices((down, across), np.int32).reshape(2, -1).T
    if at_once:  # in equal rounds, since a short last one would be compiled apart
        at_once = math.ceil(len(corners) / math.ceil(len(corners) / at_once))
        corners = np.pad(corners, ((0, -len(corners) % at_once), (0, 0)))
    cells = lax.map(block, corners, batch_size=at_once)[: down * across]
    logits = network.classify(cells.reshape(len(cells) * BLOCK**2, depth, network.grid, network.grid, -1))
    logits = logits.reshape(down, across, BLOCK, BLOCK, -1).swapaxes(1, 2)
    return logits.reshape(down * BLOCK, across * BLOCK, -1)[:rows, :cols]
