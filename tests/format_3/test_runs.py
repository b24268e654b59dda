"""Runs that the release of format 3 wrote, met through the public API alone. See write.py."""

import json
import logging
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import msrs_jax
from msrs_jax.config import load_config, override
from msrs_jax.predict import predict
from msrs_jax.train import train
from tests import tiny
from tests.releases import unpack, values

TIMINGS = ("seconds", "samples_per_second", "data_wait_share")
long = pytest.mark.skipif(not tiny.LONG, reason="set MSRS_LONG_TESTS=1 to resume every stored run")


@pytest.fixture
def config(name, tmp_path, monkeypatch):
    unpack("format_3", [name], tmp_path, monkeypatch)
    return load_config(*json.loads(Path(name, "keys.json").read_text()))


def assert_maps_as_the_release_did(config, run, tolerance):
    name = run.parent
    for stem, model in {"run": run, "final": run / "final"}.items():
        if stem == "run" or config.train.refit:
            predict(model, config.data.image or name / "data/a.tif", "map.tif", probabilities="all.tif")
            expected = values(name / f"{stem}_probabilities.tif")
            assert np.nanstd(expected, (0, 1)).max() > 0.1, "the probabilities ignore the input"
            np.testing.assert_allclose(values("all.tif"), expected, atol=tolerance)
            assert np.mean(values("map.tif") != values(name / f"{stem}_map.tif")) < tolerance


def assert_holds(new, old, where="metrics"):
    """Later releases may add keys. Another processor may round a pixel or two to another class."""
    if isinstance(old, dict):
        for key in old.keys() - TIMINGS - {"low", "high"}:  # the interval for OA has been corrected
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        for at, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}[{at}]")
    else:
        slack = 2 if "confusion" in where else 0.02
        assert new == (pytest.approx(old, rel=0.01, abs=slack) if type(old) in (int, float) else old), where


def weights(run):
    arrays = jax.tree.leaves(nnx.state(msrs_jax.load(run).network, nnx.Param))
    return np.concatenate([np.ravel(array) for array in arrays])


@pytest.mark.parametrize("name", ["one", "cube", "profile", "many"])
def test_a_model_gives_the_maps_that_it_gave(name, config):
    assert_maps_as_the_release_did(config, Path(name, "run"), 1e-4)


@pytest.mark.parametrize("name", ["one", "cube", "profile", "many", "many_sparse"])
def test_a_finished_run_stays_as_it_is(name, config):
    run = Path(name, "run")
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    assert train(config, run) == json.loads(before[run / "metrics.json"])
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("name", "stopped"),
    [
        ("one", "stopped"),
        ("many", "stopped"),
        pytest.param("one", "stopped_in_refit", marks=long),
        pytest.param("many_sparse", "stopped", marks=long),
        pytest.param("one", "not_begun", marks=long),
        pytest.param("many", "not_begun", marks=long),
        pytest.param("many_sparse", "not_begun", marks=long),
    ],
)
def test_a_stopped_run_ends_where_the_release_s_did(name, stopped, config, caplog):
    run, finished = Path(name, stopped), Path(name, "run")
    with caplog.at_level(logging.INFO, "msrs_jax"):
        metrics = train(config, run)
    assert ("Resuming at step" in caplog.text) == (stopped != "not_begun")
    for part in ("", "final"):
        ours, theirs = weights(run / part), weights(finished / part)
        assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)
    assert_holds(metrics, json.loads((finished / "metrics.json").read_text()))
    for old in finished.rglob("*.tif"):
        differing = np.mean(values(run / old.relative_to(finished)) != values(old))
        assert differing <= (0 if old.name == "split.tif" else 0.01), old
    assert_maps_as_the_release_did(config, run, 5e-3)


@long
@pytest.mark.parametrize("name", ["one"])
def test_a_finished_run_takes_more_steps(name, config):
    old = Path("one/run/metrics.json").read_text()
    assert train(override(config, {"train.steps": 14}), "one/run")["training"]["steps"] == 14
    assert Path("one/run/earlier/step_12/metrics.json").read_text() == old
