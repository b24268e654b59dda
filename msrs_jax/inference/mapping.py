"""From a network and some scenes to map files, in stages that a stopped command goes on with."""

import contextlib
import hashlib
import json
import logging
import resource
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx
from rasterio.errors import NotGeoreferencedWarning

from msrs_jax import environment
from msrs_jax.inference.job import MAP, NETWORK, Draft, Job
from msrs_jax.inference.refiner import Refiner
from msrs_jax.inference.stored_programs import code_digest, stored_for
from msrs_jax.inference.tiles import FromLeader, Round, Tile, stream, tile_program
from msrs_jax.io import maps
from msrs_jax.io.grid import Window, tile_windows
from msrs_jax.io.imagery import ImageOptions
from msrs_jax.io.ledger import stamps
from msrs_jax.io.scene import Scene, open_scene
from msrs_jax.io.spread import Spread
from msrs_jax.parallel.mesh import Devices
from msrs_jax.refining.refinement import Refinement
from msrs_jax.sharing import shared
from msrs_jax.tasks.base import describe_model
from msrs_jax.tasks.program_key import program_key
from msrs_jax.tasks.scene import SceneTask
from msrs_jax.training.orbax_folder import named

log = logging.getLogger(__name__)

_SMALL_TILE = 128  # for a map of a few parts of a scene
_GROUP_ROUNDS = 8  # of the network, over scenes that are mapped together: only the last may be short
_MOST_WRITERS = 8


