"""The smallest run of each network that still exercises all of it, on generated data."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import synthetic
from msrs_jax.config import load_config

ROOT = Path(__file__).resolve().parents[1]
LONG = bool(os.environ.get("MSRS_LONG_TESTS"))

MODELS = {
    "sms_aacf": {"model.components": 7, "model.large_patch": 9, "model.small_patch": 7},
    "agcnet": {"model.patch": 16},
    "scca_net": {"model.patch": 8},
    "feedback_fcn": {"model.width": 8, "model.modules": 2, "model.patch": 11},
    "msa_net": {"model.width": 8, "model.image_size": 64, "model.test_time_augmentation": False},
}

TRAIN = {
    "train.steps": 10,
    "train.batch_size": 8,
    "train.optimizer": "sgd",
    "train.learning_rate": 2e-3,
    "train.schedule": "constant",
    "train.warmup_steps": 0,
    "train.augment": True,
    "train.validate_every": 5,
    "train.checkpoint_every": 5,
    "split.train": 12,
    "split.val": 3,
}


def overrides(network, folder):
    """Writes the data, and gives the keys that turn the network's own config into a tiny run."""
    if network == "msa_net":
        files = synthetic.write_chips(folder, 48, 3, 16)
    else:
        ratio = 2 if network in ("agcnet", "scca_net") else None
        files = synthetic.write_scene(
            folder, 20, 27, 8 if network == "sms_aacf" else 4, 3, ratio=ratio, field=10
        )
    return files | MODELS[network] | TRAIN


def config(network, folder, **train):
    return load_config(network, overrides(network, folder) | {f"train.{k}": v for k, v in train.items()})


def flags(keys):
    return [f"--config.{key}={value}" for key, value in keys.items()]


def start(network, keys, workdir, *extra, devices=1):
    """`train` in a process of its own, with all output in one pipe."""
    command = [
        sys.executable,
        "-m",
        "msrs_jax.train",
        "--config",
        network,
        "--workdir",
        workdir,
        *flags(keys),
        *extra,
    ]
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(
        command, cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(process, status=0, timeout=400):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def wait_until(condition, process):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.002)


def last_checkpoint(workdir):
    """Its arrays and the run's record."""
    from msrs_jax.formats import checkpoint_paths
    from msrs_jax.training import orbax_folder

    arrays, info = orbax_folder.load(checkpoint_paths(workdir)[0])
    return arrays, info["record"]


def orbax_arrays(path):
    from msrs_jax.training import orbax_folder

    return orbax_folder.load(path)[0]


def assert_close_runs(workdir, reference):
    """The same weights and batch statistics, to float32 rounding."""
    (ours, record), (theirs, expected) = last_checkpoint(workdir), last_checkpoint(reference)
    assert record["step"] == expected["step"]
    for name in (name for name in theirs if name.startswith(("state.params", "state.stats"))):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=2e-5, err_msg=name)
    losses = [[row["val_loss"] for row in r["history"] if "val_loss" in row] for r in (record, expected)]
    np.testing.assert_allclose(*losses, rtol=1e-3)
