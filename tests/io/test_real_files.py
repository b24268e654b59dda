"""Other people's files, as they were published."""

import numpy as np
import pytest
import rasterio
import scipy.io

from msrs_jax.describe import describe
from msrs_jax.evaluate import evaluate
from msrs_jax.io.scene import open_scene
from tests.io.made import ids_of, labelled, npy, refused


@pytest.fixture(autouse=True)
def among_the_data(real_data, monkeypatch):
    monkeypatch.chdir(real_data)


def counts(labels):
    return dict(zip(labels.classes.ids, np.bincount(labels.index[labels.index >= 0]).tolist(), strict=True))


def test_every_file_can_be_described(real_data):
    paths = [path for path in real_data.glob("*/*") if not path.parent.name.startswith("ucmerced")]
    assert {describe(path)["kind"] for path in paths} == {"raster", "arrays", "vector"}


def test_indian_pines_in_all_its_forms():
    truth = scipy.io.loadmat("indian_pines/Indian_pines_gt.mat")["indian_pines_gt"]
    np.testing.assert_array_equal(ids_of(labelled(name="indian_pines")[1]), truth)
    older = ids_of(labelled(name="indian_pines", labels="indian_pines/92AV3GT.GIS")[1])
    np.testing.assert_array_equal(older.ravel(), np.fromfile("indian_pines/92AV3GT.GIS", "uint8", offset=128))
    train, test = (f"indian_pines/Indian{part}123_temp123.tif" for part in ("TR", "TE"))
    _, labels = labelled(name="indian_pines", labels=train, test_labels=test)
    assert ((labels.index >= 0).sum(), labels.fixed_test.sum()) == (695 + 9671, 9671)
    with refused("number their classes differently"):
        labelled(name="indian_pines", test_labels=test)
    scene, labels = labelled("indian_pines/Indian_subset.mat", "indian_pines/Indian_subset.mat")
    assert scene.image.bands == 200 and counts(labels) == {2: 1005, 6: 358, 10: 732, 11: 1474}


@pytest.mark.parametrize(
    ("name", "file", "saved_as", "shape", "pixels"),
    [
        ("pavia_university", "PaviaU_gt", "PaviaU_gt", (610, 340), 42776),
        ("pavia_centre", "Pavia_gt", "Pavia_gt", (1096, 715), 148152),
        ("salinas", "Salinas_gt", "Salinas_gt", (512, 217), 54129),
        ("houston2013", "Houstonlabel", "Houston_gt", (349, 1905), 15029),
    ],
)
def test_catalogued_labels_match_their_sums_and_names(
    name, file, saved_as, shape, pixels, real_data, data_dir, caplog
):
    (data_dir / f"{saved_as}.mat").symlink_to(real_data.resolve() / f"labels/{file}.mat")
    _, labels = labelled(npy(data_dir / "blank.npy", np.ones((*shape, 2), "uint8")), name=name)
    assert sum(counts(labels).values()) == pixels and "WARNING" not in caplog.text
    assert not any(name.startswith("class") for name in labels.classes.names)


def test_houston(tmp_path):
    both = "houston_crop/houston_dataset.mat"
    with refused("hyprImg.*rgbImg"):
        labelled(both, both)
    scene, voted = labelled(f"{both}:hyprImg", both)
    pair, labels = labelled("houston_crop/ms.tif", "houston_crop/labels.tif", pan="houston_crop/pan.tif")
    assert (scene.image.bands, pair.ratio, len(labels.classes)) == (48, 4, 10)
    fine = scipy.io.loadmat(both)["clasLabs"].reshape(128, 4, 128, 4)
    votes = np.stack([(fine == value).sum(axis=(1, 3)) for value in range(13)])
    np.testing.assert_array_equal(np.take_along_axis(votes, ids_of(voted)[None], 0)[0], votes.max(0))
    blank = npy(tmp_path / "a.npy", np.ones((349, 1905, 2), "uint8"))
    file = "labels/houston_gt.mat"
    assert (
        labelled(blank, f"{file}:houston_gt_tr", test_labels=f"{file}:houston_gt_te")[1].fixed_test.sum()
        == 12197
    )


