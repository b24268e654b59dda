"""What Slurm's and a TPU's environment variables say about the other hosts. Nothing is asked of a network."""

import importlib.util
import logging
import re
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

from msrs_jax.errors import UserError

log = logging.getLogger(__name__)

Variables = Mapping[str, str]

_SPECIAL_STEPS = 0xFFFFFFF0  # Slurm numbers a batch script's and salloc's own steps from here


def slurm(env: Variables) -> dict[str, Any] | None:
    """What to give jax.distributed.initialize, or None for a task that has no peers."""
    # The step's count, since a batch script that runs us without srun also sees SLURM_NTASKS.
    tasks = _number(env, "SLURM_STEP_NUM_TASKS", 1)
    if tasks == 1 or _number(env, "SLURM_STEP_ID", 0) >= _SPECIAL_STEPS:
        return None
    if "SLURM_PTY_PORT" in env or "SLURM_PTY_WIN_COL" in env:
        remedy = "To start several tasks from such a shell, first run: unset ${!SLURM_PTY_@}"
        if _number(env, "SLURM_PROCID", 0):
            raise UserError(f"This task comes from `srun --pty`, where the first one works alone. {remedy}")
        log.warning("Under `srun --pty` this task works alone, not as one of %d. %s", tasks, remedy)
        return None
    ids = None if env.get("JAX_LOCAL_DEVICE_IDS") else _own_gpus(env)
    return {"cluster_detection_method": "slurm"} | ({} if ids is None else {"local_device_ids": ids})


def _own_gpus(env: Variables) -> list[int] | None:
    """This task's GPUs, counted among those that it sees. [] is all of them; None leaves it to JAX."""
    listed = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES")
    on_node, tasks = _number(env, "SLURM_GPUS_ON_NODE", 0), _tasks_here(env)
    per_task = _number(env, "SLURM_GPUS_PER_TASK", 0)
    seen = len(listed.split(",")) if listed else on_node or len(list(Path("/dev").glob("nvidia[0-9]*")))
    if tasks == 1 or seen == 1 or 0 < seen == per_task or 0 < seen < on_node:  # it sees its own alone
        return list(range(seen))
    if not seen or not tasks:
        return None
    if not (each := per_task or seen // tasks):
        raise UserError(f"{tasks} tasks share this node's {seen} GPUs. Start no more tasks a node than GPUs.")
    if idle := seen - each * tasks:
        log.warning(
            "%d tasks leave %d of this node's %d GPUs idle. Start one a node or a GPU.", tasks, idle, seen
        )
    first = each * _number(env, "SLURM_LOCALID", 0)
    return list(range(first, first + each))


def _tasks_here(env: Variables) -> int | None:
    """From a list such as "2(x3),1", which has a count for each node."""
    listed = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE", "")
    counts = [
        int(n) for n, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(nodes or 1))
    ]
    if (node := _number(env, "SLURM_NODEID", 0)) < len(counts):
        return counts[node]
    nodes = _number(env, "SLURM_STEP_NUM_NODES", 0)
    return -(-_number(env, "SLURM_STEP_NUM_TASKS", 1) // nodes) if nodes else None


def _number(env: Variables, name: str, default: int) -> int:
    """The number that a variable ends with, as "a100:2" does."""
    found = re.search(r"(?:^|:)(\d+)$", env.get(name, ""))
    return int(found[1]) if found else default


def tpu_pod(env: Variables) -> dict[str, Any] | None:
    """{} where JAX is to find a pod's other hosts; None without a TPU, or if it says that it has one host."""
    if "tpu" not in (env.get("JAX_PLATFORMS") or "tpu") or not has_tpu():
        return None
    if _number(env, "MEGASCALE_NUM_SLICES", 1) > 1:
        return {}
    if listed := env.get("TPU_PROCESS_ADDRESSES") or env.get("TPU_WORKER_HOSTNAMES"):
        return {} if "," in listed.strip(", ") else None
    alone = (env.get("TPU_PROCESS_BOUNDS") or env.get("TPU_HOST_BOUNDS")) == "1,1,1"
    return None if alone or "TPU_SKIP_MDS_QUERY" in env else {}


def leave_pod(env: MutableMapping[str, str]) -> None:
    """Tells libtpu that this worker's chips are all there are. Otherwise it waits for the other workers."""
    for name in [name for name in env if name.startswith("MEGASCALE_") or name == "TPU_PROCESS_ADDRESSES"]:
        del env[name]
    env.update(TPU_PROCESS_BOUNDS="1,1,1", TPU_HOST_BOUNDS="1,1,1", TPU_WORKER_HOSTNAMES="localhost")
    env.update(TPU_WORKER_ID="0", CLOUD_TPU_TASK_ID="0")


def has_tpu() -> bool:
    chips = any(Path("/dev").glob("accel[0-9]*")) or any(Path("/dev/vfio").glob("[0-9]*"))
    return chips and importlib.util.find_spec("libtpu") is not None
