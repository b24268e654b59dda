"""Classifies a scene into a GeoTIFF, or chips into a CSV, with a trained run."""

import argparse
import importlib
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msrs_jax import cli, runtime
from msrs_jax.config.values import convert
from msrs_jax.environment import as_typed
from msrs_jax.errors import UserError, require_local
from msrs_jax.inference.request import Request
from msrs_jax.parallel.hosts import add_host_arguments, cluster, has_peers, speak, speaks


def predict(
    run: str | Path,
    image: Any,
    out: str | Path | None = None,
    *,
    pan: Any = None,
    probabilities: str | Path | None = None,
    confidence: str | Path | None = None,
    bands: str | Sequence[str | int] | None = None,
    nodata: str | float | None = None,
    polygons: str | Path | None = None,
    min_area: float = 0,
    overwrite: bool = False,
    network: str | type | None = None,
) -> Any:
    """Writes the class map of `image` to `out` and returns that path, or without `out` returns the class ids.

    `image` and `pan` are paths, or arrays (rows, cols, bands) with NaN or a mask at nodata.
    `probabilities` adds a file with a band for each class, and `confidence` one with the winning class's
    probability. For a network of chips, `image` is a chip, a folder of them or an array of them, and the
    outputs are CSV files. For the others, `image` may be a CSV list or a folder of scenes, and the outputs
    are then folders. `bands` and `nodata` are as the `data` keys of the same names. `polygons` adds the map
    as a GeoPackage, in which a patch of less than `min_area` hectares joins its largest neighbour.
    `overwrite` lets the outputs replace files that are not unchanged outputs of ours. `network` is the
    class, or "FILE.py:CLASS", for a run of your own network.
    """
    from msrs_jax.run.folder import model_path

    if not has_peers():  # among several hosts, one alone need have it
        model_path(Path(run))
    if min_area and polygons is None:
        raise UserError("--min-area applies to --polygons alone. Give that too.")
    named = out, probabilities, confidence, polygons
    for path in named:
        require_local(path, "An output", or_bucket=True)
    chosen = convert("--bands", bands, tuple[str, ...])

    from msrs_jax.datasets.bucket_inputs import local_input
    from msrs_jax.io.buckets import is_address, staged
    from msrs_jax.parallel.mesh import Devices
    from msrs_jax.run.leader import led_by_model
    from msrs_jax.run.stored_model import load_model

    devices = led_by_model(Devices(), run)
    speak(devices.is_leader)
    task, module = load_model(run, devices, network)
    model = model_path(Path(run)) if devices.is_leader else None
    image, pan = local_input(image, may_list=task.options.task != "chips"), local_input(pan)
    if task.options.task == "chips":  # each kind's libraries take a second to load
        from msrs_jax.inference.chips import apply_model
    else:
        from msrs_jax.inference.prediction import apply_model
    with devices.in_use(), staged(named, writes=devices.is_leader) as outputs:
        request = Request(model, image, pan, chosen, nodata, min_area, overwrite, *outputs)
        ids = apply_model(task, module, devices, request)
    devices.on_leader(lambda: None)
    return out if is_address(out) else request.out or ids


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    parser.add_argument(
        "--image",
        "--scenes",
        required=True,
        metavar="PATH",
        help="a scene, or a CSV or folder of them; for msa_net, a chip or a folder",
    )
    parser.add_argument("--pan", metavar="PATH", help="the panchromatic image, for agcnet and scca_net")
    parser.add_argument(
        "--out",
        required=True,
        type=Path,
        metavar="FILE",
        help="a GeoTIFF, or a folder for many; for msa_net, a CSV",
    )
    parser.add_argument(
        "--probabilities", type=Path, metavar="FILE", help="also write every class's probability"
    )
    parser.add_argument("--confidence", type=Path, metavar="FILE", help="also write the winning probability")
    parser.add_argument("--bands", metavar="LIST", help="the scene's bands to use, by number or name")
    parser.add_argument("--nodata", metavar="VALUE", help="the scene's nodata value, or `nothing`")
    parser.add_argument("--polygons", type=Path, metavar="FILE", help="also write the map as a GeoPackage")
    parser.add_argument("--min-area", type=float, default=0, metavar="HECTARES", help="of those polygons")
    parser.add_argument("--overwrite", action="store_true", help="replace even a file that is not ours")
    cli.add_network_argument(parser)
    parser.add_argument(
        "--all-workers", action="store_true", help="on a TPU pod: join the others, which run this command too"
    )
    add_host_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    with runtime.loading():
        runtime.start(cluster(arguments, whole_pod=arguments.all_workers))
        importlib.import_module("msrs_jax.inference.mapping")
    names = "pan probabilities confidence bands nodata polygons min_area overwrite network"
    extras = {name: getattr(arguments, name) for name in names.split()}
    out = predict(arguments.run, arguments.image, arguments.out, **extras)
    if speaks():
        print(as_typed(f"Wrote {out}") + f" on {socket.gethostname()}" * has_peers())


if __name__ == "__main__":
    cli.run_command("predict")
