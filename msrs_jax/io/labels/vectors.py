"""Polygons, lines and points, burnt onto an image's grid."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.features
from affine import Affine
from rasterio.crs import CRS

from msrs_jax.errors import NoOverlap, UserError, some
from msrs_jax.io.classes import default_name
from msrs_jax.io.grid import Grid
from msrs_jax.io.labels.annotations import LEFT_OUT
from msrs_jax.io.labels.class_csv import ClassInfo
from msrs_jax.io.labels.class_fields import classes_of
from msrs_jax.io.labels.features import Features
from msrs_jax.io.labels.layer import BLANK, IGNORED, Ignore, LabelOptions, Layer
from msrs_jax.io.labels.overlaps import warn_of_overlaps
from msrs_jax.io.labels.shape_files import SUFFIXES, holds_shapes, read_layers
from msrs_jax.io.labels.shape_numbers import number_shapes
from msrs_jax.io.limits import MAX_CLASSES, check_label_pixels
from msrs_jax.io.rasters.align import apply, extent, reproject, size_ratio
from msrs_jax.io.rasters.gdal import gdal_settings
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.source import Source

__all__ = ["SUFFIXES", "holds_shapes", "vector_layer"]
log = logging.getLogger(__name__)


def vector_layer(
    source: Source,
    target: Raster,
    options: LabelOptions,
    pan: Grid | None = None,
    may_be_coarser: bool = False,
) -> Layer:
    """A pixel takes the class of the last shape that covers its centre, or of a point or line in it."""
    import shapely

    check_label_pixels(target.name, *target.grid.shape)
    layers = read_layers(source, Path(target.name).name, options.as_stored)
    by, each = classes_of(source, layers, options)
    ignore, listed = Ignore(options.ignore), options.listed
    ignore.check(str(source), [*each, *listed])
    left_out = {row.key(by) for row in listed if row in ignore} | {None}
    left_out |= {LEFT_OUT} if layers[0].in_pixels else set()
    classes: dict[Any, ClassInfo] = {}
    for info in each:
        if info.key(by) not in left_out and info not in ignore:
            classes.setdefault(info.key(by), info)
    if len(classes) > MAX_CLASSES:
        raise UserError(
            f"The class field of {source} has {len(classes):,} different values, and the limit is "
            f"{MAX_CLASSES:,} classes. Set label_field to the field that holds the class."
        )
    code_of = {key: code for code, key in enumerate(classes)}
    values = np.array([code_of.get(info.key(by), IGNORED) for info in each])
    drawn = ~shapely.is_missing(np.concatenate([layer.shapes for layer in layers]))
    if not drawn.any():
        raise UserError(f"{source} has no feature with a valid geometry. Mend it, or export it again.")
    for lack, which in (("valid geometry", ~drawn), ("class", [info.key(by) is None for info in each])):
        if numbers := [str(number + 1) for number in np.flatnonzero(which)]:
            log.warning("%s: left out features with no %s (numbers %s).", source, lack, some(numbers))
    placed = [_in_pixels(layer, target, pan, may_be_coarser) for layer in layers]
    shapes, values, features = np.concatenate(placed)[drawn], values[drawn], layers[0]
    near = shapely.intersects(shapely.envelope(shapes), shapely.box(0, 0, *target.grid.shape[::-1]))
    if not near.any():
        raise NoOverlap(
            f"{source} ({extent(shapely.total_bounds(features.shapes), features.crs)}) and {target.name} "
            f"({extent(target.grid.bounds, target.grid.crs)}) do not overlap. Check that they show the same "
            "ground, that each states its true CRS, and that x comes before y."
        )
    if features.from_table and not near.all():
        log.info("%s: %d of its %d rows lie outside %s.", source, (~near).sum(), len(near), target.name)
    codes = np.full(target.grid.shape, BLANK, np.int16)
    with gdal_settings():
        rasterio.features.rasterize(zip(shapes[near], values[near].tolist(), strict=True), out=codes)
    numbered = partial(number_shapes, shapes[near], values[near], target.grid.shape)
    names = [info.name or default_name(info.id or 0) for info in classes.values()]
    warn_of_overlaps(str(source), shapes[near], values[near], codes, names)
    paths = list(dict.fromkeys(path for layer in layers for path in layer.paths))
    return Layer(str(source), codes, list(classes.values()), by, paths, numbered)


def _in_pixels(layer: Features, target: Raster, pan: Grid | None, may_be_coarser: bool) -> np.ndarray:
    import shapely

    x, y = shapely.get_coordinates(layer.shapes).T
    if not len(x):
        return layer.shapes
    if layer.in_pixels:
        x, y = np.array([x, y]) / _drawn_at(layer, target, pan, may_be_coarser)
    else:
        x, y = _from_map(layer, x, y, target)
    return np.asarray(shapely.set_coordinates(layer.shapes.copy(), np.column_stack([x, y])))


def _drawn_at(layer: Features, target: Raster, pan: Grid | None, may_be_coarser: bool) -> float:
    """How many pixels of the picture that the shapes were drawn on lie along one of the target's."""
    if layer.size is None:
        return 1
    if ratio := size_ratio(layer.size, target.grid.shape, spare=3 if pan and layer.size == pan.shape else 0):
        return ratio
    if may_be_coarser and (ratio := size_ratio(target.grid.shape, layer.size)):
        return 1 / ratio
    turned = " If they were drawn on the photograph unturned, set data.as_stored=true." * (
        target.orientation != 1
    )
    raise UserError(
        f"{layer.name} was drawn on a picture of {Grid(*layer.size)} pixels, and {target.name} is "
        f"{target.grid}. Check that the files belong together.{turned}"
    )


def _from_map(layer: Features, x: np.ndarray, y: np.ndarray, target: Raster) -> tuple[np.ndarray, np.ndarray]:
    grid, crs, name = target.grid, layer.crs, layer.name
    degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    if crs and crs.is_geographic and not degrees:
        crs = None  # GeoJSON is said to be in degrees whenever it names no CRS
    if layer.from_table and not crs and degrees and grid.crs:
        log.info("%s states no CRS: took x and y as longitude and latitude.", name)
        crs = CRS.from_epsg(4326)
    if grid.transform is None:
        if crs:
            raise UserError(
                f"{target.name} has no georeference, so the shapes in {name} cannot be placed on it. "
                "Georeference the image, or give the labels as a raster of its size."
            )
        log.warning("%s and %s have no CRS: took coordinates as (column, row).", name, target.name)
    elif layer.from_table and not crs:
        log.info("%s states no CRS: took it to be the image's. A .prj file beside it can give another.", name)
    elif not crs or not grid.crs:
        log.warning("%s or %s states no usable CRS: took them to share one.", name, target.name)
    elif crs != grid.crs:
        log.info("Reprojected %s from %s to the image's CRS.", name, crs)
        x, y = reproject(crs, grid.crs, x, y, name)
    # QGIS shows a plain picture below the x axis, so shapes drawn on it have negative y.
    return apply(~(grid.transform or Affine.scale(1, -1 if y.mean() < 0 else 1)), x, y)