def test_paris_and_shanghai():
    ms, pan = "paris/MUL_AOI_3_Paris_img197.tif", "paris/PAN_AOI_3_Paris_img197.tif"
    scene, labels = labelled(ms, "paris/buildings_AOI_3_Paris_img197.geojson", pan=pan, background=True)
    assert scene.pan.grid.shape == (648, 648) and counts(labels) == {0: 24080, 1: 2164}
    fine = scene.pan.read()[0].reshape(162, 4, 162, 4).mean(axis=(1, 3))
    coarse = scene.image.read()[0][..., 1:6].mean(axis=-1)
    shifts = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]
    likeness = [np.corrcoef(np.roll(fine, shift, (0, 1)).ravel(), coarse.ravel())[0, 1] for shift in shifts]
    assert shifts[np.argmax(likeness)] == (0, 0)
    names = (f"shanghai/{kind}_AOI_4_Shanghai_img1920.tif" for kind in ("MUL", "PAN"))
    assert open_scene(*names, bands=8, ratio=4).pan.read()[1].all()


def test_elkton_polygons_burn_to_the_published_raster():
    bands = ",".join(f"elkton/L8-B{band}-Elkton-VA.tiff" for band in range(1, 8))
    polygons, raster = "elkton/L8-Labels-Elkton-VA.geojson", "elkton/L8-Labels-Elkton-VA.tiff"
    scene, labels = labelled(bands, polygons, pan="elkton/L8-B8-Elkton-VA.tiff")
    assert (scene.image.bands, scene.ratio, scene.pan.grid.shape) == (7, 2, (338, 372))
    with rasterio.open(raster) as published:
        np.testing.assert_array_equal(ids_of(labels, 255), published.read(1))
    assert evaluate(raster, polygons)["confusion"] == np.diag([419, 1108, 99]).tolist()


@pytest.mark.parametrize(("part", "unlabelled"), [("001t1", 7920), ("005t4", 0)])
def test_dubai_masks(part, unlabelled):
    _, labels = labelled(f"dubai/image_part_{part}.jpg", f"dubai/mask_part_{part}.png", ignore="#9b9b9b")
    assert sorted(labels.classes.colours) == ["#3c1098", "#6ec1e4", "#8429f6", "#e2a929", "#fedd3a"]
    assert (labels.index < 0).sum() == unlabelled


def test_geopackages():
    image = "new_brunswick/23322E759967N_clipped_1m_1of2.tif"
    _, labels = labelled(
        image, "new_brunswick/BakerLake_2017_clipped.gpkg", label_field="Quatreclasses", ignore="255"
    )
    assert labels.classes.ids == (1, 2, 3, 4)
    scene, labels = labelled(",".join(f"vegas/{b}.tif" for b in "BGRN"), "vegas/labels.gpkg", background=True)
    assert scene.image.bands == 4 and counts(labels) == {0: 162245, 1: 13693}


def test_envi():
    stem = "envi/ang20150420t182808_corr_v1e_img"
    scene, labels = labelled(f"{stem}_4200-4210_70-80.hdr", f"{stem}_class_mining_4200-4210_70-80.img")
    raw = np.fromfile(f"{stem}_4200-4210_70-80.img", "<f4").reshape(10, 10, 432)
    assert scene.image.bands == 373 and counts(labels) == {1: 12, 3: 2}
    np.testing.assert_array_equal(scene.image.read()[0][..., 0], raw[..., 7])
    assert labels.classes.names[0].startswith("Schwertmannite") and labels.classes.colours[0] == "#ff0000"
    path = "envi/Bavaria_farmland_LMU_Hyspex_subset.bsq"
    raw = np.fromfile(path, "<i2").reshape(232, 50, 50)
    np.testing.assert_array_equal(open_scene(path).image.read()[0], raw.transpose(1, 2, 0))


def test_a_landsat_folder_as_delivered(real_data):
    if not (folder := real_data.parent / "scenes" / "amazon").is_dir():
        pytest.skip("needs the Landsat 5 product")
    scene, labels = labelled(folder, folder / "polygons.geojson", bands=("blue", "B04", "7"))
    assert [band.name for band in scene.image.band_info] == ["B1", "B4", "B7"]
    assert scene.grid.shape == (310, 287) and scene.image.band_info[0].scaled and len(labels.classes) == 4
