import logging

import numpy as np
import pytest
import rasterio.warp
from affine import Affine

from msrs_jax.io.grid import Window
from msrs_jax.io.rasters import align
from msrs_jax.io.scene import open_scene
from tests.io.made import UTM, X, Y, cube, ids_of, labelled, npy, placed, refused, stripes, tif


def numbered(rows, cols):
    return np.arange(rows * cols, dtype="uint32").reshape(rows, cols)


def pair(tmp_path, pan, ms=(12, 17), ratio=None, **where):
    image = tif(tmp_path / "ms.tif", cube(*ms), **(placed(40) if where else {}))
    return open_scene(image, tif(tmp_path / "pan.tif", pan, **where), ratio=ratio)


@pytest.mark.parametrize(("shape", "ratio"), [((48, 68), 4), ((51, 74), 4), ((23, 33), 2)])
def test_by_size_pan_is_cropped_or_its_edge_repeated(shape, ratio, tmp_path):
    pan = numbered(*shape)
    scene = pair(tmp_path, pan)
    values, valid = scene.pan.read()
    assert scene.ratio == ratio and valid.all()
    np.testing.assert_array_equal(values[..., 0], np.pad(pan, (0, 1), "edge")[: 12 * ratio, : 17 * ratio])


def test_by_geotransform_a_larger_pan_is_cut_at_the_right_place(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    pan = numbered(60, 80)
    scene = pair(tmp_path, pan, **placed(10, X - 30, Y + 50))
    np.testing.assert_array_equal(scene.pan.read()[0][..., 0], pan[5:53, 3:71])
    assert scene.pan.grid.transform == placed()["transform"] and "by geotransform" in caplog.text


def test_landsat_half_pixel_shift_repeats_no_inner_pixel(tmp_path):
    pan = numbered(23, 33)
    values, valid = pair(tmp_path, pan, **placed(20, X + 10, Y - 10)).pan.read()
    np.testing.assert_array_equal(values[..., 0], np.pad(pan, (0, 1), "edge"))
    assert valid.all()


def test_a_ratio_of_4_012_does_not_drift(tmp_path):
    scene = pair(tmp_path, numbered(650, 650), (162, 162), **placed(40 * 162 / 650))
    values = scene.pan.read()[0][..., 0]
    assert scene.ratio == 4 and values.shape == (648, 648) and values[-1, -1] == 650 * 650 - 1
    assert np.abs(values[0] + 0.5 - (np.arange(648) + 0.5) * 650 / 648).max() <= 0.5
    np.testing.assert_array_equal(scene.pan.read(Window(300, 160, 9, 9))[0][..., 0], values[300:309, 160:169])


def test_ground_without_pan_is_nodata(tmp_path):
    pan = numbered(48, 36) + 1
    pan[5, 6] = 0
    wanted = np.broadcast_to(np.arange(17) < 10, (12, 17)).copy()  # the edge is repeated for one MS pixel
    wanted[1, 1] = False
    np.testing.assert_array_equal(pair(tmp_path, pan, nodata=0, **placed()).image.read()[1], wanted)


@pytest.mark.parametrize("kind", ["another crs", "rotated", "south up"])
def test_any_grid_gives_the_pixel_under_each_centre(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(align, "PIECE_VALUES", 4000)  # so that large windows are read in parts
    (lon,), (lat,) = rasterio.warp.transform(UTM, "EPSG:4326", [X - 203], [Y + 203])
    crs, transform = {
        "another crs": ("EPSG:4326", Affine(1.14e-4, 0, lon, 0, -0.9e-4, lat)),
        "rotated": (UTM, Affine(10, 0, X - 203, 0, -10, Y + 103) @ Affine.rotation(-7)),
        "south up": (UTM, Affine(10, 0, X - 203, 0, 10, Y - 703)),
    }[kind]
    values, valid = pair(tmp_path, numbered(120, 120), crs=crs, transform=transform).pan.read()
    rows, cols = np.indices((48, 68)).reshape(2, -1) + 0.5
    under = np.array(~transform @ np.array(rasterio.warp.transform(UTM, crs, X + 10 * cols, Y - 10 * rows)))
    assert valid.all()
    assert np.abs(np.array(np.divmod(values.ravel(), 120))[::-1] + 0.5 - under).max() < 0.502


@pytest.mark.parametrize(
    ("pan", "options", "cause"),
    [
        ((48, 68), placed(10, X + 9000), "do not overlap"),
        ((48, 120), {}, "48 x 120.*not a whole multiple.*12 x 17"),
        ((12, 17), {}, "1 times finer"),
        ((24, 34), {"ratio": 4}, "2 times finer.*ratio of 4"),
        ((48, 68, 3), {}, "3 bands, and PAN has one"),
    ],
)
def test_pairs_that_do_not_belong_together(pan, options, cause, tmp_path):
    with refused(cause):
        pair(tmp_path, np.ones(pan, "uint8"), **options)


@pytest.mark.parametrize("where", [{}, placed(2.5)])
def test_labels_on_a_finer_grid_take_the_commonest(where, tmp_path):
    truth = stripes()
    fine = truth.repeat(4, 0).repeat(4, 1)
    fine[1::4, 1::4] = fine[2::4, 2::4] = 22
    image = tif(tmp_path / "a.tif", cube(), **placed())
    np.testing.assert_array_equal(ids_of(labelled(image, tif(tmp_path / "l.tif", fine, **where))[1]), truth)


def test_single_pixel_labels_on_the_pan_grid_survive(tmp_path):
    fine, truth = np.zeros((54, 73), "uint8"), np.zeros((12, 17))
    fine[4, 7], fine[47, 67] = truth[1, 1], truth[11, 16] = 3, 5
    pan = npy(tmp_path / "pan.npy", numbered(54, 73))
    _, labels = labelled(npy(tmp_path / "a.npy", cube()), npy(tmp_path / "l.npy", fine), pan=pan)
    np.testing.assert_array_equal(ids_of(labels), truth)


def test_shifted_labels_are_placed_and_the_rest_is_not_background(tmp_path):
    image, truth = tif(tmp_path / "a.tif", cube(), **placed()), stripes()
    shifted = tif(tmp_path / "l.tif", truth, **placed(10, X + 30, Y - 20))
    wanted = np.full((12, 17), -1)
    wanted[2:, 3:] = truth[:-2, :-3]
    np.testing.assert_array_equal(ids_of(labelled(image, shifted, background=True)[1], -1), wanted)
    with refused("do not overlap"):
        labelled(image, tif(tmp_path / "far.tif", truth, **placed(10, X + 170)))
    with refused("12 x 16 pixels.*12 x 17"):
        labelled(image, npy(tmp_path / "l.npy", truth[:, 1:]))
