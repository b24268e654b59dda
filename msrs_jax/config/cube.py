"""The `model.*` keys that the networks for hyperspectral patches share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from msrs_jax.config.schema import NetworkOptions


@dataclass(frozen=True, kw_only=True)
class CubeOptions(NetworkOptions):
    """A subclass also has `patch`, the odd side of its input, as a key or a property."""

    task = "cube"

    components: int = 15

    if TYPE_CHECKING:

        @property
        def patch(self) -> int: ...
