"""Training and prediction speed against PyTorch. docs/performance.md has the method."""

import argparse
import dataclasses
import importlib.metadata
import itertools
import os
import platform
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.worker import Job, Worker
from benchmarks.workloads import WORKLOADS
from msrs_jax.config import load_config
from msrs_jax.io.atomic import write_json

_TORCH_MODES = ("eager", "channels_last", "compile")


def _fastest_torch(job: Job, modes: list[str]) -> tuple[str, Worker, dict[str, Any]]:
    """Tries each mode, and leaves the fastest running. torch.compile gets the faster eager layout."""
    tried: dict[str, Any] = {}
    best: tuple[str, Worker] | None = None
    for mode in modes:
        if mode == "compile" and best and best[0] == "channels_last":
            mode = "compile_channels_last"
        try:
            worker = Worker(dataclasses.replace(job, side="torch", mode=mode))
            worker.time_round()
        except RuntimeError as error:
            tried[mode] = {"failed": str(error)}
            continue
        # A mode's first round pays for fresh memory, so a short one is repeated.
        if worker.facts["first_call_seconds"] < job.seconds or mode.startswith("compile"):
            worker.time_round()
        tried[mode] = {"rate": max(worker.rates), "first_call_seconds": worker.facts["first_call_seconds"]}
        loser: tuple[str, Worker] | None = (mode, worker)
        if best is None or max(worker.rates) > max(best[1].rates):
            best, loser = loser, best
        if loser:
            loser[1].close(describe=False)
            tried[loser[0]]["peak_megabytes"] = loser[1].facts["peak_megabytes"]
    if best is None:
        raise SystemExit(f"No PyTorch mode ran: {tried}")
    best[1].rates.clear()
    return *best, tried


def measure(job: Job, rounds: int, torch_modes: list[str], stock: bool) -> dict[str, Any]:
    sides = {"jax": Worker(job)}
    result: dict[str, Any] = {"torch": None, "ratio": None}
    if torch_modes:
        result["torch_mode"], sides["torch"], result["torch_modes"] = _fastest_torch(job, torch_modes)
    for _ in range(rounds):
        for worker in sides.values():
            worker.time_round()
    for name, worker in sides.items():
        worker.close()
        result[name] = statistics.median(worker.rates)
        result[f"{name}_details"] = {"spread": [min(worker.rates), max(worker.rates)], **worker.facts}
    if torch_modes:
        result["ratio"] = result["jax"] / result["torch"]
    if stock and result["jax_details"]["platform"] == "cpu":  # elsewhere our side is stock XLA
        worker = Worker(dataclasses.replace(job, mode="stock"))
        worker.time_round()
        worker.close(describe=False)
        result["stock_xla"] = worker.rates[0]
    return result


def _show(phase: str, result: dict[str, Any]) -> None:
    print(
        f"{phase}: "
        + (f"{result['ratio']:.2f} times PyTorch ({result['torch_mode']})" if result["ratio"] else "")
    )
    for side in ("jax", "torch"):
        if details := result.get(f"{side}_details"):
            low, high = details["spread"]
            print(
                f"  {side:6}{result[side]:12,.1f}/s ({low:,.1f} to {high:,.1f}), first call"
                f" {details['first_call_seconds']:.1f} s, peak {details['peak_megabytes']:,.0f} MiB"
            )
    if "stock_xla" in result:
        print(f"  stock {result['stock_xla']:12,.1f}/s")
    sys.stdout.flush()


def _machine(with_torch: bool) -> dict[str, Any]:
    libraries = ("jax", "torch") if with_torch else ("jax",)
    versions = {name: importlib.metadata.version(name) for name in libraries}
    return {
        "system": platform.machine(),
        "cores": os.cpu_count(),
        **versions,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True, choices=WORKLOADS)
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--phases", nargs="+", choices=("train", "infer"), default=["train", "infer"])
    parser.add_argument("--precision", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--batch-sizes", nargs="+", type=int, metavar="N", help="default: the paper's")
    parser.add_argument(
        "--devices", nargs="+", type=int, default=[1], metavar="N", help="PyTorch runs on one only"
    )
    parser.add_argument(
        "--scene", nargs=2, type=int, metavar=("ROWS", "COLS"), help="the scene that infer maps"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2.0, help="the least length of a round")
    parser.add_argument(
        "--torch-modes", nargs="*", choices=_TORCH_MODES, default=list(_TORCH_MODES), help="or none"
    )
    parser.add_argument("--no-stock", action="store_true", help="skip stock XLA, which is slow on a CPU")
    arguments = parser.parse_args()

    workload, sweep = WORKLOADS[arguments.model], []
    sizes = arguments.batch_sizes or [load_config(workload.config).train.batch_size]
    with tempfile.TemporaryDirectory() as folder:
        overrides = workload.write(Path(folder) / "data", arguments.scene) | {
            "train.precision": arguments.precision
        }
        for size, devices in itertools.product(sizes, arguments.devices):
            print(f"{arguments.model}, {arguments.precision}, batch {size}, {devices} device(s)", flush=True)
            point = {"batch_size": size, "devices": devices}
            for phase in arguments.phases:
                keys = overrides | {"train.batch_size": size}
                job = Job("jax", "ours", phase, workload.config, keys, folder, devices, arguments.seconds)
                modes = arguments.torch_modes if devices == 1 else []
                point[phase] = measure(job, arguments.rounds, modes, not arguments.no_stock)
                _show(phase, point[phase])
            sweep.append(point)
    if arguments.json:
        setting = {"model": arguments.model, "precision": arguments.precision}
        setting |= {
            "scene": arguments.scene or workload.scene,
            "machine": _machine(bool(arguments.torch_modes)),
        }
        write_json(arguments.json, setting | sweep[0] | ({"sweep": sweep} if len(sweep) > 1 else {}))


if __name__ == "__main__":
    main()
