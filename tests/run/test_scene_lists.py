"""Training on a list of scenes, mapping one, and starting from an earlier run."""

import csv
import logging
import os
import shutil
from dataclasses import replace

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from flax import nnx
from PIL import Image

from benchmarks import synthetic
from msrs_jax.config import load_config
from msrs_jax.datasets.roles import TRAIN
from msrs_jax.datasets.scene_lists import read_list
from msrs_jax.errors import UserError
from msrs_jax.inference import mapping
from msrs_jax.io import maps
from msrs_jax.io.grid import Grid, tile_windows
from msrs_jax.predict import predict
from msrs_jax.run.kinds import load_problem
from msrs_jax.run.stored_model import load_model
from msrs_jax.sampling.pipeline import training_batches
from msrs_jax.train import train
from tests.networks import by_path

SHAPES = {"a": (30, 41), "b": (35, 22), "c": (24, 24), "d": (41, 30), "e": (19, 33)}
SPLIT = {"a": "train", "b": "train", "c": "validation", "d": "test", "e": "test"}
SMALL = {
    "model.width": 8,
    "model.modules": 1,
    "model.feedback": False,
    "model.mask": False,
    "model.patch": 10,
}
SMALL |= {"train.steps": 40, "train.warmup_steps": 0, "train.learning_rate": 0.02, "train.batch_size": 8}
TILES = SMALL | {"model.weights": None}


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def write_list(folder, bands=4, ratio=None, **split):
    """Scenes of three classes, but `a` has two."""
    rows = []
    for name, shape in SHAPES.items():
        files = synthetic.write_scene(folder / name, *shape, bands, 2 if name == "a" else 3, ratio=ratio)
        os.rename(files["data.image"], folder / name / f"{name}.tif")  # noqa: PTH104
        rows.append(
            f"{name}/{name}.tif,{name}/labels.tif,{f'{name}/pan.tif' * bool(ratio)},{(SPLIT | split)[name]}"
        )
    (folder / "scenes.csv").write_text("\n".join(["image,labels,pan,split", *rows]))
    return {"data.scenes": str(folder / "scenes.csv")}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    keys = write_list(folder) | TILES | {"refine.head": True, "refine.smoothing": True, "train.refit": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MSRS_DATA_DIR", str(folder / "cache"))
        return folder, train(
            load_config("feedback_fcn_tiles", keys | {"train.class_weights": "sqrt"}), folder / "run"
        )


def test_every_scene_is_mapped_and_the_test_scenes_are_pooled(run):
    folder, metrics = run
    hits = {
        name: read(folder / f"run/maps/{name}.tif") == read(folder / name / "labels.tif") for name in SHAPES
    }
    assert (
        metrics["oa"] == pytest.approx(np.concatenate([hits["d"], hits["e"]], None).mean())
        and metrics["oa"] > 0.95
    )
    assert metrics["support"] == 41 * 30 + 19 * 33 and 0.5 < metrics["network"]["oa"] <= metrics["oa"]
    assert metrics["baselines"]["rival"]["oa"] > 0.8 and metrics["oa_interval"]["groups"] == 2
    with (folder / "run/by_scene.csv").open() as file:
        table = {row["name"]: (row["split"], float(row["oa"])) for row in csv.DictReader(file)}
    assert table == {name: (SPLIT[name], pytest.approx(hits[name].mean())) for name in SHAPES}
    assert (read(folder / "run/final/maps/e.tif") == read(folder / "e/labels.tif")).mean() > 0.95
    assert metrics["baselines"]["classical"]["oa"] > 0.8
    assert metrics["borders"]["near"]["support"] + metrics["borders"]["away"]["support"] == metrics["support"]
    # All five have one georeference, as dates of one place have.
    assert metrics["split"]["shared_tested"] == metrics["support"] and metrics["by_distance"][0]["to"] == 0
    page = (folder / "run/report.html").read_text()
    assert "ground that it did see" in page and '<th scope="row">e</th><td>test</td>' in page


def test_predict_compiles_once_and_a_repeat_maps_only_what_has_changed(run, tmp_path, monkeypatch):
    folder, written, programs = shutil.copytree(run[0], tmp_path / "copy"), [], []
    make, trace = maps.MapWriter, mapping.tile_program

    def mapped(model):
        written.clear()
        predict(folder / model, folder / "scenes.csv", tmp_path / "maps")
        assert programs[-1]._cache_size() == bool(written)
        return "".join(written)

    monkeypatch.setattr(maps, "MapWriter", lambda *x, **k: written.append(x[0].stem) or make(*x, **k))
    monkeypatch.setattr(mapping, "tile_program", lambda *x: programs.append(trace(*x)) or programs[-1])
    assert mapped("run") == "abcde"
    assert all(
        np.array_equal(read(tmp_path / f"maps/{n}.tif"), read(folder / f"run/maps/{n}.tif")) for n in SHAPES
    )
    assert mapped("run") == ""
    (tmp_path / "maps/b.tif").unlink()
    shutil.copy(folder / "e/e.tif", folder / "c/c.tif")
    assert mapped("run") == "bc" and mapped("run/final") == "abcde"

    predict(folder / "run", folder / "scenes.csv", tmp_path / "maps", polygons=tmp_path / "polygons")
    assert sorted(path.name for path in (tmp_path / "polygons").iterdir()) == [
        f"{name}.gpkg" for name in SHAPES
    ]

    (tmp_path / "masks").mkdir()
    (tmp_path / "masks/d.tif").write_text("mine")
    for out, message in (
        ("masks", "not written by"),
        ("copy/a", "is an input"),
        ("one.tif", "must be a folder"),
    ):
        with pytest.raises(UserError, match=message):
            predict(folder / "run", folder / "scenes.csv", tmp_path / out)
    assert [path.read_text() for path in (tmp_path / "masks").iterdir()] == ["mine"]


def batches(problem, steps=30):
    return list(training_batches(problem.train, 8, slice(8), range(steps), seed=0, augment=True))


def test_no_label_of_a_held_out_scene_reaches_the_dense_loss(tmp_path):
    config = load_config("feedback_fcn_tiles", write_list(tmp_path) | TILES)
    before = batches(load_problem(config))
    for name in "cde":
        with rasterio.open(tmp_path / name / "labels.tif", "r+") as file:
            file.write(file.read() % 30 + 10)
    np.testing.assert_equal(batches(load_problem(config)), before)
    labels, images = (np.concatenate([batch[key] for batch in before]) for key in ("label", "image"))
    assert labels.shape == (240, 10, 10) and (labels >= 0).mean() > 0.6
    assert_labels_follow_images(images[labels >= 0], labels[labels >= 0])


def assert_labels_follow_images(spectra, labels):
    means = np.stack([spectra[labels == k].mean(0) for k in range(3)])
    assert np.array_equal(np.square(spectra[:, None] - means).sum(-1).argmin(1), labels)


def test_in_one_scene_only_training_pixels_reach_the_dense_loss(tmp_path):
    files = synthetic.write_scene(tmp_path, 30, 30, 4, 3)
    with rasterio.open(files["data.image"], "r+") as file:
        file.write(np.arange(900, dtype=np.uint16).reshape(30, 30), 1)  # each pixel's own number
    keys = files | TILES | {"split.kind": "random", "split.train": 0.3, "split.val": 0.3}
    problem = load_problem(load_config("feedback_fcn_tiles", keys))
    problem.write_split(tmp_path)
    normaliser, found = problem.task.spec.normalisers["image"], batches(problem, 60)
    labels, images = (np.concatenate([batch[key] for batch in found]) for key in ("label", "image"))
    numbers = np.rint(images[labels >= 0, 0] / normaliser.scale[0] + normaliser.mean[0]).astype(int)
    assert set(numbers) == set(np.flatnonzero(read(tmp_path / "split.tif") == TRAIN))
    assert np.array_equal(read(files["data.labels"]).ravel()[numbers], 10 * labels[labels >= 0] + 10)


def test_dense_class_weights_count_only_the_labels_that_train(tmp_path):
    files = synthetic.write_scene(tmp_path, 60, 60, 4, 3)
    keys = files | TILES | {"split.kind": "blocks", "split.train": 40, "split.val": 5}
    problem = load_problem(load_config("feedback_fcn_tiles", keys))
    assert problem.training.dense_counts == [40, 40, 40] and min(problem.training.class_sizes) > 100


@pytest.mark.parametrize(
    ("name", "bands", "ratio", "keys"),
    [
        ("sms_aacf", 20, None, {"model.components": 7, "model.large_patch": 9, "features.smoothing": 0}),
        ("feedback_fcn", 4, None, {"model.patch": 7}),
        ("agcnet", 4, 2, {}),
        ("scca_net", 4, 2, {"model.patch": 8, "model.sampling": "antss"}),
    ],
)
def test_each_network_s_records_hold_the_patches_of_their_labels(
    tmp_path, data_dir, name, bands, ratio, keys
):
    counts = {"split.train": 60, "split.val": 10, "features.transform": "paper", "train.swap_context": 0.5}
    problem = load_problem(load_config(name, write_list(tmp_path, bands, ratio) | keys | counts))
    assert np.bincount(problem.train.labels).tolist() == [60] * 3 and list(data_dir.rglob("*.array_record"))
    assert np.bincount(problem.validation.labels).tolist() == [10] * 3
    for samples in (problem.train, problem.validation):
        randoms = (
            np.random.default_rng(0).random((len(samples.labels), 8)) if samples is problem.train else None
        )
        batch = samples.batch(np.arange(len(samples.labels)), randoms, True)
        image = batch["ms" if ratio else "image"].astype(float)
        assert image.shape[1] == problem.task.patch
        if name != "scca_net":  # ANTSS moves the pixel off the centre
            position = batch.get("position", np.full((len(image), 2), problem.task.patch // 2))
            assert_labels_follow_images(
                image[np.arange(len(image)), *position.T][:, : 4 if name != "sms_aacf" else 2], samples.labels
            )
    # Tiles of one shape, and so one compilation, whatever the scene.
    shapes, task = set(), problem.task
    for entry in read_list(tmp_path / "scenes.csv", labelled=False):
        scene = replace(mapping.open_for(task, entry.image, entry.pan), largest=Grid(41, 41))
        for window in tile_windows(scene.grid, 16, scene.largest):
            shapes.add(tuple(x.shape for x in task.tile_reader(scene)(window).values()))
    assert len(shapes) == 1


def test_odd_scenes_are_all_named_before_any_work(tmp_path, data_dir):
    config = load_config("feedback_fcn_tiles", write_list(tmp_path) | TILES)
    for name in "be":
        synthetic.write_image(tmp_path / name / f"{name}.tif", read(tmp_path / name / "labels.tif"), 5)
    with pytest.raises(UserError, match=r"(?s)2 of the scenes.*\nb: .*5 bands.*\ne: .*5 bands"):
        train(config, tmp_path / "run")
    (tmp_path / "c/labels.tif").write_text("cut off")
    with pytest.raises(UserError, match="(?s)3 of the scenes.*\nc: "):
        train(config, tmp_path / "run")
    assert not list(data_dir.iterdir()) and not (tmp_path / "run/config.json").exists()


def test_scenes_with_another_offset_or_band_order_are_brought_to_the_first_s(tmp_path):
    config, names = load_config("feedback_fcn_tiles", write_list(tmp_path) | TILES), ["B2", "B3", "B4", "B8"]
    for name in SHAPES:
        with rasterio.open(tmp_path / name / f"{name}.tif", "r+") as file:
            file.descriptions, file.scales = names, [1e-4] * 4
    before = batches(load_problem(config), 5)
    with rasterio.open(tmp_path / "b/b.tif", "r+") as file:
        file.write(file.read()[::-1] + 1000)
        file.descriptions, file.offsets = names[::-1], [-0.1] * 4
    problem = load_problem(config)
    for ours, expected in zip(batches(problem, 5), before, strict=True):
        np.testing.assert_allclose(ours["image"], expected["image"], atol=1e-4)
    profile = problem.task.spec.profile
    assert [band.name for band in profile.bands] == names and profile.pixel_metres == 4


def test_folders_of_photographs_and_masks_share_classes_by_colour(tmp_path):
    colours, rng = np.array([[255, 0, 0], [0, 255, 0], [0, 0, 255]], np.uint8), np.random.default_rng(0)
    for kind in ("images", "masks"):
        (tmp_path / kind).mkdir()
    for i in range(4):  # each lacks a class, and two are palette files with orders of their own
        index = (np.indices((20, 20))[0] // 10 + i) % 3
        noise = rng.integers(0, 20, (20, 20, 3), np.uint8)
        Image.fromarray(colours[index] // 2 + noise).save(tmp_path / f"images/tile_{i}.png")
        mask = Image.fromarray(colours[index])
        if i % 2:
            mask = Image.fromarray(((index + i) % 3 + 1).astype(np.uint8))
            mask.putpalette(np.vstack([[0, 0, 0], np.roll(colours, i, 0)]).astype(np.uint8).ravel().tolist())
        mask.save(tmp_path / f"masks/tile_{i}_mask.png")
    folders = {"data.image": tmp_path / "images", "data.labels": tmp_path / "masks"}
    problem = load_problem(load_config("feedback_fcn_tiles", folders | TILES))
    classes = problem.task.spec.classes
    assert sorted(classes.colours) == ["#0000ff", "#00ff00", "#ff0000"]
    labels, images = (
        np.concatenate([batch[key] for batch in batches(problem)]) for key in ("label", "image")
    )
    bright = np.array([["#ff0000", "#00ff00", "#0000ff"].index(colour) for colour in classes.colours])
    assert np.array_equal(images[labels >= 0].argmax(-1), bright[labels[labels >= 0]])


def test_one_vector_file_labels_a_folder_and_need_not_reach_every_tile(tmp_path, caplog):
    (tmp_path / "tiles").mkdir()
    for i in range(4):
        path = tmp_path / f"tiles/site{i}.tif"
        synthetic.write_image(path, np.indices((20, 20))[1] // 10 * 10 + i, 4)
        with rasterio.open(path, "r+") as file:
            file.transform = rasterio.transform.from_origin(500_000 + 1000 * i, 4_000_000, 4, 4)
    west = [500_000 + 1000 * i + 40 * k for i in range(3) for k in range(2)]
    boxes = shapely.to_wkb([shapely.box(x, 3_999_960, x + 40, 4_000_000) for x in west])
    names = np.array(["wood", "water"] * 3, object)
    pyogrio.raw.write(
        tmp_path / "all.gpkg", boxes, [names], ["class"], crs="EPSG:32633", geometry_type="Polygon"
    )
    with caplog.at_level(logging.WARNING):
        keys = {"data.image": tmp_path / "tiles", "data.labels": tmp_path / "all.gpkg"}
        problem = load_problem(load_config("feedback_fcn_tiles", keys | TILES))
    assert sorted(problem.task.spec.classes.names) == ["water", "wood"] and problem.training.class_sizes == [
        200,
        200,
    ]
    assert "only mapped: site3" in caplog.text


@pytest.mark.parametrize("classes", [3, 2])
def test_init_takes_the_weights_and_preprocessing_and_a_new_classifier_for_other_classes(
    run, tmp_path, classes
):
    earlier, trained = load_model(run[0] / "run")
    keys = synthetic.write_scene(tmp_path, 30, 30, 4, classes) | TILES | {"split.kind": "random"}
    problem = load_problem(load_config("feedback_fcn_tiles", keys | {"train.init": run[0] / "run"}))
    assert problem.task.spec.normalisers["image"].to_json() == earlier.spec.normalisers["image"].to_json()
    assert "train.init" in problem.fingerprints
    before, after = by_path(nnx.state(trained)), by_path(nnx.state(problem.task.initial_network(0)))
    changed = {name.split(".")[0] for name in before if not np.array_equal(before[name], after[name])}
    assert changed == (set() if classes == 3 else {"classifiers"})
    assert after["classifiers.0.bias"].shape == (classes,)


def test_an_init_that_does_not_fit_is_refused_with_the_keys_to_set(run, tmp_path):
    keys = TILES | {"train.init": run[0] / "run"}
    files = synthetic.write_scene(tmp_path, 30, 30, 4, 3)
    with pytest.raises(UserError, match="--config.model.width=8"):
        load_problem(load_config("feedback_fcn_tiles", files | keys | {"model.width": 12}))
    with pytest.raises(UserError, match="a run of feedback_fcn"):
        load_problem(load_config("sms_aacf", files | {"train.init": run[0] / "run"}))
    with pytest.raises(UserError, match="5 bands"):
        load_problem(load_config("feedback_fcn_tiles", synthetic.write_scene(tmp_path, 30, 30, 5, 3) | keys))
