"""One map to make, and its files while it is being made."""

import concurrent.futures
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from msrs_jax.inference.journal import TileJournal
from msrs_jax.io import maps
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Window
from msrs_jax.io.rasters.geotiff import TILE
from msrs_jax.io.rasters.scratch import Scratch
from msrs_jax.io.scene import Scene
from msrs_jax.sampling.pixels import gather

NETWORK, MAP = "network", "map"  # the stages: a map that is not refined has only the second


@dataclass(eq=False)
class Job:
    scene: Scene
    out: Path
    then: Callable[["Draft"], object]  # called on the leader when it is done, in the order of the jobs
    tiles: list[Window] | None = None  # all that it covers, with the values there that a whole map would have
    extras: dict[str, Path] = field(default_factory=dict)  # MapWriter's further files


class Draft:
    """A job's files, on the leader."""

    def __init__(self, job: Job, classes: ClassTable) -> None:
        self.job, self._classes, self._reading = job, classes, threading.Lock()
        self.journal = TileJournal(job.out).__enter__()
        self._writer: maps.MapWriter | None = None
        self._finishing: concurrent.futures.Future[None] | None = None

    def begin(self, stage: str, key: str) -> list[list[int]]:
        """The corners of the stage's finished tiles."""
        done, job = self.journal.begin(stage, key), self.job
        if stage == MAP:
            scratch = partial(self.journal.array, MAP)
            self._writer = maps.MapWriter(
                job.out, job.scene.grid, self._classes, **job.extras, scratch=scratch
            )
            self._writer.__enter__()
        else:
            self._network: Scratch = self.journal.array(
                NETWORK, "probabilities", job.scene.grid, len(self._classes), np.float32
            )
        return done

    def store(self, stage: str, window: Window, layers: dict[str, np.ndarray]) -> None:
        if stage == MAP:
            assert self._writer is not None
            self._writer.store(window, layers)
        else:
            self._network.write(window, layers["probabilities"])
        self.journal.note(stage, window)

    def read(self, window: Window) -> np.ndarray:
        """The network's own probabilities, with zeros at nodata."""
        with self._reading:
            return self._network.read(window)

    def bare_classes(self, places: np.ndarray) -> np.ndarray:
        """(n,): the network's own classes at some flat positions of a refined map, and -1 at nodata."""
        probabilities = partial(gather, self.read, self.job.scene.grid, TILE)
        parts = map(probabilities, np.split(places, range(1 << 20, len(places), 1 << 20)))
        return np.concatenate([np.where(part.any(-1), part.argmax(-1), -1) for part in parts])

    def finish(self, pool: concurrent.futures.Executor) -> None:
        """Starts to write the GeoTIFFs."""
        if self._writer:
            self._finishing = pool.submit(self._writer.finish)

    def wait(self) -> None:
        if self._finishing:
            self._finishing.result()
            self.journal.complete = True

    def close(self, error: BaseException | None = None) -> None:
        if self._writer and self._finishing:
            self._writer.abandoned = True
            concurrent.futures.wait([self._finishing])
        self.journal.__exit__(None, error, None)
