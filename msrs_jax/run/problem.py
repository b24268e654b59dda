"""What a run needs from its data, whatever their kind."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msrs_jax.parallel.mesh import Devices
from msrs_jax.reporting.illustrations import Illustrations
from msrs_jax.sampling.samples import Samples, TrainingSet
from msrs_jax.tasks.base import ModelSpec, Task

OWN_SPLIT = "the data's own split"  # among the fingerprints, where there is one


def digest(tested: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(tested).data).hexdigest()[:12]


class Tested(NamedTuple):
    metrics: dict[str, Any]
    illustrations: Illustrations


class Tester(ABC):
    """What follows training. Every host calls each method, and only the leader writes or gets a `Tested`."""

    task: "Task[Any]"

    def choose(self, network: Any, devices: Devices, workdir: Path) -> ModelSpec:
        """Makes any choices that are left, and gives the model as it is to be stored."""
        return self.task.spec

    @abstractmethod
    def test(self, spec: ModelSpec, network: Any, devices: Devices, workdir: Path) -> Tested | None:
        """Writes and scores the maps or the predictions."""

    def refit(self, spec: ModelSpec, devices: Devices) -> ModelSpec:
        """The model that goes with a network that has learnt from all labels."""
        return spec

    def finish(
        self, spec: ModelSpec, network: Any, devices: Devices, folder: Path, tested: Tested | None
    ) -> Tested | None:
        """Writes that model's maps, and adds them to `tested`."""
        return tested


@dataclass(frozen=True)
class Problem:
    """One run's data: read, split and ready to train on."""

    task: "Task[Any]"
    training: TrainingSet
    validation: Samples
    fingerprints: dict[str, str]  # of the input files, by config key
    tester: Tester
    write_split: Callable[[Path], None]  # into a run folder
    all_labels: Callable[[], TrainingSet]  # what a refit learns from
    test: str  # a digest of which labels test
    pooled: Callable[[], "Problem"] | None = None  # the same data, read without regard to OWN_SPLIT

    @property
    def train(self) -> Samples:
        return self.training.samples
