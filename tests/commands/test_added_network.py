"""HybridSN, which nothing but its model file and its config knows of, through the commands."""

import subprocess
import sys

import rasterio

from benchmarks import synthetic
from msrs_jax.config import load_config
from msrs_jax.train import train
from tests import tiny


def test_it_trains_and_a_new_process_finds_it_again(tmp_path):
    files = synthetic.write_scene(tmp_path, 20, 27, 14, 3, field=10)
    keys = {"model.components": 13, "model.patch": 9, "train.steps": 150, "train.batch_size": 16}
    keys |= {"model.dropout": 0, "train.learning_rate": 3e-3}
    keys |= {"train.warmup_steps": 0, "split.kind": "random", "split.train": 60, "split.val": 5}
    assert train(load_config("hybrid_sn", files | keys), tmp_path / "run")["oa"] > 0.7
    command = ["-m", "msrs_jax.predict", tmp_path / "run", "--image", files["data.image"]]
    subprocess.run([sys.executable, *command, "--out", tmp_path / "map.tif"], cwd=tiny.ROOT, check=True)
    with rasterio.open(tmp_path / "map.tif") as again, rasterio.open(tmp_path / "run/map.tif") as scored:
        assert (again.read() == scored.read()).all()
