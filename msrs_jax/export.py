"""Writes a trained network as StableHLO for CPU, CUDA and TPU, with its preprocessing described beside it."""

import argparse
import logging
from pathlib import Path

from msrs_jax import cli

log = logging.getLogger(__name__)

PLATFORMS = ("cpu", "cuda", "tpu")
_FORMAT_VERSION = 1


def export(run: str | Path, out: str | Path) -> Path:
    """Writes the network to `out` and its description to `out` + ".json", and returns the description's path.

    `jax.export.deserialize` loads the file without msrs_jax. It takes float32 batches of any size, in the
    order of the description's "inputs", and gives class probabilities.
    """
    from msrs_jax.run.folder import check_outputs, model_path

    model, out = model_path(Path(run)), Path(out).expanduser()
    description = out.with_name(f"{out.name}.json")
    check_outputs([out, description], Path(run), [])

    import jax
    import numpy as np

    from msrs_jax import ops
    from msrs_jax.io.atomic import atomic_path, write_json
    from msrs_jax.run.stored_model import describe_model, load_model

    task, network = load_model(model)
    if task.spec.refinement:
        log.warning(
            "The export is the bare network, without the head and smoothing that `predict` adds to it."
        )
    if task.spec.smoothing:
        log.warning("Its input must be smoothed first, as `preprocessing` in %s says.", description)
    shapes = task.input_shapes()
    (batch,) = jax.export.symbolic_shape("batch")
    arguments = [jax.ShapeDtypeStruct((batch, *shape), np.float32) for shape in shapes.values()]
    function = jax.jit(lambda *arrays: task.probabilities(network, dict(zip(shapes, arrays, strict=True))))
    with ops.xla_only():
        exported = jax.export.export(function, platforms=PLATFORMS)(*arguments)
    with atomic_path(out) as partial:
        partial.write_bytes(exported.serialize())
        write_json(
            description,
            {
                "format_version": _FORMAT_VERSION,
                "platforms": PLATFORMS,
                "inputs": [{"name": name, "shape": [None, *shape]} for name, shape in shapes.items()],
                "output": {"name": "probabilities", "shape": [None, *exported.out_avals[0].shape[1:]]},
                "preprocessing": task.describe_inputs(),
                **describe_model(task.spec),
                "precision": "float32",
            },
        )
    return description


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FILE", help="FILE.json is written beside it"
    )


def run(arguments: argparse.Namespace) -> None:
    print(f"Wrote {arguments.out} and {export(arguments.run, arguments.out)}")


if __name__ == "__main__":
    cli.run_command("export")
