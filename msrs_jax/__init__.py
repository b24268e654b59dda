"""Attention networks for remote-sensing classification. docs/api.md lists the public names."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from msrs_jax.run.trained_model import TrainedModel

__version__ = "0.1.0"


def load(run: str | Path) -> "TrainedModel":
    """A run's trained network, a plain Flax module in inference mode, with its preprocessing and classes."""
    from msrs_jax.run.trained_model import TrainedModel

    return TrainedModel(run)
