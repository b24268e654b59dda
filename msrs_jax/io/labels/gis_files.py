"""GeoJSON, GeoPackage, Shapefile, FlatGeobuf and KML, through GDAL."""

import json
import logging
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.crs import CRS

from msrs_jax.errors import UserError, some
from msrs_jax.io.labels.features import Features, objects
from msrs_jax.io.labels.ogr import check_start, field_values, ogr_reading, with_true_text
from msrs_jax.io.limits import MAX_XML_BYTES
from msrs_jax.io.rasters.gdal import gdal_settings
from msrs_jax.io.source import parse_xml

log = logging.getLogger(__name__)
SIGNATURES = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb"}
_GEOMETRIES = (
    "point",
    "linestring",
    "polygon",
    "multipoint",
    "multilinestring",
    "multipolygon",
    "geometrycollection",
)
_KML_OWN = (
    "id",
    "timestamp",
    "begin",
    "end",
    "altitudeMode",
    "tessellate",
    "extrude",
    "visibility",
    "drawOrder",
    "icon",
    "snippet",
)
_KML_LINKS = (
    "NetworkLink",
    "NetworkLinkControl",
    "GroundOverlay",
    "ScreenOverlay",
    "PhotoOverlay",
    "Model",
    "styleUrl",
)


def read_binary(path: Path, name: str, part: str | None, as_stored: bool) -> list[Features]:
    """Every layer with geometry, or only the one called `part` if there is one."""
    import pyogrio

    suffix = path.suffix.lower()
    check_start(path, SIGNATURES[suffix])
    # pyogrio reads "!" in a path as the way into an archive.
    data = path.read_bytes() if "!" in str(path.absolute()) and suffix != ".shp" else str(path.absolute())
    if suffix == ".gpkg":
        with ogr_reading(path):
            layers = [layer for layer, geometry in pyogrio.list_layers(data) if geometry]
        named = len(layers) > 1 or part
        return [
            _layer(data, path, f"{name}:{x}" if named else name, x)
            for x in ([part] if part in layers else layers)
        ]
    features = _layer(data, path, name)
    if suffix == ".fgb":
        return [features]
    beside = [path.with_suffix(s) for end in (".dbf", ".prj", ".cpg") for s in (end, end.upper())]
    beside = [file for file in beside if file.is_file()]
    if not beside or beside[0].suffix.lower() != ".dbf":
        raise UserError(f"{name} has no .dbf file beside it, which holds its classes. Copy all its parts.")
    fields = features.fields if as_stored else with_true_text(features.fields, beside[0], name)
    return [replace(features, fields=fields, paths=[path, *beside])]


def read_geojson(document: Any, path: Path, name: str, as_stored: bool) -> Features:
    known = (*_GEOMETRIES, "feature", "featurecollection", "topology")
    if not isinstance(document, dict) or not (
        str(document["type"]).strip().lower() in known if "type" in document else "features" in document
    ):
        raise UserError(
            f"{name} is JSON but not GeoJSON, LabelMe or COCO. Export the labels as one of those."
        )
    if str(document.get("type")).strip().lower() == "featurecollection":
        if not isinstance(document.get("features"), list):
            raise UserError(
                f'{name} has no "features" member that is a list, which GeoJSON needs. Export it again.'
            )
        if not as_stored:
            document = document | {
                "type": "FeatureCollection",
                "features": _features(document["features"], name),
            }
    text = json.dumps(document, ensure_ascii=False)
    if re.search(r'"crs": \{(?:[^{}]|\{[^{}]*\})*?"type": "(?:link|url)"', text, re.IGNORECASE):
        raise UserError(f"{name} gives its CRS as a link, which is not followed. Give an EPSG code.")
    # GDAL would take text that holds its own XML for a file of that kind.
    return _layer(text.replace("<", "\\u003c").encode(errors="replace"), path, name)


def _features(listed: list[Any], name: str) -> list[dict[str, Any]]:
    """GDAL passes over a member whose type is not exactly Feature, and says nothing."""
    features, odd = [], []
    for number, item in enumerate(listed, 1):
        if not isinstance(item, dict):
            item = {}
        elif item.get("type") != "Feature":
            odd.append(str(number))
        bare = str(item.get("type")).lower() in _GEOMETRIES and "geometry" not in item
        features.append({"geometry": item if bare else None, "properties": {}} | item | {"type": "Feature"})
    if odd:
        log.info('%s: read as features those whose type is not "Feature" (numbers %s).', name, some(odd))
    return features


def read_kml(path: Path, name: str) -> list[Features]:
    """A layer for each folder that holds shapes. GDAL sees a copy without links."""
    import pyogrio

    root = parse_xml(path, MAX_XML_BYTES)
    links = 0
    for node in root.iter():
        node.tag = node.tag.rpartition("}")[2]
    for node in root.iter():
        if node.get("schemaUrl"):
            node.set("schemaUrl", "#" + node.attrib["schemaUrl"].rpartition("#")[2])
        links += sum(child.tag == "NetworkLink" for child in node)
        node[:] = [child for child in node if child.tag not in (*_KML_LINKS, "OGRVRTDataSource")]
    if root.tag != "kml":
        raise UserError(f"{name} is XML but not KML. Export it again.")
    if links:
        log.warning(
            "%s has %d network links, which are not followed. Save their shapes into it.", name, links
        )
    root.set("xmlns", "http://www.opengis.net/kml/2.2")
    with tempfile.TemporaryDirectory() as folder, ogr_reading(path):
        copy = Path(folder, "labels.kml")
        ElementTree.ElementTree(root).write(copy, "utf-8", xml_declaration=True)
        titles = (
            [title for title, _ in pyogrio.list_layers(copy)] if root.find(".//Placemark") is not None else []
        )
        layers = [_layer(str(copy), path, name, title) for title in titles]
    layers = [replace(layer, fields=_typed_by_user(layer.fields)) for layer in layers if len(layer.shapes)]
    # GDAL numbers folders of one name, which are one class.
    return [
        replace(x, layer=re.sub(r" \(#\d+\)$", "", x.layer) if len(layers) > 1 else path.stem) for x in layers
    ]


def _typed_by_user(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    kept = {title: column for title, column in fields.items() if title not in _KML_OWN}
    if "Name" in kept:
        kept["Name"] = objects(
            [None if text.startswith("Untitled ") else text for text in field_values(kept["Name"])]
        )
    return {title: column for title, column in kept.items() if any(field_values(column))}


def _layer(data: str | bytes, path: Path, name: str, layer: str | None = None) -> Features:
    import pyogrio
    import shapely

    with ogr_reading(path), gdal_settings():
        meta, _, shapes, columns = pyogrio.raw.read(data, layer=layer, force_2d=True)
        crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(objects([]) if shapes is None else shapes, on_invalid="fix")
    return Features(
        name, layer or path.stem, shapes, dict(zip(meta["fields"], columns, strict=True)), crs, [path]
    )
