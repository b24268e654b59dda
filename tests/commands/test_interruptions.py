"""Runs that are killed, told to stop, or lose a host."""

import json
import random
import signal
import socket
import time

import numpy as np
import pytest

from msrs_jax.formats import checkpoint_paths
from tests import tiny

NETWORK = "sms_aacf"
KILLS = 20 if tiny.LONG else 3


@pytest.fixture
def keys(tmp_path):
    """A small network that still has dropout, batch norm, augmentation, Adam and a plateau schedule."""
    model = {"model.scales": "small", "model.subpixel": "none", "features.smoothing": 0}
    model |= {"refine.head": tiny.LONG, "refine.smoothing": tiny.LONG, "train.refit": tiny.LONG}
    train = {"optimizer": "adam", "schedule": "plateau", "plateau_patience": 1, "plateau_factor": 0.98}
    train |= {"learning_rate": 0.01, "validate_every": 3, "checkpoint_every": 7, "steps": 28 * (KILLS + 1)}
    return tiny.overrides(NETWORK, tmp_path / "data") | model | {f"train.{k}": v for k, v in train.items()}


def newest(workdir):
    return max((int(path.name) for path in checkpoint_paths(workdir)), default=0)


def saving(workdir):
    return any((workdir / "checkpoints").glob(f"{newest(workdir) + 7}.orbax-checkpoint-tmp*"))


def history(workdir):
    rows = [json.loads(line) for line in (workdir / "history.jsonl").read_text().splitlines()]
    return [(row["step"], row["learning_rate"], row["val_loss"]) for row in rows if "val_loss" in row]


def test_a_run_killed_again_and_again_ends_bit_identical(keys, tmp_path):
    straight, killed, rng = tmp_path / "straight", tmp_path / "killed", random.Random(0)
    tiny.finish(tiny.start(NETWORK, keys, straight))

    torn = 0
    for kill in range(KILLS):
        process, before = tiny.start(NETWORK, keys, killed), newest(killed)
        tiny.wait_until(lambda before=before: newest(killed) > before, process)
        if kill % 2 == 0:
            tiny.wait_until(lambda: saving(killed), process)
        time.sleep(rng.uniform(0, 0.02 if kill % 2 == 0 else 0.2))
        process.kill()
        tiny.finish(process, -signal.SIGKILL)
        torn += saving(killed)
    assert torn, "no kill landed in a save"

    process, before = tiny.start(NETWORK, keys, killed), newest(killed)
    tiny.wait_until(lambda: newest(killed) > before, process)
    process.terminate()
    said = tiny.finish(process, 128 + signal.SIGTERM)
    assert f"saved at step {newest(killed)} " in said

    assert "Resuming" in tiny.finish(tiny.start(NETWORK, keys, killed))
    (ours, record), (theirs, expected) = tiny.last_checkpoint(killed), tiny.last_checkpoint(straight)
    np.testing.assert_equal(ours, theirs)
    assert expected["plateau"]["scale"] < 1, "the schedule never moved"
    assert (record["best_step"], record["plateau"]) == (expected["best_step"], expected["plateau"])
    assert history(killed) == history(straight)
    assert (killed / "map.tif").read_bytes() == (straight / "map.tif").read_bytes()


def two_hosts(keys, workdir, ids):
    """They share no folder, and their devices cut their own batches."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", "2"]
    keys = keys | {"train.feed": "resident"}
    return [
        tiny.start("feedback_fcn", keys, folder, *cluster, "--process-id", str(i), devices=2)
        for i, folder in zip(ids, (workdir, workdir.with_name("elsewhere")), strict=True)
    ]


def test_hosts_survive_a_death_stop_together_and_resume_on_one_device(tmp_path):
    small = {"model.modules": 1, "model.feedback": False, "model.mask": False, "train.steps": 10**6}
    small |= {"split.train": 120, "train.swap_context": 0, "refine.head": False, "refine.smoothing": False}
    workdir, hosts, endless = tmp_path / "run", [], tiny.overrides("feedback_fcn", tmp_path / "data") | small
    try:
        hosts += two_hosts(endless, workdir, (0, 1))
        tiny.wait_until(lambda: newest(workdir), hosts[0])
        hosts[1].kill()
        assert "4 × cpu on 2 hosts" in hosts[0].communicate(timeout=120)[0]
        assert hosts[0].returncode != 0

        before = newest(workdir)
        hosts += two_hosts(endless, workdir, (1, 0))  # a restart may number them anew
        tiny.wait_until(lambda: newest(workdir) > before, hosts[2])
        hosts[3].terminate()
        said = tiny.finish(hosts[2], 128 + signal.SIGTERM)
        assert f"{socket.gethostname()} (host 1) has {workdir}." in said
        assert f"Resuming at step {before} " in said
        said = tiny.finish(hosts[3], 128 + signal.SIGTERM)
    finally:
        for host in hosts:
            host.kill()
    stopped = newest(workdir)
    assert f"saved at step {stopped} " in said and not (tmp_path / "elsewhere").exists()

    alone = tiny.start("feedback_fcn", endless | {"train.checkpoint_seconds": 0.01}, workdir)
    tiny.wait_until(lambda: newest(workdir) > stopped, alone)
    alone.terminate()
    assert f"Resuming at step {stopped} " in tiny.finish(alone, 128 + signal.SIGTERM)
