"""Finding and joining the other hosts of a run. JAX is imported only to join them."""

import argparse
import logging
import os
import sys
from typing import Any

from msrs_jax.errors import UserError
from msrs_jax.parallel.schedulers import leave_pod, slurm, tpu_pod

_HEARTBEAT_SECONDS = 30  # how long a silent host is waited for before the others give up
_joined = False


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts", "detected on a TPU pod and under Slurm's srun")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument("--num-processes", type=int, metavar="N")
    group.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")


def cluster(arguments: argparse.Namespace, *, whole_pod: bool = True) -> dict[str, Any] | None:
    """What to give jax.distributed.initialize, or None for a lone process.

    A pod's worker cannot tell whether the others were started too. Without `whole_pod` it works alone.
    """
    address, count, index = arguments.coordinator, arguments.num_processes, arguments.process_id
    if (address, count, index) != (None, None, None):
        if (
            None in (address, count, index)
            or not 0 <= index < count
            or not address.rpartition(":")[2].isdecimal()
        ):
            raise UserError(
                "Give all of --coordinator HOST:PORT, --num-processes N and --process-id from 0 to N - 1."
            )
        given = {"coordinator_address": address, "num_processes": count, "process_id": index}
        if address.startswith(("localhost:", "127.", "[::1]:")):
            given["coordinator_bind_address"] = address  # JAX would listen on every interface
        return given | {"cluster_detection_method": "deactivate"}
    found = slurm(os.environ) or tpu_pod(os.environ)
    if found == {} and not whole_pod:
        leave_pod(os.environ)
        return None
    return found


def join(hosts: dict[str, Any]) -> None:
    """`hosts` comes from `cluster`."""
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", True)  # a host may queue work while others catch up
    jax.config.update("jax_enable_preemption_service", False)  # the loop handles SIGTERM itself
    # Only process 0 writes the cache. Were it alone to find a program there, the other hosts' GPUs would
    # wait for ever for its share of the autotuning. So all compile.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_compilation_cache_dir", None)  # which holds autotuning results too
    jax.distributed.initialize(**hosts, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    global _joined
    _joined = True
    speak(jax.process_index() == 0)


def speak(aloud: bool) -> None:
    """Among a command's joined hosts, says whether this one reports more than errors."""
    if _joined:
        logging.getLogger("msrs_jax").setLevel(logging.INFO if aloud else logging.ERROR)


def speaks() -> bool:
    """Whether this host is the one to print a command's results."""
    return not _joined or logging.getLogger("msrs_jax").isEnabledFor(logging.INFO)


def has_peers() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()
