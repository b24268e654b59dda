"""Speed against PyTorch, ONNX Runtime and OpenVINO. docs/performance.md has the method."""

import argparse
import dataclasses
import importlib.util
import itertools
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.machine import machine
from benchmarks.worker import Job, Worker
from benchmarks.workloads import WORKLOADS
from msrs_jax.config import load_config
from msrs_jax.io.atomic import write_json

_TORCH_MODES = ("eager", "channels_last", "compile")
_RUNTIME_MODES = {"onnxruntime": ["default"], "openvino": ["latency", "throughput"]}


def _gain(worker: Worker, other: Worker) -> float:
    """One's speed over the other's. They alternate, since a machine drifts by more than modes differ."""
    for side in (worker, other, other, worker):
        side.time_round()
    return sum(worker.rates[-2:]) / sum(other.rates[-2:])


def _fastest(job: Job, modes: list[str]) -> tuple[str, Worker, dict[str, Any]]:
    """Tries each mode, and leaves the fastest running. torch.compile gets the faster eager layout."""
    tried: dict[str, Any] = {}
    best: tuple[str, Worker] | None = None
    for mode in modes:
        if mode == "compile" and best and best[0] == "channels_last":
            mode = "compile_channels_last"
        try:
            worker = Worker(dataclasses.replace(job, mode=mode))
            worker.time_round()  # which pays for fresh memory
        except RuntimeError as error:
            tried[mode] = {"failed": str(error)}
            continue
        loser: tuple[str, Worker] | None = (mode, worker)
        gain = _gain(worker, best[1]) if best else None
        tried[mode] = {"rate": max(worker.rates), "first_call_seconds": worker.facts["first_call_seconds"]}
        tried[mode]["times_the_best_before"] = gain
        if gain is None or gain > 1:
            best, loser = loser, best
        if loser:
            loser[1].close(describe=False)
    if best is None:
        raise SystemExit(f"No mode of {job.side} ran: {tried}")
    best[1].rates.clear()
    return *best, tried


def measure(job: Job, rounds: int, peers: dict[str, list[str]], stock: bool) -> dict[str, Any]:
    """`peers` gives the modes to try of each. `ratio` is against the fastest of them all."""
    sides = {"jax": Worker(job)}
    result: dict[str, Any] = {"torch": None, "ratio": None}
    if peers.keys() - {"torch"}:
        Worker(dataclasses.replace(job, side="torch", mode="export")).close(describe=False)
    for name, modes in peers.items():
        chosen = _fastest(dataclasses.replace(job, side=name), modes)
        result[f"{name}_mode"], sides[name], result[f"{name}_modes"] = chosen
    for _ in range(rounds):
        for worker in sides.values():
            worker.time_round()
    for name, worker in sides.items():
        worker.close()
        result[name] = statistics.median(worker.rates)
        result[f"{name}_details"] = {"spread": [min(worker.rates), max(worker.rates)], **worker.facts}
    if peers:
        result["fastest_peer"] = max(peers, key=result.__getitem__)
        result["ratio"] = result["jax"] / result[result["fastest_peer"]]
    if "torch" in peers:
        worker = Worker(dataclasses.replace(job, side="torch", mode=result["torch_mode"], keeps_heap=False))
        worker.time_round()
        worker.close(describe=False)
        result["torch_details"] |= {
            "peak_megabytes": worker.facts["peak_megabytes"],
            "default_malloc": worker.rates[0],
        }
    if stock and result["jax_details"]["platform"] == "cpu":  # elsewhere our side is stock XLA
        worker = Worker(dataclasses.replace(job, mode="stock"))
        worker.time_round()
        worker.close(describe=False)
        result["stock_xla"] = worker.rates[0]
    return result


def _show(phase: str, result: dict[str, Any]) -> None:
    print(f"{phase}: " + (f"{result['ratio']:.2f} times {result['fastest_peer']}" if result["ratio"] else ""))
    for side in ("jax", "torch", *_RUNTIME_MODES):
        if details := result.get(f"{side}_details"):
            low, high = details["spread"]
            print(
                f"  {side:12}{result[side]:12,.1f}/s ({low:,.1f} to {high:,.1f}), first call"
                f" {details['first_call_seconds']:.1f} s, peak {details['peak_megabytes']:,.0f} MiB"
            )
    if "stock_xla" in result:
        print(f"  stock XLA   {result['stock_xla']:12,.1f}/s")
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True, choices=WORKLOADS)
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--phases", nargs="+", choices=("train", "infer"), default=["train", "infer"])
    parser.add_argument("--precision", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--batch-sizes", nargs="+", type=int, metavar="N", help="default: the paper's")
    parser.add_argument(
        "--devices", nargs="+", type=int, default=[1], metavar="N", help="the peers run on one only"
    )
    parser.add_argument(
        "--scene", nargs=2, type=int, metavar=("ROWS", "COLS"), help="the scene that infer maps"
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2.0, help="the least length of a round")
    parser.add_argument(
        "--torch-modes", nargs="*", choices=_TORCH_MODES, default=list(_TORCH_MODES), help="or none"
    )
    parser.add_argument(
        "--runtimes", nargs="*", choices=_RUNTIME_MODES, help="for prediction; default: both, beside PyTorch"
    )
    parser.add_argument("--no-stock", action="store_true", help="skip stock XLA, which is slow on a CPU")
    arguments = parser.parse_args()

    workload, sweep = WORKLOADS[arguments.model], []
    peers = {"torch": arguments.torch_modes} if arguments.torch_modes else {}
    asked = [name for name in _RUNTIME_MODES if peers] if arguments.runtimes is None else arguments.runtimes
    runtimes = {name: _RUNTIME_MODES[name] for name in asked if importlib.util.find_spec(name)}
    if missing := set(asked) - set(runtimes):
        print(
            f"warning: the ratios leave out {' and '.join(missing)}. Install the `bench` extra.",
            file=sys.stderr,
        )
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
                others = peers | (runtimes if phase == "infer" else {}) if devices == 1 else {}
                point[phase] = measure(job, arguments.rounds, others, not arguments.no_stock)
                _show(phase, point[phase])
            sweep.append(point)
    if arguments.json:
        setting = {"model": arguments.model, "precision": arguments.precision}
        setting |= {
            "scene": arguments.scene or workload.scene,
            "machine": machine("jax", *peers, *runtimes),
        }
        write_json(arguments.json, setting | sweep[0] | ({"sweep": sweep} if len(sweep) > 1 else {}))


if __name__ == "__main__":
    main()
