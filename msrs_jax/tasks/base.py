"""The small object that the one training loop is given."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.config.schema import Config, NetworkOptions
from msrs_jax.data.normalise import Normaliser
from msrs_jax.data.samples import Samples
from msrs_jax.data.smoothing import Smoothing
from msrs_jax.files.classes import ClassTable
from msrs_jax.models.blocks import INFER, Inputs
from msrs_jax.refining.refinement import Refinement
from msrs_jax.reporting.evidence import Evidence
from msrs_jax.training.mesh import Devices

Options = TypeVar("Options", bound=NetworkOptions)


@dataclass(frozen=True)
class ModelSpec:
    """All that a stored model holds besides its weights."""

    options: NetworkOptions
    classes: ClassTable
    bands: int
    ratio: int = 1
    normalisers: dict[str, Normaliser] = field(default_factory=dict)
    precision: str = "float32"
    dropped_bands: tuple[int, ...] = ()  # of the training files, from 1; `bands` counts those that are left
    smoothing: Smoothing | None = None  # of the network's input
    refinement: Refinement | None = None  # of its output


class Lesson(NamedTuple):
    """Samples to train on, and the labels of each class on the ground that they were drawn from."""

    samples: Samples
    class_sizes: Sequence[int] | None = None


class Tested(NamedTuple):
    """The model as it is to be stored and, on the leader, how it did."""

    spec: ModelSpec
    metrics: dict[str, Any] | None = None
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Problem:
    """One run's data: read, split and ready to train on."""

    task: "Task[Any]"
    train: Samples
    validation: Samples
    fingerprints: dict[str, str]  # of the input files, by config key
    write_split: Callable[[Path], None]  # into a run folder
    # test(network, devices, workdir) makes any choices that are left, and writes and scores the map or the
    # predictions. Every host calls it, and only the leader writes.
    test: Callable[[Any, Devices, Path], Tested]
    all_labels: Callable[[], Lesson]  # what a refit learns from
    # conclude(spec, network, devices, folder) writes a refitted network's map, and gives the spec to store.
    conclude: Callable[[ModelSpec, Any, Devices, Path], ModelSpec] = lambda spec, *_: spec
    class_sizes: Sequence[int] | None = None  # as in Lesson, for `train`


@dataclass(frozen=True)
class Request:
    """The files of one `predict`."""

    image: str
    out: Path
    pan: str | None = None
    probabilities: Path | None = None
    confidence: Path | None = None


class Task(ABC, Generic[Options]):
    """How a family of networks is fed, tested and applied. A stored ModelSpec rebuilds it."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.options: Options = spec.options  # type: ignore[assignment]
        self.dtype = jnp.dtype(spec.precision)

    @classmethod
    @abstractmethod
    def load(cls, config: Config) -> Problem:
        """Reads and splits the data with `config.seed`, fits the preprocessing and prepares any records."""

    def build(self, seed: int = 0) -> Any:
        """The network with random weights."""
        module = importlib.import_module(f"msrs_jax.models.{self.options.network}")
        spec, rng = self.spec, np.random.default_rng(seed)
        return module.build(
            self.options, bands=spec.bands, classes=len(spec.classes), ratio=spec.ratio, rng=rng
        )

    def initial_network(self, seed: int) -> Any:
        """The network that a new run starts from."""
        return self.build(seed)

    def preprocess(self, batch: Inputs) -> Inputs:
        """Runs on the device, and turns a batch from `Samples` into the network's float32 inputs."""
        return batch

    def inputs(self, batch: Inputs) -> Inputs:
        """The network's inputs, in the run's precision."""
        return jax.tree.map(self.cast, self.preprocess(batch))

    def cast(self, x: jax.Array) -> jax.Array:
        return x.astype(self.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    @abstractmethod
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """One sample's float32 inputs to `probabilities`."""

    def probabilities(self, network: Any, inputs: Inputs) -> jax.Array:
        """What `export` writes: class probabilities (batch, ..., classes)."""
        return jax.nn.softmax(network(inputs, INFER)["logits"])

    @abstractmethod
    def describe_inputs(self) -> str:
        """How to make an exported network's inputs from raw files and the stored normalisers, in prose."""

    @abstractmethod
    def predict(self, network: Any, devices: Devices, request: Request) -> None:
        """Classifies new data. Every host calls it, and the leader writes."""


def task_class(options: NetworkOptions) -> type[Task[Any]]:
    return importlib.import_module(f"msrs_jax.tasks.{options.task}").TASK
