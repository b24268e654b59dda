"""What a seed can change in a task's compiled programs."""

from typing import Any

from flax import nnx

from msrs_jax.config.own import OwnNetwork
from msrs_jax.tasks.base import Task, describe_model


def program_key(task: Task[Any], network: nnx.Module) -> Any:
    """Equal for two seeds of a config if one's programs serve the other. See `sharing.shared`."""
    model = describe_model(task.spec)
    if type(task).preprocess is Task.preprocess:  # the host prepares the inputs, so no program holds these
        model = {key: x for key, x in model.items() if key not in ("normalisers", "smoothing", "profile")}
    # A user's network may draw more than its weights from the seed.
    return model, nnx.graphdef(network) if isinstance(task.options, OwnNetwork) else None
