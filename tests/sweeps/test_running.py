"""Whole sweeps: one run after another, side by side, and on hosts that share no folder."""

import json
import signal
import socket

import jax
import numpy as np
import pytest
import rasterio

from msrs_jax import cli
from msrs_jax.config import load_config, override
from msrs_jax.errors import UserError
from msrs_jax.formats import checkpoint_paths
from msrs_jax.train import sweep, train
from tests import tiny

NETWORK = "feedback_fcn"
SMALL = {
    "model.modules": 1,
    "model.feedback": False,
    "model.mask": False,
    "model.patch": 5,
    "model.margin": 1,
}
SMALL |= {"train.refit": False, "refine.head": False, "refine.smoothing": False, "train.steps": 4}
LONGER = {"runs": 2, "train.steps": 300, "train.validate_every": 150, "train.checkpoint_every": 20}

long = pytest.mark.skipif(not tiny.LONG, reason="set MSRS_LONG_TESTS")


@pytest.fixture
def keys(tmp_path):
    return tiny.overrides(NETWORK, tmp_path / "data") | SMALL | {"split.kind": "blocks"}


def roles(run):
    with rasterio.open(run / "split.tif") as file:
        return file.read(1)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/run_*/**/*") if path.is_file()}


def assert_same_run(one, other):
    np.testing.assert_equal(tiny.orbax_arrays(one / "model"), tiny.orbax_arrays(other / "model"))
    for name in ("map.tif", "split.tif"):
        assert (one / name).read_bytes() == (other / name).read_bytes()


def test_a_sweep_has_one_test_outlives_a_failure_and_does_only_what_is_missing(keys, tmp_path, capsys):
    def command(*sweeps):
        arguments = ["--config", NETWORK, "--workdir", str(grid), *tiny.flags(keys)]
        return cli.exit_status("train", arguments + [f"--sweep={text}" for text in sweeps])

    def fail(row):
        if row["combination"] == "model.patch=7, split.train=12":
            raise RuntimeError("out of memory")

    grid = tmp_path / "grid"
    assert command("model.patch=5", "data.bands=1,99") == 2
    assert "data.bands=[99]" in capsys.readouterr().err and not list(grid.glob("*/run_0"))

    config, sizes = load_config(NETWORK, keys), {"split.train": [12]}
    with pytest.raises(
        UserError, match=r"1 of the 2 runs.*\n  patch-7_train-12/run_0: RuntimeError: out of memory$"
    ):
        sweep(config, grid, "model.patch=7,5", sizes, callback=fail)
    before = {path: stamp for path, stamp in stamps(grid).items() if "patch-5" in str(path)}
    assert command("split.train=6,12", "model.patch=5") == 0
    said = capsys.readouterr()
    assert (
        "1 of 2 runs are to do" in said.err and "cannot have the test" not in said.err and "kappa" in said.out
    )
    assert before and before.items() <= stamps(grid).items()

    listed = json.loads((grid / "sweep.json").read_text())["combinations"]
    assert [each["folder"] for each in listed] == ["train-6_patch-5", "patch-5_train-12", "patch-7_train-12"]
    few, many, wide = (roles(grid / each["folder"] / "run_0") for each in listed)
    assert np.array_equal(many, wide) and np.array_equal(few == 3, many == 3)
    assert 0 < np.sum(few == 1) < np.sum(many == 1)
    assert command("train.steps=4,5") == 2 and "holds a sweep over" in capsys.readouterr().err
    assert command() == 2 and "holds a sweep" in capsys.readouterr().err


@long
def test_a_value_that_needs_more_room_is_named(keys, tmp_path, caplog):
    config = load_config(NETWORK, keys | {"split.kind": "random"})
    sweep(config, tmp_path / "grid", "split.train=6")
    assert list(sweep(config, tmp_path / "grid", "split.train=12,6")) == ["split.train=12", "split.train=6"]
    assert "test pixels of the sweep's other runs: train-12." in caplog.text


