"""A map's legend, in the file that QGIS and ArcGIS look for beside it. A GeoTIFF has no place for one."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from msrs_jax.io.classes import ClassTable, to_rgb

LEGEND = ".aux.xml"
# What a GIS keeps beside a raster, and would show over a later one of the same name.
SIDECARS = (LEGEND, ".ovr", ".vat.dbf", ".vat.cpg")
_INTEGER, _REAL, _TEXT = range(3)
_FIELDS = (  # with GDAL's numbers for their types and uses
    ("Value", _INTEGER, 5),
    ("Count", _REAL, 1),
    ("Class_Name", _TEXT, 2),
    ("Red", _INTEGER, 6),
    ("Green", _INTEGER, 7),
    ("Blue", _INTEGER, 8),
)
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def legend_xml(classes: ClassTable, counts: Sequence[int]) -> bytes:
    """A raster attribute table, and category names where the ids can index a colour table."""

    def fill(parent: ElementTree.Element, tag: str, *values: object) -> None:
        for value in values:
            ElementTree.SubElement(parent, tag).text = _NOT_XML.sub(" ", str(value))

    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    if min(classes.ids) >= 0 and max(classes.ids) < 2**16:
        names = dict(zip(classes.ids, classes.names, strict=True))
        categories = ElementTree.SubElement(band, "CategoryNames")
        fill(categories, "Category", *(names.get(i, "") for i in range(max(names) + 1)))
    table = ElementTree.SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, field in enumerate(_FIELDS):
        definition = ElementTree.SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), field, strict=True):
            fill(definition, tag, value)
    rows = sorted(zip(classes.ids, counts, classes.names, classes.colours, strict=True))
    for index, (*cells, colour) in enumerate(rows):
        fill(ElementTree.SubElement(table, "Row", index=str(index)), "F", *cells, *to_rgb(colour))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode").encode() + b"\n"
