"""The child process of planning/isolation.py. It changes JAX for good, so nothing else may run it."""

import contextlib
import json
import logging
import math
import os
import shutil
import sys
import threading
import time
from pathlib import Path
from typing import Any

import jax
from jax._src import xla_bridge
from jax.experimental import topologies

from msrs_jax import environment
from msrs_jax.config import Config, load_config, override
from msrs_jax.config.loading import config_from_json, with_even_batch
from msrs_jax.errors import UserError, describe_os_error
from msrs_jax.parallel.mesh import Devices
from msrs_jax.planning import stand_in
from msrs_jax.planning.estimate import estimate
from msrs_jax.planning.hardware import Target
from msrs_jax.planning.programs import AbsentDevices, Program, Programs
from msrs_jax.planning.whole_run import whole_run
from msrs_jax.run.kinds import load_problem
from msrs_jax.run.problem import Problem

_GPU_SHARE = 0.75  # of its memory, which JAX takes unless it is told otherwise


def pretend(target: Target) -> AbsentDevices:
    """From here on, all code chooses the forms, tiles and feed that it would on the target."""
    chip, known = target.chip, xla_bridge.canonicalize_platform
    # JAX would look for a GPU to learn whose it is.
    xla_bridge.canonicalize_platform = lambda name: "cuda" if name == "gpu" else known(name)  # type: ignore[assignment]
    devices: Any = topologies.get_topology_desc(**target.topology()).devices[: target.chips]
    memory = int(_GPU_SHARE * (chip.gibibytes << 30)) or devices[0].device_memory_bytes_limit
    jax.default_backend = lambda: chip.platform
    Devices.memory = lambda _: memory  # type: ignore[method-assign,assignment]
    return AbsentDevices(devices)


def assess(program: Program, target: Target, memory: int) -> dict[str, Any]:
    """Compiles it."""
    found = {"unit": program.unit, "units": program.units, "steps_per_call": program.steps}
    lowered, began = program.traced.lower(), sum(os.times()[:4])
    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return found | {"fits": False, "refusal": str(error).splitlines()[0]}
    found["compile_seconds"] = round(sum(os.times()[:4]) - began, 1)
    used = compiled.memory_analysis()
    own = used.argument_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
    own += used.temp_size_in_bytes + used.generated_code_size_in_bytes
    beside = jax.tree.leaves(program.beside)
    peak = own + sum(math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize for x in beside)
    figures = estimate(compiled.as_text(), target, program.steps, program.trips)
    found |= {
        "fits": peak <= memory,
        "peak_bytes": peak,
        "per_second": round(1e3 * program.units / figures["step_ms"]),
    }
    if flops := program.plain_flops:
        found["plain_gigaflops"] = round(flops / 1e9, 3)
        found["share_of_peak"] = round(1e3 * flops / figures["step_ms"] / target.chip.flops, 4)
    return found | figures


def _problem(
    config: Config, sizes: dict[str, int] | None, folder: Path, stack: contextlib.ExitStack
) -> tuple[Problem, float]:
    """With the CPU seconds that preparing it took."""
    if sizes is None:
        began = time.process_time()
        return load_problem(config), time.process_time() - began
    if config.model.task != "dense" or not getattr(config.model, "weights", None):
        os.environ["MSRS_DATA_DIR"] = str(folder / "data")  # so that no records of generated data are kept
    logging.disable(logging.WARNING)  # remarks on data that are not the user's
    try:
        generated = stack.enter_context(stand_in.generated(config, sizes, folder / "chips"))
        return _problem(generated, None, folder, stack)
    except UserError as error:
        flags = " ".join(f"--{key} {value}" for key, value in sizes.items())
        raise UserError(f"With generated data ({flags}): {error}") from None
    finally:
        logging.disable(logging.NOTSET)


def answer(request: dict[str, Any], folder: Path) -> dict[str, Any]:
    devices = pretend(target := Target.named(request["device"]))
    source, overrides = request["config"], request["overrides"]
    if isinstance(source, str):
        config = with_even_batch(load_config(source, overrides), devices.count)
    else:
        config = override(config_from_json(source), overrides)
    sizes = stand_in.sizes_for(config, request["sizes"])
    override(config, {"data.name": "generated"} if sizes else {}).check()
    found: dict[str, Any] = {
        "estimate": "Counted from compiled programs. Nothing was run or timed on a device.",
        "device": str(target),
        "memory_bytes": devices.memory(),
        "machine": {"processor": environment.processor(), "jax": jax.__version__},  # that compiled
        "network": config.model.network,
        "precision": config.train.precision,
        "generated_data": sizes,
        "inputs": [
            x for x in vars(config.data).values() if isinstance(x, str)
        ],  # which no output may replace
    }
    with contextlib.ExitStack() as stack:
        problem, preparing = _problem(config, sizes, folder, stack)
        programs = Programs(problem, config, devices, folder)
        for name in request["programs"]:
            if program := getattr(programs, name)():
                print(f"Compiling {name} for {target}.", file=sys.stderr, flush=True)
            found[name] = program and assess(program, target, devices.memory())
        found["whole_run"] = whole_run(programs, found, preparing)
    return found | {"fits": all(found[name]["fits"] for name in request["programs"] if found[name])}


def _end_with_parent(folder: Path) -> None:
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main() -> None:
    out, request = Path(sys.argv[1]), json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, args=[out.parent], daemon=True).start()
    try:
        found = answer(request, out.parent)
    except UserError as error:
        found = {"error": str(error)}
    except OSError as error:
        found = {"error": describe_os_error(error)}
    out.write_text(json.dumps(found))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
