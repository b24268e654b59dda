"""The facts that `describe` reports for each kind of file."""

import math
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from msrs_jax.chips.folders import by_class, images_under
from msrs_jax.io.labels import vectors
from msrs_jax.io.labels.class_csv import read_classes
from msrs_jax.io.labels.layer import Ignore, count_codes
from msrs_jax.io.labels.rasters import Coded, NotLabels
from msrs_jax.io.limits import MAX_LABEL_PIXELS
from msrs_jax.io.rasters.arrays import Variable
from msrs_jax.io.rasters.gdal import GdalRaster
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.rasters.reader import contents, open_image, open_plane, planes
from msrs_jax.io.source import Source, find_sources

Facts = dict[str, Any]
_MOST_VALUES = 30  # listed for each attribute
_MOST_IDS = 100  # more than this in an 8-bit band with no legend is taken for an image


def summarise(text: str) -> Facts:
    if text and Path(text).is_dir():
        return _chips(Path(text))
    source, *others = find_sources(text)
    if others:
        return {"kind": "raster", **_raster(open_image(text), count=False)}
    if source.suffix in (".csv", ".tsv", ".txt"):
        return {"kind": "classes", "classes": [asdict(row) for row in read_classes(source.path)]}
    if source.suffix in vectors.SUFFIXES:
        names = [source.part] if source.part else vectors.list_layers(source)
        parts = [replace(source, part=name) for name in names] or [source]
        return {"kind": "vector", "layers": [_layer(part) for part in parts]}
    found = contents(source)
    if isinstance(found, Raster):
        return {"kind": "raster", **_raster(found)}
    variables = [_variable(source, variable) for variable in found]
    if len(found) == 1 and found[0].numeric and len(found[0].shape) in (2, 3):
        listed = {"variables": variables} if found[0].name else {}
        return {"kind": "raster", **_raster(open_image(text), count=not listed), **listed}
    return {"kind": "arrays", "variables": variables}


def _chips(folder: Path) -> Facts:
    counts = Counter(name for _, name in by_class(images_under(folder), str(folder)))
    classes = [{"name": name, "images": count} for name, count in sorted(counts.items())]
    return {"kind": "chips", "images": counts.total(), "classes": classes}


def _raster(raster: Raster, count: bool = True) -> Facts:
    grid, nodata, t = raster.grid, raster.nodata, raster.grid.transform
    facts: Facts = {"format": raster.format} if isinstance(raster, GdalRaster) else {}
    facts |= {"rows": grid.rows, "cols": grid.cols, "bands": raster.bands, "dtype": raster.dtype.name}
    if isinstance(raster, GdalRaster) and raster.bands_dropped:
        facts["bands_dropped"] = raster.bands_dropped
    facts["crs"] = grid.crs.to_string() if grid.crs else None
    facts["transform"] = None if t is None else list(t)[:6]
    facts["pixel_size"] = None if t is None else [math.hypot(t.a, t.d), math.hypot(t.b, t.e)]
    facts["bounds"] = None if t is None else list(grid.bounds)
    facts["nodata"] = nodata if nodata is None or math.isfinite(nodata) else str(nodata)
    return facts | (_label_counts(raster) if count else {})


def _label_counts(raster: Raster) -> Facts:
    """Pixels of each value or colour; nothing for a raster that could not be labels."""
    if raster.grid.rows * raster.grid.cols > MAX_LABEL_PIXELS:
        return {}
    counts: Counter[int] = Counter()
    try:
        coded = Coded(raster, Ignore("nothing"))
        for strip in raster.grid.strips(8):
            codes = coded.read_inside(strip)[0][..., 0]
            counts.update(dict(enumerate(count_codes(codes, len(coded.classes)).tolist())))
    except NotLabels:
        return {}
    if len(coded.classes) > _MOST_IDS and not any(info.name for info in coded.classes):
        return {}
    rows = [asdict(info) | {"pixels": counts[code]} for code, info in enumerate(coded.classes)]
    rows.sort(key=lambda row: (row["id"] or 0, row["colour"] or ""))
    return {"nodata_pixels": raster.grid.rows * raster.grid.cols - counts.total(), "labels": rows}


def _variable(source: Source, variable: Variable) -> Facts:
    facts: Facts = {"name": variable.name, "shape": list(variable.shape), "dtype": variable.dtype}
    if planes([variable]):
        facts |= _label_counts(open_plane(replace(source, part=variable.name or None)))
    return facts


def _layer(source: Source) -> Facts:
    import shapely

    features = vectors.read_features(source)
    fields = []
    for name, column in features.fields.items():
        counts = Counter(vectors.field_values(column))
        facts: Facts = {"name": name, "distinct": len(counts)}
        if len(counts) <= _MOST_VALUES and (column.dtype.kind != "f" or not (column % 1 > 0).any()):
            facts["values"] = [{"value": value or None, "features": n} for value, n in sorted(counts.items())]
        fields.append(facts)
    drawn = [shape for shape in features.shapes if shape is not None]
    return {
        "name": source.part or source.path.stem,
        "features": len(features.shapes),
        "geometry": sorted({shape.geom_type for shape in drawn}),
        "crs": features.crs.to_string() if features.crs else None,
        "bounds": shapely.total_bounds(drawn).tolist() if drawn else None,
        "fields": fields,
    }
