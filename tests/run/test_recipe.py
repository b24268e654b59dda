"""A config for users' files, from polygons to the scored and the final map."""

import json
import shutil

import numpy as np
import pytest
import rasterio

from benchmarks import synthetic
from msrs_jax import cli
from msrs_jax.config import load_config, loading
from msrs_jax.errors import UserError
from msrs_jax.predict import predict
from msrs_jax.run.kinds import load_problem
from msrs_jax.run.stored_model import load_model
from msrs_jax.train import train
from msrs_jax.training import orbax_folder
from tests import tiny

NETWORK = "feedback_fcn"
SMALL = {"model.width": 8, "model.modules": 1, "model.feedback": False, "model.mask": False}
SMALL |= {"train.steps": 20, "train.checkpoint_every": 4, "train.batch_size": 8}


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def rewrite(source, target, change, **profile):
    with rasterio.open(source) as file:
        values, profile = change(file.read()), file.profile | profile
    with rasterio.open(target, "w", **profile | {"count": len(values), "dtype": values.dtype}) as file:
        file.write(values)
    return str(target)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Small plots in the middle of fields, on a scene whose second band is empty."""
    folder = tmp_path_factory.mktemp("plots")
    files = synthetic.write_scene(folder, 40, 60, 4, 3, field=10)
    plots = (np.indices((40, 60)) % 10 // 3 == 1).all(0)
    image = rewrite(files["data.image"], folder / "a.tif", lambda x: np.insert(x, 1, 9999, 0), nodata=9999)
    labels = rewrite(files["data.labels"], folder / "plots.tif", lambda x: x * plots)
    return SMALL | {"data.image": image, "data.labels": labels}


@pytest.fixture(scope="module")
def run(keys, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, train(load_config(NETWORK, keys), folder)


def test_both_maps_are_right_and_predict_repeats_each(keys, run, tmp_path):
    folder, metrics = run
    truth = read(keys["data.image"].replace("a.tif", "labels.tif"))
    for model in (folder, folder / "final"):
        assert np.mean(read(model / "map.tif") == truth) > 0.97
        again = predict(model, keys["data.image"], tmp_path / "map.tif")
        assert np.array_equal(read(again), read(model / "map.tif"))
        areas = metrics["areas"]["map" if model == folder else "final"]["classes"]
        assert [row["pixels"] for row in areas] == [np.sum(read(again) == row["id"]) for row in areas]
    assert (metrics["split"]["kind"], metrics["refit"]["steps"]) == ("groups", 8)
    assert metrics["oa_interval"]["groups"] == 6 and metrics["network"]["oa"] <= metrics["oa"] == 1
    page = (folder / "report.html").read_text()
    assert all(
        words in page for words in ("whole polygons", "bare network", "final/map.tif", "RBF SVM on bands")
    )


def test_the_final_model_has_learnt_every_label(keys, run):
    config, labelled = load_config(NETWORK, keys), np.count_nonzero(read(keys["data.labels"]))
    assert len(load_problem(config).all_labels().samples.labels) == labelled
    (scored, first), (final, second) = (load_model(run[0] / name) for name in ("", "final"))
    assert scored.spec.refinement.head.centres.shape[1] == labelled - run[1]["support"]
    assert final.spec.refinement.head.centres.shape[1] == labelled
    assert not np.array_equal(first.stem.kernel[...], second.stem.kernel[...])
    assert final.spec.dropped_bands == (2,) and final.options.dilation == 1
    assert orbax_folder.load(run[0] / "model")[1]["format_version"] == 2


def test_a_run_stopped_in_its_refit_ends_as_if_it_had_not_been(keys, run, tmp_path):
    folder = shutil.copytree(run[0], tmp_path / "run")
    for name in ("report.html", "metrics.json", "final/map.tif"):
        (folder / name).unlink()
    for name in ("final/model", "final/checkpoints/8"):
        shutil.rmtree(folder / name)
    with pytest.raises(UserError, match="has not finished"):
        predict(folder / "final", keys["data.image"], tmp_path / "map.tif")
    train(load_config(NETWORK, keys), folder)
    np.testing.assert_equal(
        orbax_folder.load(folder / "final/model"), orbax_folder.load(run[0] / "final/model")
    )


def test_no_test_label_reaches_the_model(keys, tmp_path):
    south = np.arange(40)[:, None] >= 30
    keys = keys | {"data.labels": rewrite(keys["data.labels"], tmp_path / "north.tif", lambda x: x * ~south)}
    plots, models = keys["data.image"].replace("a.tif", "plots.tif"), []
    for name, change in (
        ("true", lambda x: x * south),
        ("wrong", lambda x: (x % 30 + 10) * (south & (x > 0))),
    ):
        fixed = {"data.test_labels": rewrite(plots, tmp_path / f"{name}.tif", change)}
        metrics = train(load_config(NETWORK, keys | fixed), tmp_path / name)
        assert metrics["oa"] == (name == "true") and metrics["split"]["unused"] == 0
        models.append(orbax_folder.load(tmp_path / name / "model"))
    np.testing.assert_equal(*models)
    with pytest.raises(UserError, match="without train.refit"):
        predict(tmp_path / "true/final", keys["data.image"], tmp_path / "map.tif")


def test_a_fixed_test_set_turns_refit_off_unless_it_is_asked_for():
    fixed = {"data.test_labels": "test.tif"}
    assert load_config(NETWORK).train.refit and not load_config(NETWORK, fixed).train.refit
    assert load_config(NETWORK, fixed | {"train.refit": True}).train.refit


def test_the_papers_configs_use_none_of_the_recipe():
    for name in loading.shipped_configs():
        if name.endswith(("_paper", "_pu", "_pc", "_sa", "_hu", "_ucm", "_aid", "_nwpu")):
            config = load_config(name)
            assert (config.split.kind, config.features.transform) == ("random", "paper")
            assert not any([*vars(config.refine).values(), config.features.smoothing, config.train.refit])
            assert (config.train.swap_context, config.train.balance) == (0, None)


# The shipped config of format 1, where it differs from today's, and the keys that format 1 did not have.
FORMAT_1 = {"split.kind": "blocks", "split.train": 10, "split.val": 5, "train.learning_rate": 1e-3}
ADDED = {
    "split.val_apart": False,
    "model.dilation": 2,
    "features.transform": "paper",
    "features.smoothing": 0,
}
ADDED |= {"refine.head": False, "refine.smoothing": False, "train.refit": False, "train.balance": None}
ADDED |= {"train.swap_context": 0, "train.swap_keep": 2}


def test_an_unfinished_folder_keeps_its_values_when_the_shipped_config_changes(keys, tmp_path, capsys):
    keys, straight = keys | {"model.patch": 5}, tmp_path / "straight"
    train(load_config(NETWORK, keys | FORMAT_1 | ADDED), straight)
    folder = shutil.copytree(
        straight, tmp_path / "old", ignore=shutil.ignore_patterns("20", "model", "*.html")
    )
    stored = json.loads((folder / "config.json").read_text())
    del stored["origin"]
    for section, name in (key.split(".") for key in ADDED):
        del stored["config"][section][name]
    (folder / "config.json").write_text(json.dumps(stored))

    command = ["--config", NETWORK, "--workdir", str(folder), *tiny.flags(keys)]
    assert cli.exit_status("train", [*command, "--config.train.learning_rate=0.5"]) == 2
    assert cli.exit_status("train", command) == 0
    said = capsys.readouterr().err
    assert "keeps its stored ones" in said and "split.train=10" in said and "Resuming at step 16" in said
    np.testing.assert_equal(orbax_folder.load(folder / "model"), orbax_folder.load(straight / "model"))
    assert cli.exit_status("train", command) == 0 and "finished already" in capsys.readouterr().err
    # What a user chose for a run is not a shipped value, so leaving it out is another config.
    assert cli.exit_status("train", ["--config", NETWORK, "--workdir", str(straight), *tiny.flags(keys)]) == 2
