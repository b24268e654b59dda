"""Labels from spreadsheets, Google Earth, archives and annotation tools."""

import base64
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio.warp
import shapely
from PIL import Image

from msrs_jax.describe import describe
from msrs_jax.io.labels import archives
from msrs_jax.io.labels.ogr import ogr_reading
from tests.io.made import UTM, X, Y, box, cube, geojson, labelled, placed, refused, tif

BOXES = [(1, 1, 2, 3), (5, 2, 3, 2), (8, 10, 2, 2), (2, 12, 1, 1)]
NAMES = ["water", "wood", "water", "wood"]
POINTS = [(X + 35, Y - 25), (X + 105, Y - 75)]
DEGREES = list(zip(*rasterio.warp.transform(UTM, "EPSG:4326", *zip(*POINTS, strict=True)), strict=True))


@pytest.fixture
def read(tmp_path):
    """Labels as the set of (row, col) that each class name has."""
    image = tif(tmp_path / "a.tif", cube(), **placed())

    def pixels(path, **keys):
        labels = labelled(image, path, **keys)[1]
        pixels.classes = labels.classes
        places = (np.argwhere(labels.index == c).tolist() for c in range(len(labels.classes)))
        return {name: set(map(tuple, own)) for name, own in zip(labels.classes.names, places, strict=True)}

    return pixels


def covered(*boxes):
    return {(row + r, col + c) for row, col, rows, cols in boxes for r in range(rows) for c in range(cols)}


DRAWN = {"water": covered(*BOXES[::2]), "wood": covered(*BOXES[1::2])}


def layer(path, boxes=BOXES, options=None, **fields):
    shapes = shapely.to_wkb([shapely.geometry.shape(box(*each)) for each in boxes])
    columns = [np.array(x, object if isinstance(x[0], str) else None) for x in fields.values()]
    pyogrio.raw.write(path, shapes, columns, list(fields), crs=UTM, geometry_type="Polygon", **options or {})
    return path


