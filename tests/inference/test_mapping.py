"""A list of small scenes, with a stored model that has a head and smoothing."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from msrs_jax.errors import UserError
from msrs_jax.inference import mapping
from msrs_jax.io.maps import MapWriter
from msrs_jax.predict import predict
from tests import tiny
from tests.releases import unpack, values

RUN, SCENES = "many_sparse/run", "many_sparse/data/scenes.csv"
COUNTING = """
import sys
from msrs_jax import cli
from msrs_jax.inference import tiles

tiles.Round = lambda some, layers, kind=tiles.Round: print("Round of", len(some)) or kind(some, layers)
cli.run_command("predict", sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    unpack("format_3", ["many_sparse"], tmp_path, monkeypatch)


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.tif")}


def test_a_scene_that_fails_costs_no_earlier_group(monkeypatch):
    monkeypatch.setattr(mapping, "_GROUP_ROUNDS", 2)
    classify, store = mapping.Mapper._classify, MapWriter.store

    def failing(writer, *given):
        if writer._paths["map"].stem == "d":
            raise UserError("d is bad")
        store(writer, *given)

    with monkeypatch.context() as patch, pytest.raises(UserError, match="d is bad"):
        patch.setattr(MapWriter, "store", failing)
        predict(RUN, SCENES, "maps")
    assert sorted(files("maps")) == ["a.tif", "b.tif"] and not list(Path("maps").glob("*.msrs-tiles"))

    groups = []

    def noting(mapper, network, stage, group, near):
        groups.append("".join(job.out.stem for job in group))
        classify(mapper, network, stage, group, near)

    monkeypatch.setattr(mapping.Mapper, "_classify", noting)
    predict(RUN, SCENES, "maps")
    assert groups == ["cd", "e"]
    for name in "abcde":
        assert np.array_equal(values(f"maps/{name}.tif"), values(f"{RUN}/maps/{name}.tif"))


@pytest.mark.skipif(not tiny.LONG, reason="set MSRS_LONG_TESTS=1 to map on several devices and hosts")
def test_scenes_share_a_round_and_any_devices_give_the_same_bytes():
    def start(name, devices, *more):
        words = [RUN, "--image", SCENES, "--out", name, "--probabilities", f"{name}_all", *more]
        env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(tiny.ROOT)}
        command = [sys.executable, "-c", COUNTING, *words]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def rounds(process):
        return [int(line[-1]) for line in tiny.finish(process).splitlines() if line.startswith("Round of")]

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", "2"]
    assert rounds(start("one", 1)) == [1] * 10 and rounds(start("four", 4)) == [4, 1, 4, 1]
    hosts = [start("hosts", 2, *cluster, "--process-id", str(i)) for i in range(2)]
    try:
        assert list(map(rounds, hosts)) == [[4, 1, 4, 1]] * 2
    finally:
        hosts[1].kill()
    for name in ("four", "hosts"):
        assert files(name) == files("one") and files(f"{name}_all") == files("one_all")
    assert len(files("one_all")) == 5
