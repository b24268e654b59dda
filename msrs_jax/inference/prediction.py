"""`predict` over scenes, from one compilation. One scene is a list of one."""

import functools
import itertools
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.datasets.remarks import Passes, quietly
from msrs_jax.datasets.scene_lists import Entry, prediction_list
from msrs_jax.errors import UserError
from msrs_jax.inference.finished_maps import FinishedMaps
from msrs_jax.inference.job import Draft, Job
from msrs_jax.inference.mapping import Mapper, open_for
from msrs_jax.inference.request import Request
from msrs_jax.io.grid import Grid
from msrs_jax.io.held_arrays import as_paths
from msrs_jax.io.maps import as_ids, read_map
from msrs_jax.io.outputs import ENDINGS, Output, claim, files_of
from msrs_jax.io.own_outputs import Kind
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Progress
from msrs_jax.tasks.scene import SceneTask

log = logging.getLogger(__name__)

Files = dict[Kind, Path]
_EXTRAS = {"probabilities": Kind.PROBABILITIES, "confidence": Kind.CONFIDENCE}


def apply_model(task: Any, network: Any, devices: Devices, request: Request) -> np.ndarray | None:
    """Gives the map's class ids where it has no file to go to. Every host calls it, and the leader writes."""
    with as_paths(request.image, request.pan) as (image, pan):
        request, listed = replace(request, image=image, pan=pan), prediction_list(image, pan)
        if request.out:
            _write_maps(task, network, devices, request, listed)
            return None
        if listed:
            raise UserError(f"{image} holds several scenes. Give a folder for their maps as `out`.")
        with tempfile.TemporaryDirectory(prefix="msrs-") as folder:
            out, classes = Path(folder, "map.tif"), task.spec.classes
            _write_maps(task, network, devices, replace(request, out=out), None)
            _, read = devices.read_on_leader(lambda: (None, {"ids": as_ids(read_map(out, classes), classes)}))
            return read["ids"]


def _write_maps(
    task: SceneTask[Any], network: Any, devices: Devices, request: Request, listed: list[Entry] | None
) -> None:
    """A repeat skips the finished maps of a list."""
    entries = listed or [Entry(request.image, pan=request.pan)]
    outputs = [_outputs(request, entry) for entry in entries]

    @functools.lru_cache(1)
    def opened(entry: Entry) -> Scene:
        return open_for(task, entry.image, entry.pan, bands=request.bands, nodata=request.nodata)

    shapes, read = [], {}

    def check(number: int) -> None:
        scene = opened(entries[number])
        if request.polygons:
            from msrs_jax.io.polygons import check_polygons  # which loads a second GDAL

            check_polygons(scene.grid, request.min_area)
        shapes.append(scene.grid.shape)
        read[entries[number].name] = [path for raster in scene.rasters for path in raster.paths]

    passes = Passes([entry.name for entry in entries])
    passes.run("checking scenes", check)
    passes.refuse_faults("cannot be mapped, so none was")
    largest = Grid.largest(shapes)
    finished = FinishedMaps(task, network, request, read) if listed and devices.is_leader else None

    def begin() -> tuple[list[int], dict[str, Any]]:
        """Which scenes are left to map."""
        left = [
            at
            for at, entry in enumerate(entries)
            if not (finished and finished.has(entry.name, outputs[at].values()))
        ]
        inputs = [Path(request.image).expanduser(), *itertools.chain(*read.values())]
        inputs += [file for labels in {entry.labels for entry in entries} for file in files_of(labels)]
        wanted = [Output(path, kind) for at in left for kind, path in outputs[at].items()]
        claim(wanted, inputs, overwrite=request.overwrite)
        for folder in {output.path.parent for output in wanted}:
            folder.mkdir(parents=True, exist_ok=True)
        return left, {}

    left = devices.read_on_leader(begin)[0]
    if len(left) < len(entries):
        log.info("%d of the %d maps were finished already.", len(entries) - len(left), len(entries))
    mapper = Mapper(task, network, devices, (request.bands, request.nodata))

    def job(entry: Entry, files: Files) -> Job:
        def then(_: Draft) -> None:
            if request.polygons:
                from msrs_jax.io.polygons import write_polygons

                write_polygons(files[Kind.MAP], files[Kind.POLYGONS], task.spec.classes, request.min_area)
            if finished:
                finished.add(entry.name, files.values())
            progress.advance(1)

        with quietly():
            scene = replace(opened(entry), largest=largest)
        extras = {name: files[kind] for name, kind in _EXTRAS.items() if kind in files}
        return Job(scene, files[Kind.MAP], then, extras=extras)

    with Progress("scenes", len(left) if listed else 0, "scenes") as progress:
        mapper.write(network, task.spec.refinement, (job(entries[at], outputs[at]) for at in left))


def _outputs(request: Request, entry: Entry) -> Files:
    """A listed scene has a name, and its files go by it in the folders that were asked for."""
    kinds = Kind.MAP, Kind.PROBABILITIES, Kind.CONFIDENCE, Kind.POLYGONS
    paths = request.out, request.probabilities, request.confidence, request.polygons
    asked = {kind: path for kind, path in zip(kinds, paths, strict=True) if path}
    if not entry.name:
        return asked
    for kind, folder in asked.items():
        if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in ENDINGS[kind]):
            raise UserError(
                f"{request.image} holds several scenes, so {folder} must be a folder for their maps."
            )
    return {kind: folder / (entry.name + ENDINGS[kind][0]) for kind, folder in asked.items()}