class Mapper:
    """Maps scenes with networks of one task, from one compilation. Every host calls it; the leader writes.

    A refined map has two stages. The network's probabilities wait on the disk, so that the smoothing finds
    its halo there and the network sees no pixel twice.
    """

    def __init__(self, task: SceneTask[Any], network: Any, devices: Devices, reading: object = None) -> None:
        """`reading` is any options with which the scenes were opened, as JSON."""
        self.task, self.devices, model = task, devices, describe_model(task.spec)

        def prepare() -> tuple[Any, str]:
            program, code = tile_program(task, network, devices), code_digest(task, network)
            if environment.keeps_programs and devices.count == 1:
                program = stored_for(network, program, [model, code])
            return program, code

        # A program that smooths its input holds the normalisers.
        key = program_key(task, network), task.spec.smoothing and model
        self.program, code = shared("map", key, prepare)
        self.seconds = 0.0  # spent on maps, but not on what is done with them
        self._identity = _digest([model, code], reading)
        self._begun: set[Path] = set()  # maps whose finished tiles may be this command's own
        self._last: tuple[Any, str, Any] = None, "", None  # a network, its digest and its placed weights
        self._refiners: dict[str, Refiner] = {}
        self._drafts: dict[Job, Draft] = {}  # on the leader, the oldest first

    def digest(self, network: Any) -> str:
        """Of all that the network's probabilities depend on, but for the scene."""
        if self._last[0] is not network:
            weights = nnx.state(network)
            self._last = (
                network,
                _digest(self._identity, arrays=named(weights)),
                self.devices.replicate(weights),
            )
        return self._last[1]

    def key(self, network: Any, refinement: Refinement | None, job: Job) -> str:
        """Of all that a map depends on."""
        facts = self._network_key(network, job), job.out.name, job.tiles, sorted(job.extras)
        if refinement is None:
            return _digest(*facts)
        return _digest(*facts, refinement.to_json(), arrays=refinement.arrays())

    def classify(self, network: Any, jobs: Iterable[tuple[Job, list[Window]]]) -> None:
        """The first stage alone, at least in some windows of each job. A later `write` takes it over."""
        near: dict[Job, list[Window]] = {}

        def noted() -> Iterator[Job]:
            for job, windows in jobs:
                near[job] = windows
                self._begun.add(job.out)
                yield job

        self._each_group(noted(), lambda group: self._classify(network, NETWORK, group, near.pop))

    def write(self, network: Any, refinement: Refinement | None, jobs: Iterable[Job]) -> None:
        if refinement is None:
            self._each_group(jobs, lambda group: self._classify(network, MAP, group, lambda job: job.tiles))
            return
        name, halo = json.dumps(refinement.to_json()), refinement.settings.smoothing
        classes = len(self.task.spec.classes)
        if name not in self._refiners:
            sent = FromLeader(self.devices)
            make = partial(Refiner, refinement, sent, classes)
            self._refiners[name] = shared("refiner", (name, classes, sent.first), make)
        refiner, side = self._refiners[name], refinement.tile_size(classes)
        read = partial(refiner.read, lambda tile, window: self._drafts[tile.job].read(window))
        run = partial(refiner.run, self.devices.place(refinement.head))

        def both(group: list[Job]) -> None:
            self._classify(
                network, NETWORK, group, lambda job: job.tiles and [x.grown(halo) for x in job.tiles]
            )
            windows = {job: _windows(job, side) if job.tiles is None else job.tiles for job in group}
            self._stage(MAP, partial(self.key, network, refinement), windows, read, run, "refining")

        self._each_group(jobs, both)

    def _network_key(self, network: Any, job: Job) -> str:
        scene = job.scene
        files = [
            [[*map(str, r.paths)], stamps(r.paths), repr((r.band_info, r.nodata))] for r in scene.rasters
        ]
        return _digest(self.digest(network), files, self._side(job), str(scene.grid), str(scene.largest))

    def _side(self, job: Job) -> int:
        return self.task.tile_size if job.tiles is None else min(self.task.tile_size, _SMALL_TILE)

    def _each_group(self, jobs: Iterable[Job], work: Callable[[list[Job]], None]) -> None:
        """A group's GeoTIFFs are written while the devices `work` on the next."""
        writers = ThreadPoolExecutor(min(environment.cores(), _MOST_WRITERS), "msrs-finish")
        with writers, warnings.catch_warnings():
            # Threads that set and restore this filter at once would lose it, unless it is there already.
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            try:
                for group in self._groups(jobs):
                    earlier = list(self._drafts)
                    try:
                        with self._timed():
                            work(group)
                    except Exception:
                        self._settle(earlier)  # a bad scene must not cost the maps before it
                        raise
                    for job in filter(self._drafts.__contains__, group):
                        self._drafts[job].finish(writers)
                    self._settle(earlier)
                self._settle(list(self._drafts))
            except BaseException as error:
                while self._drafts:
                    self._drafts.popitem()[1].close(error)
                raise

    def _settle(self, jobs: list[Job]) -> None:
        for job in jobs:
            with self._timed():
                self._drafts[job].wait()
            job.then(self._drafts[job])
            self._drafts.pop(job).close()

    def _groups(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        """Enough scenes to fill the devices, if the leader may keep the files of two groups open."""
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = self.devices.on_leader(lambda: limit // 3 if limit > 0 else 1 << 20)
        group, tiles, files = [], 0, 0
        for job in jobs:
            group.append(job)
            tiles += len(_windows(job, self._side(job), job.tiles))
            files += 3 + len(job.extras) + sum(len(raster.paths) for raster in job.scene.rasters)
            if tiles >= _GROUP_ROUNDS * self.devices.count or files >= room:
                yield group
                group, tiles, files = [], 0, 0
        if group:
            yield group

    def _classify(
        self, network: Any, stage: str, group: list[Job], near: Callable[[Job], list[Window] | None]
    ) -> None:
        key = partial(self.key, network, None) if stage == MAP else partial(self._network_key, network)
        readers = {job: self.task.tile_reader(job.scene) for job in group}
        self.digest(network)
        self._stage(
            stage,
            key,
            {job: _windows(job, self._side(job), near(job)) for job in group},
            lambda tiles, device: readers[tiles[device].job](tiles[device].window),
            partial(self.program, self._last[2]),
            "mapping",
        )

    def _stage(
        self,
        stage: str,
        key: Callable[[Job], str],
        windows: dict[Job, list[Window]],
        read: Callable[[list[Tile], int], Any],
        run: Callable[[Any], Any],
        title: str,
    ) -> None:
        """Stores the windows that are not finished yet, each round while the next is computed."""

        def begin() -> tuple[list[Any], dict[str, Any]]:
            for job in windows:
                self._drafts[job] = self._drafts.get(job) or Draft(job, self.task.spec.classes)
            return [self._drafts[job].begin(stage, key(job)) for job in windows], {}

        def store(done: Round) -> None:
            for tile, layers in done.fetch():
                with maps.writing(tile.job.out):
                    self._drafts[tile.job].store(stage, tile.inside, layers)

        tiles = []
        for (job, own), done in zip(windows.items(), self.devices.read_on_leader(begin)[0], strict=True):
            finished = set(map(tuple, done))
            pending = [Tile(job.scene, window, job) for window in own if window[:2] not in finished]
            if job.out not in self._begun and 0 < len(pending) < len(own):
                log.info("Going on with %s: %d of %d tiles are left.", job.out, len(pending), len(own))
            tiles += pending
        extras = sorted({kind for job in windows for kind in job.extras})
        kinds = ("map", *extras) if stage == MAP else ("probabilities",)
        rounds = stream(self.devices, tiles, read, run, kinds, title)
        with contextlib.closing(rounds), ThreadPoolExecutor(1, "msrs-store") as writer:
            storing = writer.submit(lambda: None)
            for done in rounds:
                storing.result()
                if self.devices.is_leader:
                    storing = writer.submit(store, done)
            storing.result()

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start


def _windows(job: Job, side: int, near: list[Window] | None = None) -> list[Window]:
    return list(tile_windows(job.scene.grid, side, job.scene.largest, near))


def _digest(*facts: object, arrays: dict[str, np.ndarray] | None = None) -> str:
    digest = hashlib.sha256(json.dumps(facts, default=str).encode())
    for array in (arrays or {}).values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def open_for(
    task: SceneTask[Any],
    image: str,
    pan: str | None,
    *,
    bands: Sequence[str | int] = (),
    nodata: str | float | None = None,
) -> Scene:
    """A scene that the task's model can map, checked against the one that it was trained on."""
    task.check_pan(pan, "--pan", task.options.network)
    spec = task.spec
    normaliser = spec.normalisers[task.picture_input]
    return open_scene(
        image,
        pan,
        bands=spec.bands,
        ratio=spec.ratio,
        dropped_bands=spec.dropped_bands,
        profile=spec.profile,
        spread=None if spec.profile else Spread.of_normaliser(normaliser.mean, normaliser.scale),
        options=ImageOptions(bands, nodata, as_stored=spec.profile is None),
    )
