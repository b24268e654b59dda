"""Makes the manual's tables of speed, and its chart, from the files in benchmarks/results/."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import host_tables
from benchmarks.chart import chart

Run = dict[str, Any]

_PHASES = ("train", "infer")
_PEERS = {"torch": "PyTorch", "onnxruntime": "ONNX Runtime", "openvino": "OpenVINO"}
_MISSING = "not run"


def _results(runs: list[Run]) -> Iterator[tuple[list[str], Run, Run]]:
    """The first cells of a row, its run, and the result of one phase."""
    for run in runs:
        for phase in filter(run.__contains__, _PHASES):
            yield [f"`{run['model']}`{run.get('note', '')}", phase], run, run[phase]


def _rate(result: Run, side: str) -> str:
    low, high = result[f"{side}_details"]["spread"]
    digits = 1 if result[side] < 100 else 0
    return f"{result[side]:,.{digits}f} ({low:,.{digits}f}–{high:,.{digits}f})"


def _millions(count: float) -> str:
    return f"{count / 1e6:,.{2 if count < 1e7 else 0}f}"


def speed(runs: list[Run]) -> Iterator[list[str]]:
    yield ["network", "", "ours", "fastest peer", "which", "ratio", "peak MiB, ours / its", "first call, s"]
    for head, _, result in _results(runs):
        peer = result.get("fastest_peer", "torch")
        sides = [result[key] for key in ("jax_details", f"{peer}_details") if key in result]
        theirs = [_MISSING, "", ""]
        if result["ratio"]:
            mode = result[f"{peer}_mode"].replace("compile_", "compiled, ").replace("_", "-")
            theirs = [
                _rate(result, peer),
                _PEERS[peer] + f", {mode}" * (mode != "default"),
                f"**{result['ratio']:.1f}**",
            ]
        yield [
            *head,
            _rate(result, "jax"),
            *theirs,
            " / ".join(f"{side['device_peak_megabytes'] or side['peak_megabytes']:,.0f}" for side in sides),
            " / ".join(f"{side['first_call_seconds']:.0f}" for side in sides),
        ]


def peers(runs: list[Run]) -> Iterator[list[str]]:
    """Everyone's speed as a multiple of PyTorch's."""
    yield ["network", "", "ours", "ONNX Runtime", "OpenVINO", "ours on stock XLA", "PyTorch's peak MiB"]
    for head, _, result in _results(runs):
        if result["torch"]:
            sides, details = ("jax", "onnxruntime", "openvino", "stock_xla"), result["torch_details"]
            ratios = [f"{result[side] / result['torch']:.2f}" if side in result else "" for side in sides]
            yield [*head, *ratios, f"{details['device_peak_megabytes'] or details['peak_megabytes']:,.0f}"]


def matmul_peak(runs: list[Run]) -> float:
    """The best of all readings, so that a slow moment flatters no network."""
    return max(result["jax_details"]["matmul_flops"] for *_, result in _results(runs))


def sources(runs: list[Run]) -> Iterator[list[str]]:
    yield ["network", "", "MFLOP, plain", "MFLOP, ours", "arithmetic saved", "CPU kernels", "share of peak"]
    for head, run, result in _results(runs):
        ours, plain = result["jax_details"]["flops"], result.get("torch_details", {}).get("flops")
        devices = 1 if result["jax_details"]["platform"] == "cpu" else run["devices"]
        yield [
            *head,
            _millions(plain) if plain else _MISSING,
            _millions(ours),
            f"{plain / ours:.2f}×" if plain else _MISSING,
            f"{result['jax'] / result['stock_xla']:.1f}×" if "stock_xla" in result else _MISSING,
            f"{ours * result['jax'] / devices / matmul_peak(runs):.0%}",
        ]


def _planned(results: list[Run], program: str) -> Iterator[tuple[Run, Run, list[str]]]:
    """Each plan that has the program, its figures, and the cells that end its row."""
    plans = (x for x in results if "estimate" in x and x.get(program))
    for found in sorted(plans, key=lambda x: (x["device"], x["precision"] != "float32", x["network"])):
        own = found[program]
        yield found, own, [f"{own['peak_bytes'] / 2**30:.1f}", f"{own['compile_seconds']:.0f}"]


def planned_steps(results: list[Run]) -> Iterator[list[str]]:
    """The training steps of `msrs plan`, for docs/planning.md."""
    work = ["launches", "GB", "estimated ms", "estimated share of peak", "memory, GiB"]
    yield ["network", "device", "batch", *work, "compilation, CPU s"]
    for found, step, last in _planned(results, "train"):
        batch = f"{step['units']:,}" + ", bfloat16" * (found["precision"] == "bfloat16")
        figures = (
            f"{step['launches']:,} {step['gigabytes']:.1f} {step['step_ms']:.1f} {step['share_of_peak']:.1%}"
        )
        yield [f"`{found['network']}`", found["device"], batch, *figures.split(), *last]


def planned_maps(results: list[Run]) -> Iterator[list[str]]:
    work = ["launches", "kB for each", "estimated rate a second", "memory, GiB"]
    yield ["network", "device", "a step", *work, "compilation, CPU s"]
    for found, step, last in _planned(results, "map"):
        figures = (
            f"{step['launches']:,} {1e6 * step['gigabytes'] / step['units']:,.0f} {step['per_second']:,}"
        )
        yield [
            f"`{found['network']}`",
            found["device"],
            f"{step['units']:,} {step['unit']}",
            *figures.split(),
            *last,
        ]


def read(path: Path) -> list[Run]:
    """A file's run, or each point of its sweep."""
    run = json.loads(path.read_text(encoding="utf-8"))
    return [
        {**run, "note": f", batch {point['batch_size']} on {point['devices']}", **point}
        for point in run.get("sweep", [])
    ] or [run]


def _by_precision(results: list[Run]) -> dict[str, list[Run]]:
    """The throughput runs, with float32's first."""
    runs = [
        result for result in results if any(map(result.__contains__, _PHASES)) and "estimate" not in result
    ]
    groups = {
        name: [run for run in runs if run.get("precision", "float32") == name]
        for name in ("float32", "bfloat16")
    }
    return {name: group for name, group in groups.items() if group}


def _widest(results: list[Run]) -> list[Run]:
    """Those in float32, if there are any."""
    return next(iter(_by_precision(results).values()), [])


def markdown(files: list[Path]) -> list[str]:
    """Every table that the files have results for."""
    results = [result for path in files for result in read(path)]
    tables = [
        *(table(runs) for runs in _by_precision(results).values() for table in (speed, peers)),
        sources(_widest(results)),
        *(table(results) for table in (*host_tables.TABLES, planned_steps, planned_maps)),
    ]
    return [
        "\n".join("| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows))
        for head, *rows in tables
        if rows
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--chart", type=Path, metavar="SVG")
    arguments = parser.parse_args()
    print(*markdown(arguments.files), sep="\n\n", end="\n\n")
    runs = _widest([run for path in arguments.files for run in read(path)])
    if runs:
        print(f"Matrix-multiply peak: {matmul_peak(runs) / 1e9:,.0f} GFLOP/s")
    if arguments.chart:
        compared = [run for run in runs if all(run.get(phase, {}).get("ratio") for phase in _PHASES)]
        if not compared:
            parser.error("--chart needs a run with both phases and a PyTorch side")
        arguments.chart.write_text(chart(compared), encoding="utf-8")


if __name__ == "__main__":
    main()