def packed(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path


def sexagesimal(degrees):
    return f"{int(degrees)}°{int(degrees * 60) % 60}'{degrees * 3600 % 60:.2f}″"


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("Latitude,Longitude,Class", lambda lon, lat, **_: f"{lat},{lon},NAME", "utf-8-sig"),
        (
            "Plots\n\nid;lon;lat;cover;",
            lambda lon, lat, **_: f"1;{lon};{lat};NAME;".replace(".", ","),
            "utf-8",
        ),
        ("X\tY\tlabel", lambda lon, lat, **_: f"{lon}\t{lat}\tNAME", "utf-16"),
        ("lat,long,class", lambda lon, lat, **_: f"{sexagesimal(lat)}N,{sexagesimal(-lon)} W,NAME", "utf-8"),
        ("Easting (m),Northing (m),class", lambda x, y, **_: f'"{x:,.1f}","{y:,}",NAME', "utf-8"),
        ("x;y;class", lambda x, y, **_: f"{x:,};{y:,};NAME".replace(",", "."), "utf-8"),
        ("WKT,class", lambda x, y, **_: f"POINT ({x} {y}),NAME", "utf-8"),
        ("row,col,class", lambda x, y, **_: f"{(Y - y) // 10},{(x - X) // 10},NAME", "utf-8"),
    ],
)
def test_a_table_of_points(header, row, encoding, read, tmp_path):
    rows = [
        row(x=x, y=y, lon=lon, lat=lat).replace("NAME", name)
        for (x, y), (lon, lat), name in zip(POINTS, DEGREES, ("water", "wood"), strict=True)
    ]
    (path := tmp_path / "p.csv").write_text("\n".join([header, *rows, "", rows[0]]), encoding, newline="\r\n")
    assert read(path) == {"water": {(2, 3)}, "wood": {(7, 10)}} and describe(path)["kind"] == "vector"


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_workbook_with_points_on_its_second_sheet(suffix, read, tmp_path):
    path, columns = tmp_path / f"p.{suffix}", [*np.array(DEGREES).T, np.array(["water", "wood"], object)]
    pyogrio.raw.write(path, None, columns[2:], ["notes"], layer="notes")
    pyogrio.raw.write(path, None, columns, ["lon", "lat", "class"], layer="points")
    assert read(path) == {"water": {(2, 3)}, "wood": {(7, 10)}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lon,lat,class\n1,2,a\n3,four,b", "line 3: the lat 'four'"),
        ("lon,lat,class\n1,2,a\n3,45152,b", "line 3.*not a longitude and a latitude"),
        ("lon,lat,class\n1,5,2,5,a", "line 2 has more cells"),
        ("id,lon,lat\n1,2,3\n2,2,3\n3,2,3", "only numbers its rows"),
        ("a,b,class\n1,2,a", "no header that names its coordinates"),
    ],
)
def test_a_bad_table_is_refused_by_line(text, cause, read, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with refused(cause):
        read(tmp_path / "p.csv")


def placemark(name, each):
    ring = rasterio.warp.transform_geom(UTM, "EPSG:4326", box(*each))["coordinates"][0]
    ring = f"<LinearRing><coordinates>{' '.join(f'{x},{y},0' for x, y in ring)}</coordinates></LinearRing>"
    polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    return f"<Placemark><name>{name}</name>{polygon}</Placemark>"


def kml(body):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def test_kml_goes_by_names_or_folders_and_follows_no_link(read, tmp_path, caplog):
    (tmp_path / "other.kml").write_text(kml(placemark("road", (0, 0, 9, 9))))
    link = f"<NetworkLink><Link><href>{tmp_path}/other.kml</href></Link></NetworkLink>"
    (tmp_path / "a.kml").write_text(kml(link + "".join(map(placemark, NAMES, BOXES))))
    assert read(tmp_path / "a.kml") == DRAWN and "not followed" in caplog.text
    folders = "".join(
        f"<Folder><name>{name}</name>{placemark('Untitled Polygon', each)}</Folder>"
        for name, each in zip(NAMES, BOXES, strict=True)
    )
    assert read(packed(tmp_path / "a.kmz", {"doc.kml": kml(folders), "files/icon.png": "x"})) == DRAWN


def test_a_layer_or_file_for_each_class(read, tmp_path):
    (tmp_path / "each").mkdir()
    for name, boxes in (("water", BOXES[::2]), ("wood", BOXES[1::2])):
        layer(tmp_path / "l.gpkg", boxes, {"layer": name}, id=[1, 2])
        layer(tmp_path / f"each/{name}.shp", boxes, id=[1, 2])
    files = {f"in/{path.name}": path.read_bytes() for path in (tmp_path / "each").iterdir()}
    archive = packed(tmp_path / "l.zip", files | {"__MACOSX/in/._water.shp": "x", "in/readme.txt": "x"})
    listed = f"{tmp_path}/each/wood.shp,{tmp_path}/each/water.shp"
    for labels in (tmp_path / "l.gpkg", tmp_path / "each", tmp_path / "each/*.shp", listed, archive):
        assert read(labels) == DRAWN
    with refused("one class in the scene \\(water\\)"):
        read(f"{tmp_path}/l.gpkg:water")


def test_layers_that_are_sets_are_not_taken_for_classes(read, tmp_path):
    for name in ("train", "test"):
        layer(tmp_path / "l.gpkg", options={"layer": name}, id=[1, 2, 3, 4])
    with refused("train, test. Choose one"):
        read(tmp_path / "l.gpkg")


def test_arcgis_samples_keep_ids_names_and_colours(read, tmp_path):
    colours = {"RED": [0] * 4, "GREEN": [0, 128] * 2, "BLUE": [255, 0] * 2}
    path = layer(tmp_path / "l.shp", Classname=NAMES, Classvalue=[20, 10] * 2, Count=[6, 6, 4, 1], **colours)
    for keys in ({}, {"label_field": "Classvalue"}):
        assert read(path, **keys) == DRAWN
        assert (read.classes.ids, read.classes.colours) == ((10, 20), ("#008000", "#0000ff"))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("utf-8", ["forêt", "水"]), ("cp1252", ["forêt", "blé"]), ("cp1251", ["вода", "лес"])],
)
def test_a_shapefile_without_its_encoding(encoding, names, read, tmp_path, caplog):
    path = layer(tmp_path / "l.shp", options={"encoding": encoding}, label=names * 2)
    path.with_suffix(".cpg").unlink()
    assert set(read(path)) == set(names) and (f"Guessed {encoding}" in caplog.text) == (encoding != "utf-8")


