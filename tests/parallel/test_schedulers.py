import argparse

import jax
import pytest

from msrs_jax.errors import UserError
from msrs_jax.parallel import hosts, schedulers

NO_FLAGS = argparse.Namespace(coordinator=None, num_processes=None, process_id=None)


def task(layout, local, visible, **others):
    slurm = {"STEP_NUM_TASKS": 8, "STEP_TASKS_PER_NODE": layout, "LOCALID": local, "GPUS_ON_NODE": 4} | others
    return {f"SLURM_{name}": str(value) for name, value in slurm.items()} | {"CUDA_VISIBLE_DEVICES": visible}


LAYOUTS = {
    "a task a GPU": (task("4(x2)", 2, "0,1,2,3"), [2]),
    "a task a node": (task("1(x8)", 0, "0,1,2,3"), [0, 1, 2, 3]),
    "two tasks a node": (task("2(x4)", 1, "4,5,6,7"), [2, 3]),
    "--gpus-per-task=1": (task("4(x2)", 3, "3", GPUS_PER_TASK=1), [0]),
    "the same in a cgroup": (task("4(x2)", 3, "0", GPUS_PER_TASK=1, GPUS_ON_NODE=1), [0]),
    "--gpus-per-task=a100:2": (task("2(x4)", 1, "0,1", GPUS_PER_TASK="a100:2", GPUS_ON_NODE=2), [0, 1]),
    "the same with --gpu-bind=none": (task("2(x4)", 1, "0,1,2,3", GPUS_PER_TASK=2), [2, 3]),
    "--gpu-bind=closest": (task("2(x4)", 1, "2,3"), [0, 1]),
    "nodes that differ": (task("2(x2),4", 3, "0,1,2,3", NODEID=2), [3]),
    "no list of GPUs": (task("2(x4)", 1, ""), [2, 3]),
    "no list of tasks": (task("", 0, "0,1,2,3", STEP_NUM_NODES=8), [0, 1, 2, 3]),
    "no GPUs": (task("4(x2)", 1, "", GPUS_ON_NODE=0), None),
    "the user's own ids": (task("4(x2)", 1, "0,1,2,3") | {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_slurm_task_gets_its_own_gpus(layout, monkeypatch):
    monkeypatch.setattr(schedulers.Path, "glob", lambda *_: [])
    variables, expected = LAYOUTS[layout]
    found = schedulers.slurm(variables)
    assert (found["cluster_detection_method"], found.get("local_device_ids")) == ("slurm", expected)


def test_tasks_that_do_not_divide_the_gpus(caplog):
    with pytest.raises(UserError, match="8 tasks share this node's 4 GPUs"):
        schedulers.slurm(task("8", 5, "0,1,2,3"))
    assert schedulers.slurm(task("3", 2, "0,1,2,3"))["local_device_ids"] == [2]
    assert "leave 1 of this node's 4 GPUs idle" in caplog.text


def test_a_shell_of_slurm_s_waits_for_no_peers():
    assert schedulers.slurm({"SLURM_NTASKS": "4"}) is None  # a batch script, without srun
    assert schedulers.slurm(task("4", 0, "0,1", STEP_ID=4294967290)) is None  # salloc
    assert schedulers.slurm(task("4", 0, "0,1", PTY_PORT=40000, PROCID=0)) is None
    with pytest.raises(UserError, match="srun --pty"):
        schedulers.slurm(task("4", 1, "0,1", PTY_PORT=40000, PROCID=1))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"TPU_PROCESS_ADDRESSES": "local"}, None),
        ({"TPU_WORKER_HOSTNAMES": "localhost"}, None),
        ({"TPU_HOST_BOUNDS": "1,1,1"}, None),
        ({"TPU_SKIP_MDS_QUERY": "1"}, None),
        ({"JAX_PLATFORMS": "cpu"}, None),
        ({"TPU_WORKER_HOSTNAMES": "a,b", "TPU_SKIP_MDS_QUERY": "1"}, {}),
        ({"TPU_WORKER_HOSTNAMES": "a", "MEGASCALE_NUM_SLICES": "2"}, {}),
        ({}, {}),
    ],
    ids=str,
)
def test_only_a_tpu_that_may_have_other_hosts_looks_for_them(variables, expected, monkeypatch):
    monkeypatch.setattr(schedulers, "has_tpu", lambda: True)
    monkeypatch.setattr(hosts.os, "environ", variables)
    assert hosts.cluster(NO_FLAGS) == expected


def test_a_lone_worker_leaves_its_pod_and_slurm_s_tasks_stay_together(monkeypatch):
    pod = {"TPU_WORKER_HOSTNAMES": "a,b", "TPU_PROCESS_ADDRESSES": "a:1,b:1", "MEGASCALE_NUM_SLICES": "2"}
    monkeypatch.setattr(schedulers, "has_tpu", lambda: True)
    monkeypatch.setattr(hosts.os, "environ", pod)
    assert hosts.cluster(NO_FLAGS, whole_pod=False) is None
    assert pod["TPU_PROCESS_BOUNDS"] == "1,1,1" and schedulers.tpu_pod(pod) is None
    monkeypatch.setattr(hosts.os, "environ", LAYOUTS["a task a GPU"][0])
    assert hosts.cluster(NO_FLAGS, whole_pod=False)["cluster_detection_method"] == "slurm"


def test_hosts_never_use_the_compile_cache(monkeypatch):
    """So no host can skip a compilation whose autotuning the others wait for."""
    settings, when_joining = {}, {}
    monkeypatch.setattr(hosts, "_joined", False)  # which undoes the joining afterwards
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(jax.distributed, "initialize", lambda **_: when_joining.update(settings))
    hosts.join({})
    assert when_joining["jax_enable_compilation_cache"] is False
    assert when_joining["jax_compilation_cache_dir"] is None