@long
@pytest.mark.parametrize("network", tiny.MODELS)
def test_a_later_seed_compiles_no_network_and_equals_its_run_alone(network, tmp_path, caplog, shallow):
    config = tiny.config(network, tmp_path / "data", steps=2, refit=False)
    config = override(config, {"runs": 2, "split.seed": 0 if network == "msa_net" else None})
    with jax.log_compiles():
        train(config, tmp_path / "both")
    compiled = [
        record.getMessage() for record in caplog.records if record.getMessage().startswith("Compiling")
    ]
    assert sum("jit(_steps)" in line for line in compiled) == 1
    assert sum("jit(run)" in line for line in compiled) == 1
    train(override(config, {"runs": 1, "seed": 1}), tmp_path / "alone")
    np.testing.assert_equal(*(tiny.orbax_arrays(tmp_path / run / "model") for run in ("both/run_1", "alone")))
    name = "predictions.csv" if network == "msa_net" else "map.tif"
    assert (tmp_path / "both/run_1" / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()


@long
def test_runs_on_four_devices_stop_together_and_equal_runs_on_one(keys, tmp_path):
    keys |= LONGER
    grid, flags = tmp_path / "grid", ("--sweep", "split.train=6,12")
    process = tiny.start(NETWORK, keys, grid, *flags, devices=4)
    tiny.wait_until(lambda: any(map(checkpoint_paths, grid.glob("*/run_*"))), process)
    process.terminate()
    said = tiny.finish(process, 128 + signal.SIGTERM)
    assert "4 at a time" in said and "] Stopped and saved at step" in said and "Traceback" not in said
    said = tiny.finish(tiny.start(NETWORK, keys, grid, *flags, devices=4))
    assert "] Resuming at step" in said
    places = [json.loads(path.read_text())["devices"] for path in grid.glob("*/run_*/config.json")]
    assert sorted(places) == [[f"cpu {i} on host 0"] for i in range(4)]
    tiny.finish(tiny.start(NETWORK, keys | {"runs": 1, "seed": 1}, tmp_path / "alone"))
    assert_same_run(grid / "train-12/run_1", tmp_path / "alone")


def hosts(keys, folders, *flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", "2"]
    return [
        tiny.start(NETWORK, keys, x, *flags, *cluster, "--process-id", str(i)) for i, x in enumerate(folders)
    ]


def finish_all(processes, status=0):
    try:
        return [tiny.finish(process, status) for process in processes]
    finally:
        for process in processes:
            process.kill()


@long
def test_hosts_that_share_no_folder_do_their_parts_even_when_swapped(keys, tmp_path):
    a, b, flags = tmp_path / "a", tmp_path / "b", ("--sweep", "split.train=12")
    keys |= LONGER
    processes = hosts(keys, (a, b), *flags)
    tiny.wait_until(lambda: checkpoint_paths(b / "train-12/run_1"), processes[1])
    processes[0].terminate()
    assert "[train-12/run_1] Stopped and saved" in finish_all(processes, 128 + signal.SIGTERM)[1]

    said = finish_all(hosts(keys, (b, a), *flags))
    assert "[train-12/run_1] Resuming" in said[0] and "kappa" in said[0] and "kappa" not in said[1]
    assert len(json.loads((b / "train-12/metrics.json").read_text())["runs"]) == 2
    assert (b / "train-12/run_0/elsewhere.txt").exists() and not (a / "train-12/run_1").exists()

    before = stamps(a) | stamps(b)
    assert "1 of 3 runs are to do" in finish_all(hosts(keys | {"runs": 3}, (a, b), *flags))[0]
    assert before.items() <= (stamps(a) | stamps(b)).items()
    assert len(json.loads((a / "train-12/metrics.json").read_text())["runs"]) == 3


@long
@pytest.mark.parametrize(("each", "shared"), [(1, True), ("none", False)])
def test_hosts_may_share_a_folder_or_a_batch(keys, tmp_path, each, shared):
    folders = tmp_path / "a", tmp_path / ("a" if shared else "b")
    finish_all(hosts(keys | {"runs": 2, "train.devices_per_run": each}, folders))
    places = [json.loads((tmp_path / f"a/run_{i}/config.json").read_text())["devices"] for i in range(2)]
    assert [[name[-1] for name in own] for own in places] == ([["0"], ["1"]] if shared else [["0", "1"]] * 2)
    assert (tmp_path / "a/report.html").exists() and not list(tmp_path.glob("*/run_*/elsewhere.txt"))