def test_overlaps_of_different_classes_are_counted(read, tmp_path, caplog):
    read(layer(tmp_path / "a.gpkg", [(0, 0, 4, 4), (0, 4, 4, 4), (2, 0, 4, 4)], label=NAMES[:3]))
    assert not caplog.records
    read(layer(tmp_path / "b.gpkg", [(0, 0, 4, 4), (2, 2, 4, 4), (0, 0, 4, 4)], label=NAMES[:3]))
    assert "overlap on 4 pixels" in caplog.text and "water over wood (4)" in caplog.text


def test_a_feature_of_a_misspelt_type_is_read(read, tmp_path):
    path = Path(
        geojson(tmp_path / "l.json", [(box(*b), {"c": n}) for b, n in zip(BOXES, NAMES, strict=True)])
    )
    path.write_text(
        path.read_text().replace('"Feature"', '"feature"', 1).replace('"type": "Feature",', "", 1)
    )
    assert read(path) == DRAWN


@pytest.mark.parametrize("name", ["../l.geojson", "/tmp/l.geojson", "link"])
def test_a_zip_cannot_point_outside_itself(name, read, tmp_path):
    member = zipfile.ZipInfo(name)
    member.external_attr = (0o120777 if name == "link" else 0o644) << 16
    with refused("points outside"):
        read(packed(tmp_path / "l.zip", {member: "x"}))


def test_a_zip_is_refused_by_its_unpacked_size_and_its_vrt_is_not_opened(read, tmp_path):
    with refused("unpacks to 5,000 bytes"):
        archives.members(packed(tmp_path / "l.zip", {"l.geojson": " " * 5000}), limit=4999)
    real = layer(tmp_path / "l.gpkg", label=NAMES)
    vrt = f'<OGRVRTLayer name="l"><SrcDataSource>{real}</SrcDataSource></OGRVRTLayer>'
    vrt = f"<OGRVRTDataSource>{vrt}</OGRVRTDataSource>"
    for name, cause in (
        ("l.vrt", "no files of shapes"),
        ("l.kml", "not KML"),
        ("l.shp", "does not start as"),
    ):
        with refused(cause):
            read(packed(tmp_path / "l.zip", {name: vrt}))


def test_no_file_of_shapes_is_taken_for_a_pointer_to_another(read, tmp_path):
    real = layer(tmp_path / "l.gpkg", label=["road", "roof"] * 2)
    vrt = f"<OGRVRTLayer name='l'><SrcDataSource>{real}</SrcDataSource></OGRVRTLayer>"
    vrt = f"<OGRVRTDataSource>{vrt}</OGRVRTDataSource>"
    features = [(box(*each), {"note": vrt, "label": name}) for each, name in zip(BOXES, NAMES, strict=True)]
    assert read(geojson(tmp_path / "l.geojson", features)) == DRAWN
    with refused("does not start as"):
        read(packed(tmp_path / "l.zip", {"l.fgb": "fgb" + vrt}))


def test_our_settings_reach_the_gdal_of_pyogrio_for_as_long_as_we_read(tmp_path):
    with ogr_reading(tmp_path):
        assert pyogrio.get_gdal_config_option("CPL_VSIL_CURL_ALLOWED_FILENAME") == "none"
    assert pyogrio.get_gdal_config_option("CPL_VSIL_CURL_ALLOWED_FILENAME") is None


