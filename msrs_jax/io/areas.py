"""How much ground a map's pixels and classes cover."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy.interpolate import RegularGridInterpolator

from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Grid, Window
from msrs_jax.io.maps import class_strips
from msrs_jax.io.rasters.gdal import GdalRaster

HECTARE = 10_000  # square metres
_KNOTS = 129  # along each axis: the pixels that are measured, and that the others are interpolated between
# A national grid or a UTM zone is truer than this, and its users expect 100 pixels of 10 m to be 1 ha.
_TRUE_ENOUGH = 0.005


class NoArea(Exception):
    """Says why a grid's pixels have no known size, as the end of a sentence about its file."""


class PixelAreas:
    """In square metres: as the CRS has them where it is true to the ground, and else on its ellipsoid."""

    def __init__(self, grid: Grid) -> None:
        if grid.crs is None or grid.transform is None:
            raise NoArea("has no CRS" if grid.crs is None else "has no pixel size")
        crs = pyproj.CRS.from_wkt(grid.crs.to_wkt(version="WKT2_2019"))
        planar = abs(grid.transform.determinant) * crs.axis_info[0].unit_conversion_factor ** 2
        self.uniform: float | None = planar  # None where they differ across the grid
        if crs.geodetic_crs is None:  # a site's own grid
            if crs.axis_info[0].unit_name.lower() == "unknown":
                raise NoArea("has a CRS without a unit")
            return
        knots = [np.linspace(0, max(side - 1, 1), min(max(side, 2), _KNOTS)) for side in grid.shape]
        try:
            ground = _on_ellipsoid(crs, grid, *np.meshgrid(*knots, indexing="ij"))
        except pyproj.exceptions.ProjError:
            raise NoArea("has a projection that cannot be undone") from None
        known = np.isfinite(ground) & (ground > 0)
        if not known[:, : grid.cols][: grid.rows].all():
            raise NoArea("reaches beyond the ground that its CRS covers")
        if crs.is_geographic or np.abs(ground[known] / planar - 1).max() > _TRUE_ENOUGH:
            self.uniform, self._between = None, RegularGridInterpolator(knots, np.where(known, ground, 0))

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Of the pixels at places that may lie between rows and columns."""
        if self.uniform is not None:
            return np.full(np.broadcast(rows, cols).shape, self.uniform)
        inside = (np.clip(x, 0, knots[-1]) for x, knots in zip((rows, cols), self._between.grid, strict=True))
        return np.asarray(self._between(tuple(inside)))

    def of(self, window: Window) -> np.ndarray:
        """(rows, cols). It is `at` done an axis at a time, which is many times quicker."""
        rows, cols = np.arange(window.rows) + window.row, np.arange(window.cols) + window.col
        if self.uniform is not None:
            return self.at(rows[:, None], cols)
        across = self._between.grid[1]
        return np.array([np.interp(cols, across, line) for line in self.at(rows[:, None], across)])


def _on_ellipsoid(crs: pyproj.CRS, grid: Grid, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    assert crs.geodetic_crs is not None and crs.ellipsoid is not None and grid.transform is not None
    unproject = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    radians = crs.geodetic_crs.axis_info[0].unit_conversion_factor
    a, b, transform = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre, grid.transform

    def point(down: float, across: float) -> np.ndarray:
        """In three dimensions, where neither the poles nor the date line are special."""
        place = transform @ (cols + 0.5 + across, rows + 0.5 + down)
        lon, lat = radians * np.array(unproject.transform(*place))
        lat = np.where(np.abs(lat) > np.pi / 2 + 0.02, np.nan, lat)  # a global grid may overhang a little
        reduced = np.arctan2(b * np.sin(lat), a * np.cos(lat))
        ring = a * np.cos(reduced)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), b * np.sin(reduced)], -1)

    with np.errstate(invalid="ignore"):
        sides = point(0.5, 0) - point(-0.5, 0), point(0, 0.5) - point(0, -0.5)
        return np.asarray(np.linalg.norm(np.cross(*sides), axis=-1))


def pixel_metres(grid: Grid) -> float | None:
    """The side of a square as large as a pixel: in its projection's own metres, or else at the centre."""
    if grid.crs is not None and grid.transform is not None and grid.crs.is_projected:
        return float(math.sqrt(abs(grid.transform.determinant)) * grid.crs.linear_units_factor[1])
    try:
        return math.sqrt(PixelAreas(grid).at(np.array([grid.rows / 2]), np.array([grid.cols / 2]))[0])
    except NoArea:
        return None


def mapped_areas(paths: Sequence[str | Path], classes: ClassTable) -> dict[str, Any]:
    """Each class's pixels and hectares over all the maps. Where a map has no area, "reason" says why."""
    pixels, metres, reason = np.zeros(len(classes), np.int64), np.zeros(len(classes)), None
    for path in map(Path, paths):
        raster, areas = GdalRaster(path), None
        try:
            areas = PixelAreas(raster.grid)
        except NoArea as error:
            reason = reason or f"{path.name} {error}"
        for strip, positions in class_strips(raster, classes):
            valid = positions >= 0
            counts = np.bincount(positions[valid], minlength=len(classes))
            pixels += counts
            if areas and areas.uniform:
                metres += counts * areas.uniform
            elif areas:
                metres += np.bincount(positions[valid], areas.of(strip)[valid], len(classes))
    rows = [
        {"id": i, "name": name, "pixels": int(count)} | ({} if reason else {"hectares": _hectares(area)})
        for i, name, count, area in zip(classes.ids, classes.names, pixels, metres, strict=True)
    ]
    return {"classes": rows} | ({"reason": reason} if reason else {"hectares": _hectares(metres.sum())})


def _hectares(metres: float) -> float:
    return float(f"{metres / HECTARE:.10g}")
