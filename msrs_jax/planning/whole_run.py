"""The host's share of a run: samples of its real work, timed here, against the programs' estimates."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.datasets.roles import TEST
from msrs_jax.inference.job import MAP, NETWORK, Draft, Job
from msrs_jax.inference.tiles import Tile
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Grid, tile_windows
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.planning.programs import Programs
from msrs_jax.run.experiment import _REFIT_SHARE
from msrs_jax.sampling.samples import RANDOM_NUMBERS
from msrs_jax.tasks.scene import SceneTask
from msrs_jax.training.feeds import ResidentFeed, StreamedFeed

_SAMPLE_SECONDS, _SAMPLE_SIDE, _FIELD = 0.5, 1024, 16
_NOTE = (
    "The host's CPU seconds were sampled on this machine and scaled. They are for one host, and are added to"
    " the devices' estimated seconds as if one core did them with no overlap."
)
Shares = tuple[dict[str, float], dict[str, float]]  # the host's seconds by job, and each program's steps


def whole_run(programs: Programs, found: dict[str, Any], preparing: float) -> dict[str, Any]:
    """For the phases whose networks are among the estimates `found`. `preparing` is in CPU seconds."""
    host, steps = {"preparing": preparing}, dict[str, float]()
    for name, phase in (("train", _training), ("map", _mapping)):
        if "step_ms" in (found.get(name) or {}):
            seconds, counts = phase(programs, found)
            host, steps = host | seconds, steps | counts
    device = {
        name: count * found[name]["step_ms"] / 1e3
        for name, count in steps.items()
        if "step_ms" in (found.get(name) or {})
    }
    return {
        "estimate": _NOTE,
        "host_seconds": {name: round(x, 3) for name, x in host.items()},
        "device_seconds": {name: round(x, 3) for name, x in device.items()},
        "host_share": round(sum(host.values()) / (sum(host.values()) + sum(device.values())), 4),
    }


def _mean_seconds(work: Callable[[Any], object], items: Sequence[Any]) -> float:
    """Of `work` on the first few items."""
    began, count = time.process_time(), 0
    while count < len(items) and (not count or time.process_time() - began < _SAMPLE_SECONDS):
        work(items[count])
        count += 1
    return (time.process_time() - began) / count


def _training(programs: Programs, found: dict[str, Any]) -> Shares:
    loop, config, samples = programs.loop, programs.config.train, programs.problem.train
    feed, size = loop.feed, config.batch_size
    steps = loop.total + config.refit * math.ceil(_REFIT_SHARE * loop.total)

    def cut(step: int) -> None:
        rng = np.random.default_rng(step)
        chosen, randoms = rng.integers(len(samples.labels), size=size), rng.random((size, RANDOM_NUMBERS))
        samples.batch(chosen, randoms, config.augment)

    work = (
        feed.arguments
        if isinstance(feed, ResidentFeed)
        else feed.read
        if isinstance(feed, StreamedFeed)
        else cut
    )
    feeding = _mean_seconds(work, range(0, loop.total, feed.length)) * steps / feed.length
    validations = math.ceil(loop.total / (config.validate_every or max(len(samples.labels) / size, 1)))
    batches = validations * math.ceil(len(programs.problem.validation.labels) / size)
    if loop.validator and loop.validator.kept is None:
        feeding += batches * _batch_seconds(programs.problem.validation, size)
    return {"feeding": feeding}, {"train": steps, "feed": steps, "validation": batches}


def _batch_seconds(samples: Any, size: int) -> float:
    every = np.arange(len(samples.labels))
    batches = [every.take(range(start, start + size), mode="wrap") for start in every[::size]]
    return _mean_seconds(lambda chosen: samples.batch(chosen, None, False), batches)


def _mapping(programs: Programs, found: dict[str, Any]) -> Shares:
    task, config, refinement = programs.problem.task, programs.config, programs.refinement
    tester: Any = programs.problem.tester
    if not isinstance(task, SceneTask):
        batches = np.count_nonzero(tester.roles == TEST) / (size := found["map"]["units"])
        return {"reading": batches * _batch_seconds(programs.problem.train, size)}, {"map": batches}
    survey, limit = tester.split.survey, config.map.scored_pixels or math.inf
    # A large scene that is refitted is mapped whole only once.
    maps = [(grid, 1 + (config.train.refit and math.prod(grid.shape) <= limit)) for grid in survey.grids]

    def stage(side: int, read: Callable[[Tile], object]) -> tuple[float, float]:
        """The seconds of reading, and the rounds."""
        sample = programs.tiles(side)
        count = sum(n * len(list(tile_windows(grid, side, sample[0].scene.largest))) for grid, n in maps)
        seconds = _mean_seconds(lambda tile: (tile.has_data(), tile.valid(), read(tile)), sample)
        return count * seconds, math.ceil(count / programs.devices.count)

    scene = programs.tiles(task.tile_size)[0].scene
    reader = task.tile_reader(scene)
    reading, rounds = stage(task.tile_size, lambda tile: reader(tile.window))
    steps = {"map": rounds, "gather": rounds}
    if refinement:
        side = refinement.tile_size(len(task.spec.classes))
        seconds, rounds = stage(side, lambda tile: refinement.read(scene, tile.window))
        reading, steps = reading + seconds, steps | {"head": rounds, "smoothing": rounds}
    sample = Grid(min(scene.grid.rows, _SAMPLE_SIDE), min(scene.grid.cols, _SAMPLE_SIDE))
    each = _writing_seconds(sample, task.spec.classes, bool(refinement), programs.workdir / "sample.tif")
    pixels = sum(n * math.prod(grid.shape) for grid, n in maps)
    return {"reading": reading, "writing": each * pixels / math.prod(sample.shape)}, steps


def _writing_seconds(grid: Grid, classes: ClassTable, refined: bool, out: Path) -> float:
    """Of a map of square fields, with the probabilities that wait on the disk if it is `refined`."""
    fields = np.random.default_rng(0).integers(len(classes), size=[-(-size // _FIELD) for size in grid.shape])
    codes = fields.repeat(_FIELD, 0).repeat(_FIELD, 1)[grid.window.slices].astype(np.uint16)
    layers: Any = {"map": codes + 1, "probabilities": np.eye(len(classes), dtype=np.float32)[codes]}
    began, draft = time.process_time(), Draft(Job(Scene(ArrayRaster(codes)), out, lambda _: None), classes)
    for stage in (NETWORK, MAP) if refined else (MAP,):
        draft.begin(stage, "")
        draft.store(stage, grid.window, layers)
    if refined:
        draft.read(grid.window)
    with ThreadPoolExecutor(1) as pool:
        draft.finish(pool)
    draft.wait()
    draft.close()
    return time.process_time() - began
