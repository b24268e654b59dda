"""Polygons, lines and points, burnt onto an image's grid."""

import json
import logging
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.features
from affine import Affine
from rasterio.crs import CRS

from msrs_jax.errors import NoOverlap, UserError, some
from msrs_jax.io.labels.class_csv import MAX_ID, ClassInfo, tidy, whole_number
from msrs_jax.io.labels.layer import BLANK, IGNORED, Ignore, Layer
from msrs_jax.io.labels.shape_numbers import number_shapes
from msrs_jax.io.limits import MAX_CLASSES, MAX_TEXT_BYTES, check_label_pixels
from msrs_jax.io.rasters.align import apply, extent, reproject
from msrs_jax.io.rasters.gdal import gdal_settings
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.source import Source, damaged, first_bytes, read_text

log = logging.getLogger(__name__)
_SIGNATURES = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb"}
SUFFIXES = (".geojson", ".json", *_SIGNATURES)
ONE_CLASS = "nothing"  # as label_field
_CLASS_FIELDS = ("class", "classid", "classname", "classvalue", "label", "category", "landcover")


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # shapely geometries, or None
    fields: dict[str, np.ndarray]
    crs: CRS | None
    paths: list[Path]


def list_layers(source: Source) -> list[str]:
    """Names of the layers with geometry. Only a GeoPackage can have several."""
    import pyogrio

    if source.suffix != ".gpkg":
        return []
    try:
        return [name for name, geometry in pyogrio.list_layers(_readable(source)) if geometry]
    except pyogrio.errors.DataSourceError as error:
        raise damaged(source.path, error) from error


def read_features(source: Source) -> Features:
    import pyogrio
    import shapely

    layers = list_layers(source)
    if (source.part and source.part not in layers) or (len(layers) > 1 and not source.part):
        choice = f"Choose one, as in {source.path}:{layers[0]}" if layers else "Give its path alone."
        raise UserError(f"{source.path} has the layers: {', '.join(layers) or 'none with a name'}. {choice}")
    try:
        with gdal_settings(), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on repeated ids and the like
            layer = source.part or next(iter(layers), None)
            meta, _, shapes, columns = pyogrio.raw.read(_readable(source), layer=layer, force_2d=True)
            crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
        raise damaged(source.path, error) from error
    if shapes is None or not len(shapes):
        raise UserError(f"{source} holds no shapes. Check that the layer was saved after it was drawn.")
    paths = [source.path]
    if source.suffix == ".shp":
        beside = [source.path.with_suffix(s) for end in (".dbf", ".prj", ".cpg") for s in (end, end.upper())]
        paths += [path for path in beside if path.is_file()]
        if not any(path.suffix.lower() == ".dbf" for path in paths):
            raise UserError(
                f"{source} has no .dbf file beside it, which holds its classes. Copy all its parts."
            )
    fields = dict(zip(meta["fields"], columns, strict=True))
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(shapes, on_invalid="fix")
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    shapes[owners[~np.isfinite(points).all(axis=1)]] = shapes[shapely.is_empty(shapes)] = None
    return Features(shapes, fields, crs, paths)


def vector_layer(
    source: Source,
    target: Raster,
    field: str | None,
    ignore: Ignore,
    listed: Sequence[ClassInfo] = (),
    background: bool = False,
) -> Layer:
    """A pixel takes the class of the last shape that covers its centre, or of a point or line in it."""
    import shapely

    check_label_pixels(target.name, *target.grid.shape)
    features = read_features(source)
    field = _choose_field(source, features, field, background)
    if field is None:
        by, each = "id", [ClassInfo(1, "labelled")] * len(features.shapes)
    else:
        by, each = _classes_in(source, field, features.fields[field])
    ignore.check(str(source), [*each, *listed])
    left_out = {row.key(by) for row in listed if row in ignore} | {None}
    classes: dict[Any, ClassInfo] = {}
    for info in each:
        if info.key(by) not in left_out and info not in ignore:
            classes.setdefault(info.key(by), info)
    if len(classes) > MAX_CLASSES:
        raise UserError(
            f"The field {field!r} of {source} has {len(classes):,} different values, and the limit is "
            f"{MAX_CLASSES:,} classes. Set label_field to the field that holds the class."
        )
    code_of = {key: code for code, key in enumerate(classes)}
    values = np.array([code_of.get(info.key(by), IGNORED) for info in each])
    drawn = ~shapely.is_missing(features.shapes)
    if not drawn.any():
        raise UserError(f"{source} has no feature with a valid geometry. Mend it, or export it again.")
    for lack, which in (("valid geometry", ~drawn), ("class", [info.key(by) is None for info in each])):
        if numbers := [str(number + 1) for number in np.flatnonzero(which)]:
            log.warning("%s: left out features with no %s (numbers %s).", source, lack, some(numbers))
    shapes, values = _in_pixels(source, features.shapes[drawn], features.crs, target), values[drawn]
    near = shapely.intersects(shapely.envelope(shapes), shapely.box(0, 0, *target.grid.shape[::-1]))
    if not near.any():
        raise NoOverlap(
            f"{source} ({extent(shapely.total_bounds(features.shapes), features.crs)}) and {target.name} "
            f"({extent(target.grid.bounds, target.grid.crs)}) do not overlap. Check that they show the same "
            "ground, that each states its true CRS, and that x comes before y."
        )
    codes = np.full(target.grid.shape, BLANK, np.int16)
    with gdal_settings():
        rasterio.features.rasterize(zip(shapes[near], values[near].tolist(), strict=True), out=codes)
    numbered = partial(number_shapes, shapes[near], values[near], target.grid.shape)
    return Layer(str(source), codes, list(classes.values()), by, features.paths, numbered)


