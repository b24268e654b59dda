import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from rasterio.crs import CRS

from msrs_jax.io.areas import mapped_areas, pixel_metres
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Grid
from tests.io.made import placed, tif

CLASSES = ClassTable.of((7, 3, 9))
IDS = np.repeat(np.uint8([7, 3, 0]), [100, 150, 50])[:, None] * np.ones(200, "uint8")


def areas(path, **place):
    return mapped_areas([tif(path, IDS, nodata=0, **place)], CLASSES)


def geodesic(transform, crs, top, bottom):
    """Hectares, by another method."""
    outline = shapely.get_coordinates(shapely.segmentize(shapely.box(0, top, 200, bottom), 0.25))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *(transform @ tuple(outline.T))
    )
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0]) / 1e4


@pytest.mark.parametrize(
    ("place", "side"),
    [
        (placed(), 10),
        (placed(crs="EPSG:32617+5703"), 10),
        (placed(10, 1e6, 2e5, "EPSG:2263"), 10 * 1200 / 3937),
        (placed(2, 0, 0, 'LOCAL_CS["site",UNIT["foot",0.3048]]'), 0.6096),
        ({"transform": placed()["transform"] @ Affine.rotation(30), "crs": placed()["crs"]}, 10),
    ],
)
def test_a_true_grid_has_its_own_areas(place, side, tmp_path):
    found = areas(tmp_path / "m.tif", **place)
    assert [(row["id"], row["pixels"]) for row in found["classes"]] == [(7, 20000), (3, 30000), (9, 0)]
    assert [row["hectares"] for row in found["classes"]] == pytest.approx([2 * side**2, 3 * side**2, 0])
    assert pixel_metres(Grid(9, 9, place["transform"], CRS.from_user_input(place["crs"]))) == pytest.approx(
        side
    )


@pytest.mark.parametrize(
    "place",
    [
        placed(1e-4, 10, 60, "EPSG:4326"),
        placed(0.1, 170, 90, "EPSG:4326"),
        placed(1e-6, 2, 50, "EPSG:4807"),
        placed(1000, 1e6, 8.4e6, "EPSG:3857"),
        placed(100, -1e4, 1e4, "EPSG:3031"),
    ],
    ids=["degrees", "from the pole over the date line", "grads", "web mercator", "round the pole"],
)
def test_other_grids_are_measured_on_the_ellipsoid(place, tmp_path):
    found = [row["hectares"] for row in areas(tmp_path / "m.tif", **place)["classes"][:2]]
    wanted = [geodesic(**place, top=0, bottom=100), geodesic(**place, top=100, bottom=250)]
    assert found == pytest.approx(wanted, rel=2e-4)


def test_maps_add_up_unless_one_has_no_area(tmp_path):
    paths = [tif(tmp_path / f"{size}.tif", IDS, nodata=0, **placed(size)) for size in (10, 20)]
    assert mapped_areas(paths, CLASSES)["hectares"] == 2500
    found = mapped_areas([*paths, tif(tmp_path / "bare.tif", IDS, nodata=0)], CLASSES)
    assert found["reason"] == "bare.tif has no CRS" and "hectares" not in str(found)
    assert found["classes"][0]["pixels"] == 60000
    assert "beyond the ground" in areas(tmp_path / "m.tif", **placed(crs="EPSG:4326"))["reason"]
