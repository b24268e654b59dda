"""A scene of many tiles: its partial scored map, its records, and commands that are stopped on it."""

import json
import logging
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from benchmarks import synthetic
from msrs_jax.config import load_config
from msrs_jax.errors import UserError
from msrs_jax.inference import journal, mapping
from msrs_jax.predict import predict
from msrs_jax.refining import refinement
from msrs_jax.run import sampler, scene_tester
from msrs_jax.run.kinds import load_problem
from msrs_jax.sampling.pipeline import training_batches
from msrs_jax.tasks.dense import DenseTask
from msrs_jax.train import train
from tests import tiny
from tests.run.test_recipe import SMALL, read, rewrite

SHAPE = 128, 192


@pytest.fixture(scope="module", autouse=True)
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DenseTask, "tile_size", 32)
        patch.setattr(scene_tester, "LABELLED_TILE", 8)
        patch.setattr(refinement.Refinement, "tile_size", lambda *_: 32)
        patch.setattr(refinement, "_TILE_VALUES", 1)
        yield


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Plots in one corner of a noisy scene."""
    folder, (rows, cols) = tmp_path_factory.mktemp("scene"), np.indices(SHAPE)
    files, rng = synthetic.write_scene(folder, *SHAPE, 4, 3, field=10), np.random.default_rng(0)
    plots = (rows % 10 // 3 == 1) & (cols % 10 // 3 == 1) & (rows < 50) & (cols < 60)
    image = rewrite(
        files["data.image"], folder / "a.tif", lambda x: x + rng.integers(0, 2000, x.shape, np.uint16)
    )
    labels = rewrite(files["data.labels"], folder / "plots.tif", lambda x: x * plots)
    return SMALL | {"data.image": image, "data.labels": labels, "map.scored_pixels": 10_000}


@pytest.fixture(scope="module")
def run(keys, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, train(load_config("feedback_fcn", keys), folder)


class Notes(list):
    """The tiles that are finished, by stage. Ctrl-C comes after the tile numbered `stop`."""

    stop = None

    def __init__(self, monkeypatch):
        def note(own, stage, tile, note=journal.TileJournal.note):
            note(own, stage, tile)
            self.append((own._out.parent.name, stage, *tile[:2]))
            if len(self) == self.stop:
                raise KeyboardInterrupt

        monkeypatch.setattr(journal.TileJournal, "note", note)


def hidden(folder):
    return [path.name for path in folder.rglob(".*") if path.name != ".lock"]


def test_the_scored_map_is_the_labelled_tiles_of_the_whole_one_and_says_so(keys, run, tmp_path):
    folder, metrics = run
    scored, whole = read(folder / "map.tif"), read(predict(folder, keys["data.image"], tmp_path / "map.tif"))
    assert metrics["refinement"]["smoothing"] and metrics["unmapped"] == 0
    assert scored[read(keys["data.labels"]) > 0].all() and np.mean(scored > 0) < 0.2
    assert np.array_equal(scored[scored > 0], whole[scored > 0])
    assert read(folder / "final/map.tif").all() and not hidden(folder)
    assert metrics["areas"]["map"]["partial"] and "partial" not in metrics["areas"]["final"]
    assert "covers only the tiles that hold labels" in (folder / "report.html").read_text()


def test_a_run_with_no_final_map_scores_a_whole_one(keys):
    tester = load_problem(load_config("feedback_fcn", keys | {"train.refit": False})).tester
    assert tester._tiles(tester.split.scene(0)) is None


def test_a_stopped_predict_goes_on_in_every_stage_to_the_same_bytes(keys, run, tmp_path, monkeypatch):
    notes = Notes(monkeypatch)

    def files(name):
        folder = tmp_path / name
        predict(run[0], keys["data.image"], folder / "m.tif", probabilities=folder / "p.tif")
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    expected, every = files("straight"), [note[1:] for note in notes]
    assert len(every) == 2 * 24 and len(expected) == 3
    notes.clear()
    for notes.stop in (5, 30, 40):
        with pytest.raises(KeyboardInterrupt):
            files("stopped")
        assert [path.name for path in (tmp_path / "stopped").iterdir()] == [".m.tif.msrs-tiles"]
    assert files("stopped") == expected and [note[1:] for note in notes] == every


@pytest.mark.parametrize("change", ["model", "image", "nodata", "damage"])
def test_finished_tiles_of_another_map_are_not_used(change, keys, run, tmp_path, monkeypatch):
    notes, image = Notes(monkeypatch), shutil.copy(keys["data.image"], tmp_path / "a.tif")
    notes.stop = 3
    with pytest.raises(KeyboardInterrupt):
        predict(run[0], image, tmp_path / "m.tif")
    if change == "image":
        rewrite(keys["data.image"], image, lambda x: x[:, ::-1])
    if change == "damage":
        (tmp_path / ".m.tif.msrs-tiles/network.probabilities").write_bytes(b"")
    notes.stop = 4
    with pytest.raises(KeyboardInterrupt):
        model = run[0] / "final" if change == "model" else run[0]
        predict(model, image, tmp_path / "m.tif", nodata=0 if change == "nodata" else None)
    assert notes[3] == notes[0]


def test_two_commands_cannot_write_one_map(tmp_path):
    with journal.TileJournal(tmp_path / "m.tif"), pytest.raises(UserError, match="Another command"):
        journal.TileJournal(tmp_path / "m.tif").__enter__()
    assert not list(tmp_path.iterdir())


def test_a_train_stopped_in_its_final_map_has_its_models_and_maps_no_tile_twice(
    keys, run, tmp_path, monkeypatch, caplog
):
    folder, config = shutil.copytree(run[0], tmp_path / "run"), load_config("feedback_fcn", keys)
    for name in ("report.html", "metrics.json", "map.tif", "final/map.tif"):
        (folder / name).unlink()
    for name in ("model", "final/model"):
        shutil.rmtree(folder / name)
    notes, write = Notes(monkeypatch), mapping.Mapper.write

    def stopping(mapper, network, refined, jobs):
        (job,) = jobs
        assert (job.out.parent / "model").is_dir()
        notes.stop = notes.stop or (len(notes) + 30 if job.out.parent.name == "final" else None)
        write(mapper, network, refined, [job])

    monkeypatch.setattr(mapping.Mapper, "write", stopping)
    with pytest.raises(KeyboardInterrupt):
        train(config, folder)
    with caplog.at_level(logging.INFO, "msrs_jax"):
        timings = dict.fromkeys(("training", "refit", "mapping"))
        assert train(config, folder) | timings == run[1] | timings
    assert len(set(notes)) == len(notes) and "18 of 24 tiles are left" in caplog.text and not hidden(folder)
    assert sum(note[:2] == ("run", "network") for note in notes) < 24
    for name in ("map.tif", "final/map.tif"):
        assert (folder / name).read_bytes() == (run[0] / name).read_bytes()


def test_an_edited_map_and_a_user_s_own_files_outlive_a_repeat(keys, run, tmp_path):
    folder, config = shutil.copytree(run[0], tmp_path / "run"), load_config("feedback_fcn", keys)
    (folder / "report.html").unlink()
    with rasterio.open(folder / "final/map.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(file.read()[:, ::-1])
    with pytest.raises(UserError, match="final.map.tif is not as the run wrote it"):
        train(config, folder)

    (other := tmp_path / "other").mkdir()
    (other / "config.json").write_text(json.dumps({"format_version": 1}))
    with pytest.raises(UserError, match="not written by msrs_jax"):
        train(config, other)
    shutil.copy(folder / "config.json", other)
    (other / "report.html").write_text("mine")
    with pytest.raises(UserError, match="holds report.html but no trained run"):
        train(config, other)


def test_records_of_a_large_scene_give_the_batches_of_a_held_one(keys, data_dir, monkeypatch):
    def batches():
        problem = load_problem(
            load_config("feedback_fcn", keys | {"features.transform": "paper", "split.train": 20})
        )
        validation = problem.validation.batch(np.arange(len(problem.validation.labels)), None, False)
        return [validation, *training_batches(problem.train, 8, slice(8), range(9), seed=0, augment=True)]

    held = batches()
    assert not list(data_dir.iterdir())
    monkeypatch.setattr(sampler, "HELD_BYTES", 0)
    monkeypatch.setattr("msrs_jax.run.labelled_scenes.REFIT_PIXELS", 1)
    np.testing.assert_equal(batches(), held)
    assert list(data_dir.rglob("*.array_record"))


KILLED = """
import os, sys
from msrs_jax import cli
from msrs_jax.inference import journal
from msrs_jax.refining.refinement import Refinement
from msrs_jax.tasks.dense import DenseTask

DenseTask.tile_size, Refinement.tile_size, journal.SECONDS_BETWEEN_SAVES = 32, lambda *_: 32, 0
note, left = journal.TileJournal.note, [int(sys.argv[1])]

def dying(*arguments):
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), 9)
    note(*arguments)

journal.TileJournal.note = dying
cli.run_command("predict", sys.argv[2:])
"""


@pytest.mark.skipif(not tiny.LONG, reason="set MSRS_LONG_TESTS=1 to kill a predict")
def test_a_killed_predict_goes_on_to_the_same_bytes(keys, run, tmp_path):
    def command(tiles, name):
        words = [tiles, run[0], "--image", keys["data.image"], "--out", tmp_path / name]
        return subprocess.run([sys.executable, "-c", KILLED, *map(str, words)], cwd=tiny.ROOT).returncode

    # No command is let finish 21 tiles, of 48.
    assert [command(21, "a.tif") for _ in range(3)] == [-signal.SIGKILL, -signal.SIGKILL, 0]
    assert command(0, "b.tif") == 0 and not hidden(tmp_path)
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()
