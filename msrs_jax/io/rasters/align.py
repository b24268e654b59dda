"""Puts one raster on another's grid: by geotransform where both have one, else by size."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import rasterio.warp
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from msrs_jax.errors import UserError
from msrs_jax.io.grid import PIECE_VALUES, Grid, Window
from msrs_jax.io.rasters.gdal import gdal_settings
from msrs_jax.io.rasters.raster import Pixels, Raster

log = logging.getLogger(__name__)
Shape = tuple[int, int]
_LATTICE = 32  # between coordinate systems, positions are exact this many pixels apart and linear between
_TIE = 1e-4  # after a half-pixel shift every centre is on an edge, and all must fall the same way


def size_ratio(fine: Shape, coarse: Shape, spare: int = 0) -> int | None:
    """The whole number of times that `fine` is `coarse`, to within a coarse pixel and `spare` more."""
    ratio = round(max(fine) / max(*coarse, 1))
    close = all(abs(f - ratio * c) < ratio * (1 + spare) for f, c in zip(fine, coarse, strict=True))
    return ratio if ratio and close else None


def both_placed(one: Grid, other: Grid) -> bool:
    return one.transform is not None and other.transform is not None


def apply(t: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


def reproject(source: CRS, target: CRS, x: np.ndarray, y: np.ndarray, name: str) -> np.ndarray:
    """Coordinates of any one shape -> (2, *shape)."""
    try:
        with gdal_settings():
            moved = np.array(rasterio.warp.transform(source, target, x.ravel(), y.ravel()))
        if not np.isfinite(moved).all():
            raise ValueError("some points have no place there")
    except (CPLE_BaseError, ValueError) as error:
        raise UserError(
            f"{name}: cannot convert coordinates from {source} to {target} ({error}). Check that the files "
            "overlap and that each states its true CRS."
        ) from error
    return moved.reshape(2, *x.shape)


def extent(bounds: Sequence[float], crs: CRS | None) -> str:
    left, bottom, right, top = bounds
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g} in {crs or 'no CRS'}"


class Placement:
    """Where the pixels of a target grid lie among those of a source grid.

    Without a georeference on both, the top left corners meet and a target pixel is `scale` source pixels.
    """

    def __init__(self, source: Grid, target: Grid, name: str, scale: float = 1) -> None:
        self.source, self.target, self._name = source, target, name
        self.affine: Affine | None = Affine.scale(scale)
        if source.transform is not None and target.transform is not None:
            same_crs = not source.crs or not target.crs or source.crs == target.crs
            self.affine = ~source.transform @ target.transform if same_crs else None
        skew = max(abs(self.affine.b) * target.rows, abs(self.affine.d) * target.cols) if self.affine else 1
        self.parallel = skew < 0.01

    def exact(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Source (row, col) of target (row, col), both counted in pixels from the top left corner."""
        if self.affine is not None:
            return apply(self.affine, cols, rows)[::-1]
        assert self.source.transform is not None and self.target.transform is not None
        x, y = apply(self.target.transform, cols, rows)
        x, y = reproject(self.target.crs, self.source.crs, x, y, self._name)
        return apply(~self.source.transform, x, y)[::-1]

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Source positions of pixel centres: (rows,) and (cols,) if parallel, else (rows, cols) twice."""
        rows, cols = np.arange(window.rows) + window.row + 0.5, np.arange(window.cols) + window.col + 0.5
        if self.parallel and self.affine is not None:
            return self.affine.e * rows + self.affine.f, self.affine.a * cols + self.affine.c
        # The lattice belongs to the grid, so a pixel's place does not depend on the window it is read in.
        (row_cells, down), (col_cells, across) = (np.divmod(axis / _LATTICE, 1) for axis in (rows, cols))
        knots = [np.arange(cells[0], cells[-1] + 2) * _LATTICE for cells in (row_cells, col_cells)]
        at = np.stack(self.exact(*np.meshgrid(*knots, indexing="ij")))
        i, j = (row_cells - row_cells[0]).astype(int), (col_cells - col_cells[0]).astype(int)
        at = at[:, i] + (at[:, i + 1] - at[:, i]) * down[:, None]
        at = at[:, :, j] + (at[:, :, j + 1] - at[:, :, j]) * across
        return at[0], at[1]

    def scale(self) -> float:
        """Source pixels along the side of a target pixel."""
        middle_row, middle_col = self.target.rows / 2, self.target.cols / 2
        rows, cols = self.exact(middle_row + np.array([0, 1, 0]), middle_col + np.array([0, 0, 1]))
        return math.sqrt(
            abs((rows[1] - rows[0]) * (cols[2] - cols[0]) - (rows[2] - rows[0]) * (cols[1] - cols[0]))
        )

    def overlap(self) -> float:
        """Roughly the share of the target that the source covers, and 0 only if they are apart."""
        corners = (
            Placement(self.target, self.source, self._name) if both_placed(self.source, self.target) else None
        )
        if corners is None:
            return 1.0
        rows, cols = corners.exact(*np.meshgrid(*(np.linspace(0, n, 9) for n in self.source.shape)))
        spans = [np.ptp(np.clip(at, 0, n)) / n for at, n in zip((rows, cols), self.target.shape, strict=True)]
        return float(spans[0] * spans[1])


class Resampled(Raster):
    """The nearest source pixel to each target pixel, so that values and their type stay the source's own.

    Up to `reach` source pixels past the source's edge the edge is repeated; further out is invalid.
    """

    def __init__(self, source: Raster, placement: Placement, reach: float = 0) -> None:
        self._source, self._placement, self._reach = source, placement, reach
        self.name, self.paths, self.nodata = source.name, source.paths, source.nodata
        self.grid, self.bands, self.dtype = placement.target, source.bands, source.dtype
        self._cost = max(placement.scale() ** 2 * self.bands, 1 if placement.parallel else 16)
        if source.all_valid and placement.parallel:
            self.all_valid = all(inside.all() for _, inside in self._nearest(self.grid.window))

    def read_inside(self, window: Window) -> Pixels:
        row, col, rows, cols = window
        if rows * cols * self._cost > 2 * PIECE_VALUES and rows * cols > 1:
            halves = [(row, col, rows // 2, cols), (row + rows // 2, col, rows - rows // 2, cols)]
            if cols > rows:
                halves = [(row, col, rows, cols // 2), (row, col + cols // 2, rows, cols - cols // 2)]
            values, valid = zip(*(self.read_inside(Window(*half)) for half in halves), strict=True)
            return np.concatenate(values, int(cols > rows)), np.concatenate(valid, int(cols > rows))
        (down, row_inside), (across, col_inside) = self._nearest(window)
        if self._placement.parallel:
            pixels, good = self._source.take(down, across)
            good[~row_inside], good[:, ~col_inside] = False, False
            return pixels, good
        top, left = down.min(), across.min()
        pixels, good = self._source.read(Window(top, left, down.max() - top + 1, across.max() - left + 1))
        return pixels[down - top, across - left], good[down - top, across - left] & row_inside & col_inside

    def _nearest(self, window: Window) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for at, size in zip(self._placement.centres(window), self._source.grid.shape, strict=True):
            index = np.floor(at + _TIE).astype(np.int64)
            found.append((index.clip(0, size - 1), (index >= -self._reach) & (index < size + self._reach)))
        return found


def place(source: Raster, target: Grid, target_name: str, scale: float = 1) -> Placement:
    """Refuses files that do not overlap."""
    placement = Placement(source.grid, target, source.name, scale)
    if placement.overlap() < 1e-12:
        raise UserError(
            f"{source.name} ({extent(source.grid.bounds, source.grid.crs)}) and {target_name} "
            f"({extent(target.bounds, target.crs)}) do not overlap. Check that they show the same ground "
            "and that each states its true CRS."
        )
    return placement


def coincide(placement: Placement) -> bool:
    """Whether each target pixel is the source pixel of the same row and column."""
    if placement.source.shape != placement.target.shape or not placement.parallel:
        return False
    centres = placement.centres(placement.target.window)
    return all(np.array_equal(np.floor(at + _TIE), np.arange(len(at))) for at in centres)


def onto(source: Raster, target: Grid, target_name: str, reach: float = 1) -> Raster:
    """`source` on the grid `target`. Without a georeference on both, their pixels are of one size."""
    placement = place(source, target, target_name)
    if not coincide(placement):
        how = "by geotransform" if both_placed(source.grid, target) else "by size, from the top left corner"
        log.info("Aligned %s (%s) to %s %s: now %s.", source.name, source.grid, target_name, how, target)
        if (share := placement.overlap()) < 0.95:
            log.warning(
                "%s covers about %.0f%% of %s. The rest is nodata.", source.name, 100 * share, target_name
            )
    elif source.grid == target:
        return source
    return Resampled(source, placement, reach)


def align_pan(pan: Raster, image: Raster, expected_ratio: int | None = None) -> tuple[Raster, int]:
    """PAN on exactly a whole multiple of the image's grid, and that multiple."""
    if pan.bands != 1:
        raise UserError(
            f"{pan.name} has {pan.bands} bands, and PAN has one. Check that PAN and MS are not swapped."
        )
    if both_placed(pan.grid, image.grid):
        found = place(pan, image.grid, image.name).scale()
    else:
        found = size_ratio(pan.grid.shape, image.grid.shape, spare=3) or 0
        if not found:
            raise UserError(
                f"{pan.name} ({pan.grid}) is not a whole multiple of {image.name} ({image.grid}), and "
                "without a georeference on both they cannot be aligned. Crop them to the same ground."
            )
    ratio = round(found)
    if not 2 <= ratio <= 16:
        raise UserError(
            f"The pixels of {pan.name} ({pan.grid}) are {found:.3g} times finer than those of {image.name} "
            f"({image.grid}), and PAN must be 2 to 16 times finer. Give the MS image unsharpened."
        )
    if expected_ratio is not None and ratio != expected_ratio:
        raise UserError(
            f"{pan.name} is {ratio} times finer than {image.name}, and the model was trained at a ratio of "
            f"{expected_ratio}. Use a pair from the same kind of sensor, or train on this one."
        )
    return onto(pan, image.grid.scaled(ratio), f"{ratio} times the grid of {image.name}", reach=ratio), ratio
