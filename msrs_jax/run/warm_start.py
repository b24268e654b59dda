"""`train.init`: starting from an earlier run's weights and preprocessing."""

import dataclasses
import hashlib
import logging
from typing import Any

from flax import nnx

from msrs_jax.config.schema import Config
from msrs_jax.errors import UserError
from msrs_jax.io.classes import ClassTable
from msrs_jax.parallel.mesh import Devices
from msrs_jax.run.stored_model import load_model
from msrs_jax.tasks.base import Task, precision_fields
from msrs_jax.training import orbax_folder

log = logging.getLogger(__name__)


class WarmStart:
    task: Any  # the earlier run's

    def __init__(self, config: Config) -> None:
        self.task, network = load_model(str(config.train.init), Devices())
        self._config, self._arrays = config, orbax_folder.named(nnx.state(network))
        if (before := self.task.options.network) != config.model.network:
            raise UserError(
                f"train.init: {config.train.init} is a run of {before}. Use a config of {before}."
            )
        digest = hashlib.sha256(b"".join(array.tobytes() for array in self._arrays.values()))
        self.fingerprints = {"train.init": digest.hexdigest()}

    def task_for(self, classes: ClassTable) -> Any:
        """The earlier run's preprocessing, with this config's options and these classes."""
        before, model = self.task.spec, self._config.model
        # What the config leaves to the labels was settled by the earlier run's.
        left = {key: getattr(before.options, key) for key in model.left_to_the_labels()}
        options, train = dataclasses.replace(model, **left), self._config.train
        task = type(self.task)(
            dataclasses.replace(
                before, options=options, classes=classes, refinement=None, **precision_fields(train)
            )
        )
        task.start = self.network_for
        self.network_for(task, 0)  # so that a mismatch is refused before any work
        if not self._same_classes(task):
            log.info(
                "The classes differ from those of %s, so the classifier is new.", self._config.train.init
            )
        return task

    def _same_classes(self, task: Task[Any]) -> bool:
        old, new = self.task.spec.classes, task.spec.classes
        return (old.ids, old.names) == (new.ids, new.names)

    def network_for(self, task: Task[Any], seed: int) -> Any:
        network = task.build(seed)
        fresh, arrays = orbax_folder.named(nnx.state(network)), self._arrays
        if not self._same_classes(task):
            arrays = arrays | {name: x for name, x in fresh.items() if name.startswith("classifier")}
        if {name: x.shape for name, x in arrays.items()} != {name: x.shape for name, x in fresh.items()}:
            old, new = (dataclasses.asdict(t.options) for t in (self.task, task))
            flags = " ".join(f"--config.model.{key}={old[key]}" for key in old if old[key] != new[key])
            raise UserError(
                f"train.init: {self._config.train.init} has other layers than this config. Add {flags}"
            )
        nnx.update(network, orbax_folder.refill(nnx.state(network), arrays))
        return network
