"""Writes a trained network as StableHLO or ONNX, with its preprocessing described beside it."""

import argparse
import contextlib
import importlib.util
import logging
from pathlib import Path
from typing import Any

from msrs_jax import cli, runtime
from msrs_jax.config.code import user_code
from msrs_jax.config.own import OwnNetwork
from msrs_jax.environment import as_typed
from msrs_jax.errors import UserError

log = logging.getLogger(__name__)

FORMATS = ("stablehlo", "onnx")
PLATFORMS = ("cpu", "cuda", "tpu")
_FORMAT_VERSION = 1
_FRAMES = "jax_traceback_in_locations_limit"  # else the file holds the paths and lines of whoever called


def export(
    run: str | Path,
    out: str | Path,
    *,
    format: str = "stablehlo",
    overwrite: bool = False,
    network: str | type | None = None,
) -> Path:
    """Writes the network to `out` and its description to `out` + ".json", and returns the description's path.

    `format` is "stablehlo", which `jax.export.deserialize` loads without msrs_jax, or "onnx". The file takes
    float32 batches of any size, in the order of the description's "inputs", and gives class probabilities.
    `overwrite` lets both replace files that are not an unchanged export. `network` is the class, or
    "FILE.py:CLASS", for a run of your own network.
    """
    from msrs_jax.io.buckets import is_address, staged
    from msrs_jax.run.folder import model_path

    if format not in FORMATS:
        raise UserError(f"The format is {format!r}, but must be {' or '.join(FORMATS)}.")
    if format == "onnx" and not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise UserError(
            "--format onnx needs the packages onnx and onnxruntime. Install the `onnx` extra:"
            " pip install -e '.[onnx]', or MSRS_EXTRAS=onnx for launch/run.sh."
        )
    model = model_path(Path(run), with_map=format == "onnx")
    with staged([out]) as (file,):
        assert file is not None
        description = _write(run, model, file, format, overwrite, network)
    return Path(f"{out}.json") if is_address(out) else description


def _write(
    run: str | Path, model: Path, out: Path, format: str, overwrite: bool, network: str | type | None
) -> Path:
    from msrs_jax.io.outputs import Output, claim
    from msrs_jax.io.own_outputs import Kind

    description = Path(f"{out}.json")
    claim([Output(out, Kind.NETWORK), Output(description, Kind.DESCRIPTION)], overwrite=overwrite)
    if format != "onnx" and out.suffix.lower() == ".onnx":
        log.warning("%s will hold StableHLO, whatever its name. For ONNX, add --format onnx.", out)

    from msrs_jax.io import seals
    from msrs_jax.io.atomic import atomic_path
    from msrs_jax.run.stored_model import load_model
    from msrs_jax.tasks.base import describe_model

    task, module = load_model(run, network=network)
    if task.spec.refinement:
        log.warning(
            "The export is the bare network, without the head and smoothing that `predict` adds to it."
        )
    failure = f"{task.options.network} cannot be exported"
    with user_code(failure) if isinstance(task.options, OwnNetwork) else contextlib.nullcontext():
        if format == "onnx":
            from msrs_jax.exporting.onnx_file import serialise

            data, facts = serialise(task, module, model.resolve().parent / "map.tif")
        else:
            data, facts = _stablehlo(task, module)
    if task.spec.smoothing and "metadata" not in facts:  # the file for Deepness does its own
        log.warning("Its input must be smoothed first, as `preprocessing` in %s says.", description)
    with atomic_path(out) as partial:
        partial.write_bytes(data)
        head = {"format_version": _FORMAT_VERSION, "format": format, "file_sha256": seals.of_file(partial)}
        seals.write_json(description, head | facts | describe_model(task.spec) | {"precision": "float32"})
    return description


def _stablehlo(task: Any, network: Any) -> tuple[bytes, dict[str, Any]]:
    """The file, and what its description says of it."""
    import jax
    import numpy as np

    from msrs_jax import ops
    from msrs_jax.exporting.batches import for_any_batch

    shapes = task.input_shapes()
    (batch,) = jax.export.symbolic_shape("batch")
    arguments = [jax.ShapeDtypeStruct((batch, *shape), np.float32) for shape in shapes.values()]
    function = for_any_batch(
        lambda *arrays: task.probabilities(network, dict(zip(shapes, arrays, strict=True)))
    )
    frames = getattr(jax.config, _FRAMES)
    jax.config.update(_FRAMES, 0)
    try:
        with ops.xla_only(), task.arithmetic():
            exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)
    finally:
        jax.config.update(_FRAMES, frames)
    return bytes(exported.serialize()), {
        "platforms": PLATFORMS,
        "inputs": [{"name": name, "shape": [None, *shape]} for name, shape in shapes.items()],
        "output": {"name": "probabilities", "shape": [None, *exported.out_avals[0].shape[1:]]},
        "preprocessing": task.describe_inputs(),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FILE", help="FILE.json is written beside it"
    )
    parser.add_argument("--format", choices=FORMATS, default="stablehlo", help="default: stablehlo")
    parser.add_argument("--overwrite", action="store_true", help="replace even a file that is not ours")
    cli.add_network_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    runtime.cpu_only()
    options = {name: getattr(arguments, name) for name in ("format", "overwrite", "network")}
    description = export(arguments.run, arguments.out, **options)
    print(as_typed(f"Wrote {arguments.out} and {description}"))


if __name__ == "__main__":
    cli.run_command("export")
