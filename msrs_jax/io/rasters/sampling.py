"""A quick look at a scene of any size."""

import itertools
from collections.abc import Iterator

import numpy as np

from msrs_jax.io.grid import Grid, Window
from msrs_jax.io.rasters.raster import Raster

_SIDE, _ALONG = 96, 5  # of a window; windows along each side of the scene
_PIXELS = 4000


def lattice(grid: Grid) -> Iterator[Window]:
    """Windows spread evenly from edge to edge. They cover a small scene."""
    rows, cols = (min(size, _SIDE) for size in grid.shape)
    starts = [
        np.linspace(0, size - side, min(-(-size // side), _ALONG)).astype(int).tolist()
        for size, side in zip(grid.shape, (rows, cols), strict=True)
    ]
    return (Window(row, col, rows, cols) for row, col in itertools.product(*starts))


def sample(raster: Raster) -> np.ndarray:
    """float64 (n, bands): a few thousand valid pixels, the same each time. None only if there are none."""
    rng = np.random.default_rng(0)

    def drawn(window: Window, count: int) -> np.ndarray:
        values, valid = raster.read(window)
        return np.asarray(values[valid][rng.permutation(np.count_nonzero(valid))[:count]], np.float64)

    windows = list(lattice(raster.grid))
    pixels = np.concatenate([drawn(window, _PIXELS // len(windows)) for window in windows])
    if len(pixels) < _PIXELS // 20:  # the data lie between the windows
        strips = list(raster.grid.strips(raster.bands))
        pixels = np.concatenate([drawn(strip, max(_PIXELS // len(strips), 20)) for strip in strips])
    return pixels