def field_values(column: np.ndarray) -> list[str]:
    """Each feature's value as text; empty where it has none."""
    missing = (value is None or (isinstance(value, float) and math.isnan(value)) for value in column.tolist())
    return ["" if gap else tidy(str(value)) for value, gap in zip(column.tolist(), missing, strict=True)]


def _readable(source: Source) -> Any:
    """What to hand to GDAL, which goes by content and would follow a file that points at a server."""
    if source.suffix in _SIGNATURES:
        if not first_bytes(source.path).startswith(_SIGNATURES[source.suffix]):
            raise damaged(source.path, ValueError(f"it does not start as a {source.suffix} file does"))
        # pyogrio reads "!" in a path as the way into an archive.
        whole = "!" in str(source.path.absolute()) and source.suffix != ".shp"
        return source.path.read_bytes() if whole else str(source.path.absolute())
    try:
        document = json.loads(read_text(source.path, MAX_TEXT_BYTES), strict=False)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{source.path} is not valid JSON: {error}. Mend it, or export it again.") from error
    if not isinstance(document, dict) or not {"type", "features"} & document.keys():
        raise UserError(f"{source.path} is JSON but not GeoJSON. Export the labels as a FeatureCollection.")
    if document.get("type") == "FeatureCollection" and "features" not in document:
        raise UserError(f'{source.path} has no "features" member, which GeoJSON needs. Export it again.')
    text = json.dumps(document, ensure_ascii=False)
    if re.search(r'"crs": \{(?:[^{}]|\{[^{}]*\})*?"type": "(?:link|url)"', text, re.IGNORECASE):
        raise UserError(f"{source.path} gives its CRS as a link, which is not followed. Give an EPSG code.")
    return text.encode(errors="replace")


def _choose_field(source: Source, features: Features, asked: str | None, background: bool) -> str | None:
    fields = features.fields
    if asked in fields:
        return asked
    if asked == ONE_CLASS or not (asked or fields):
        return None
    if asked:
        # A Shapefile cuts names to ten characters.
        spellings = {asked.casefold(), asked.casefold()[: 10 if source.suffix == ".shp" else None]}
        likely = [name for name in fields if tidy(name).casefold() in spellings]
    else:
        likely = [name for name in fields if re.sub(r"[\W_]", "", name.casefold()) in _CLASS_FIELDS]
        if not likely and background:
            log.warning("%s: all shapes are one class. If they are not, set label_field.", source)
            return None
        likely = likely or list(fields)
    if len(likely) == 1:
        log.info("%s: took classes from the field %r.", source, likely[0])
        return likely[0]
    samples = [
        f"  {name}: {', '.join(list(dict.fromkeys(field_values(c)))[:4])[:70]}" for name, c in fields.items()
    ]
    problem = f"has no field {asked!r}" if asked else "has several fields"
    advice = (
        f"Set label_field to the one that holds the class, or to `{ONE_CLASS}` if all shapes are one class."
    )
    raise UserError("\n".join([f"{source} {problem}. {advice}", *samples[:30]]))


def _classes_in(source: Source, field: str, column: np.ndarray) -> tuple[str, list[ClassInfo]]:
    texts = field_values(column)
    numbers = {text: whole_number(text) for text in set(texts) if text}
    if column.dtype.kind not in "iuf" and None in numbers.values():
        return "name", [ClassInfo(name=text or None) for text in texts]
    for text, number in numbers.items():
        if number is None or abs(number) > MAX_ID:
            raise UserError(
                f"The field {field!r} of {source} holds {text}, which cannot be a class id. Set label_field "
                "to a field of whole numbers or of names."
            )
    return "id", [ClassInfo(numbers.get(text)) for text in texts]


def _in_pixels(source: Source, shapes: np.ndarray, crs: CRS | None, target: Raster) -> np.ndarray:
    import shapely

    x, y = shapely.get_coordinates(shapes).T
    grid = target.grid
    if crs and crs.is_geographic and (np.abs(x).max() > 360 or np.abs(y).max() > 90):
        crs = None  # GeoJSON is said to be in degrees whenever it names no CRS
    if grid.transform is None:
        if crs:
            raise UserError(
                f"{target.name} has no georeference, so the shapes in {source} cannot be placed on it. "
                "Georeference the image, or give the labels as a raster of its size."
            )
        log.warning("%s and %s have no CRS: took coordinates as (column, row).", source, target.name)
    elif not crs or not grid.crs:
        log.warning("%s or %s states no usable CRS: took them to share one.", source, target.name)
    elif crs != grid.crs:
        log.info("Reprojected %s from %s to the image's CRS.", source, crs)
        x, y = reproject(crs, grid.crs, x, y, str(source))
    # QGIS shows a plain picture below the x axis, so shapes drawn on it have negative y.
    transform = grid.transform or Affine.scale(1, -1 if y.mean() < 0 else 1)
    return np.asarray(shapely.set_coordinates(shapes.copy(), np.column_stack(apply(~transform, x, y))))
