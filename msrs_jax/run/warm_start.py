"""`train.init`: starting from an earlier run's weights and preprocessing."""

import dataclasses
import hashlib
import logging
from typing import Any

from flax import nnx

from msrs_jax.config.own import OwnNetwork
from msrs_jax.config.schema import Config, NetworkOptions
from msrs_jax.errors import UserError
from msrs_jax.fast.dropout import key_by_sample
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.io.classes import ClassTable
from msrs_jax.parallel.mesh import current_devices
from msrs_jax.run.leader import led_by_model
from msrs_jax.run.stored_model import load_model
from msrs_jax.tasks.base import Task, precision_fields
from msrs_jax.tasks.own_network import own_network
from msrs_jax.training import orbax_folder

log = logging.getLogger(__name__)


class WarmStart:
    task: Any  # the earlier run's

    def __init__(self, config: Config) -> None:
        own = config.model.module if isinstance(config.model, OwnNetwork) else None
        run = str(config.train.init)
        self.task, network = load_model(run, led_by_model(current_devices(), run), own)
        self._config, self._arrays = config, orbax_folder.named(nnx.state(network))
        before = self.task.options.network
        if (before, self.task.options.task) != (config.model.network, config.model.task):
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
        if model.task == "cube" and before.normalisers["image"].scale.ndim == 1:  # it took every band
            left["components"] = before.bands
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

    def network_for(self, task: Task[Any], seed: int) -> nnx.Module:
        network = task.build(seed)
        fresh, arrays = orbax_folder.named(nnx.state(network)), self._arrays
        if not self._same_classes(task):
            arrays = arrays | {name: fresh[name] for name in _classifier(task, fresh)}
        if orbax_folder.shapes(arrays) != orbax_folder.shapes(fresh):
            old, new = (_keys(t.options) for t in (self.task, task))
            flags = [f"--config.model.{key}={old[key]}" for key in old if old[key] != new.get(key)]
            remedy = (
                f"Add {' '.join(flags)}" if flags else "Leave out the model.options that it did not have."
            )
            raise UserError(
                f"train.init: {self._config.train.init} has other layers than this config. {remedy}"
            )
        nnx.update(network, orbax_folder.refill(nnx.state(network), arrays))
        return network


def _keys(options: NetworkOptions) -> dict[str, Any]:
    keys = dataclasses.asdict(options)
    own = keys.pop("options") if isinstance(options, OwnNetwork) else {}
    return keys | {f"options.{name}": value for name, value in own.items()}


def _classifier(task: Task[Any], weights: dict[str, Any]) -> list[str]:
    """The names of the weights that belong to the classes. In a user's network, their shapes show it."""
    if not isinstance(options := task.options, OwnNetwork):
        return [name for name in weights if name.startswith("classifier")]
    sizes = len(task.spec.classes), task.spec.ratio
    wider = own_network(options, task.input_shapes(), sizes[0] + 1, sizes[1], NumpyRngs(0))
    key_by_sample(wider, keep_streams=True)
    shapes = orbax_folder.shapes(nnx.state(wider))
    return [name for name, x in weights.items() if x.shape != shapes.get(name)]