def test_labelme_shapes(read, tmp_path):
    Image.fromarray(np.array([[0, 255], [255, 255]], np.uint8)).save(mask := io.BytesIO(), "PNG")
    shapes = {
        "polygon": [[0, 0], [2, 0], [2, 1], [0, 1]],
        "rectangle": [[6, 3], [4, 1]],
        "circle": [[10.5, 5.5], [11.7, 5.5]],
        "point": [[3.2, 9.9]],
        "line": [[5.5, 10.5], [7.5, 10.5]],
        "mask": [[14, 8], [15, 9]],
    }
    more = {"mask": base64.b64encode(mask.getvalue()).decode()}
    listed = [
        {"label": kind, "shape_type": kind, "points": points, **more} for kind, points in shapes.items()
    ]
    listed.append({"label": "__ignore__", "shape_type": "point", "points": [[0, 0]]})
    (path := tmp_path / "l.json").write_text(
        json.dumps({"shapes": listed, "imageHeight": 12, "imageWidth": 17})
    )
    assert read(path) == {
        "polygon": {(0, 1)},
        "rectangle": covered((1, 4, 2, 2)),
        "circle": covered((4, 10, 3, 1), (5, 9, 1, 3)),
        "point": {(9, 3)},
        "line": covered((10, 5, 1, 3)),
        "mask": {(8, 15), (9, 14), (9, 15)},
    }
    path.write_text(json.dumps({"shapes": listed, "imageHeight": 17, "imageWidth": 12}))
    with refused("drawn on a picture of 17 x 12"):
        read(path)


def test_coco_outlines_and_run_lengths_of_the_right_picture(read, tmp_path):
    outlines = [
        [[8, 0, 10, 0, 10, 1, 8, 1], [12, 0, 13, 0, 13, 1, 12, 1]],
        {"size": [12, 17], "counts": [2, 3, 199]},
        {"size": [12, 17], "counts": "U139O`4"},  # 37, 3, 9, 2 and 153
    ]
    notes = [{"image_id": 2, "category_id": 5 * n, "segmentation": each} for n, each in enumerate(outlines)]
    document = {
        "images": [
            {"id": n, "file_name": name, "height": 12, "width": 17}
            for n, name in ((1, "b.png"), (2, "x/a.png"))
        ],
        "categories": [{"id": 5 * n, "name": name} for n, name in enumerate(("parts", "runs", "packed"))],
        "annotations": [*notes, {"image_id": 1, "category_id": 0, "segmentation": [[0, 0, 9, 0, 9, 9]]}],
    }
    (tmp_path / "l.json").write_text(json.dumps(document))
    assert read(tmp_path / "l.json") == {
        "parts": {(0, 8), (0, 9), (0, 12)},
        "runs": covered((2, 0, 3, 1)),
        "packed": covered((1, 3, 3, 1), (1, 4, 2, 1)),
    }
    assert read.classes.ids == (0, 5, 10)
    with refused("no pictures called c"):
        read(f"{tmp_path}/l.json:c.png")


def test_envi_regions_as_text_and_xml(read, tmp_path):
    regions = "".join(
        f"; ROI name: {name}\n; ROI rgb value: {{{colour}}}\n; ROI npts: {count}\n;\n"
        for name, colour, count in (("wood", "0, 255, 0", 2), ("water", "0, 0, 255", 1))
    )
    head = f"; ENVI Output of ROIs\n; File Dimension: 17 x 12\n;\n{regions}"
    for body in (
        ";  ID  X  Y  B1\n 1  1  1  9\n 2  17  12  9\n\n 1  4  3  9\n",
        "; File X, File Y\n1, 1\n17, 12\n4, 3",
    ):
        (tmp_path / "r.txt").write_text(head + body, newline="\r")
        assert read(tmp_path / "r.txt") == {"wood": {(0, 0), (11, 16)}, "water": {(2, 3)}}
        assert read.classes.colours == ("#00ff00", "#0000ff")
    crs = rasterio.CRS.from_string(UTM).to_wkt()
    regions = "".join(
        f'<Region name="{name}"><GeometryDef><CoordSysStr>{crs}</CoordSysStr><Polygon><Exterior><LinearRing>'
        f"<Coordinates>{' '.join(map(str, np.ravel(box(*each)['coordinates'])))}"
        "</Coordinates></LinearRing></Exterior></Polygon></GeometryDef></Region>"
        for name, each in zip(NAMES, BOXES, strict=True)
    )
    (tmp_path / "r.xml").write_text(f"<RegionsOfInterest>{regions}</RegionsOfInterest>")
    assert read(tmp_path / "r.xml") == DRAWN
