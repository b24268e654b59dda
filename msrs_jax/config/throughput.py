"""What train.throughput changes: the settings that fill a TPU or GPU (docs/planning.md)."""

import math
from collections.abc import Container
from typing import Any

from msrs_jax.config.schema import Config

_LANES = 128  # a TPU pads the batch to a multiple of this wherever the channels are fewer
_FEWEST_STEPS = 300  # with half as many, AGCNet validated four points lower
_IN_STEPS = ("steps", "warmup_steps", "validate_every", "checkpoint_every")


def throughput_values(config: Config, batch_before: int, given: Container[str]) -> dict[str, Any]:
    """New values for the keys that are not `given`, if the rate and the steps suit `batch_before`.

    A config that has these values already gets the same ones again.
    """
    train, batch = config.train, config.train.batch_size
    # With a loss at every pixel, a few windows are a large batch already.
    if "train.batch_size" not in given and not getattr(config.model, "dense_loss", False):
        batch = _LANES * max(1, round(batch / _LANES))
    growth = batch / batch_before
    values: dict[str, Any] = {
        "precision": "bfloat16",
        "batch_size": batch,
        "learning_rate": train.learning_rate * (growth if train.optimizer == "sgd" else math.sqrt(growth)),
    }
    shrinkage = min(growth, max(1, train.steps / _FEWEST_STEPS)) if train.steps else growth
    values |= {key: math.ceil(steps / shrinkage) for key in _IN_STEPS if (steps := getattr(train, key))}
    return {f"train.{key}": value for key, value in values.items() if f"train.{key}" not in given}
