"""A refinement as programs that take a tile on each device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msrs_jax.inference.tiles import FromLeader, Tile, each_device
from msrs_jax.io.grid import Window
from msrs_jax.refining.head import CHUNK
from msrs_jax.refining.refinement import Refinement

_ACCELERATOR_CHUNK = 1 << 17  # pixels whose kernel values are held at once


class Refiner:
    """For all refinements that differ from one only in the head's weights.

    The head is applied to the smoothing's halo too, so nothing returns to the host between the two.
    """

    def __init__(self, refinement: Refinement, sent: FromLeader, classes: int) -> None:
        self._refinement, self._classes, self._sent = refinement, classes, sent
        devices = sent.devices
        chunk = CHUNK if devices.platform == "cpu" else _ACCELERATOR_CHUNK

        def blend(head: Any, tile: Any) -> jax.Array:
            return refinement.blended(head, tile, sent.deal(tile["network"]), chunk)

        def smooth(_: None, given: Any) -> jax.Array:
            tile, blended = given
            return refinement.smoothed(tile, sent.deal(tile["network"]) if blended is None else blended)

        self.head, self.smoothing = each_device(devices, blend), each_device(devices, smooth)

    def read(self, network: Callable[[Tile, Window], np.ndarray], tiles: list[Tile], device: int) -> Any:
        """On the leader, `network` gives the network's probabilities in a window of a tile's scene."""
        area, (scene, window, _) = self._refinement.area, tiles[device]
        shape = *area(scene, window)[2:], self._classes
        sent = self._sent.read(tiles, device, lambda tile: network(tile, area(*tile[:2])), shape)
        return self._refinement.read(scene, window) | {"network": sent}

    def run(self, head: Any, tiles: Any) -> jax.Array:
        """`head` is on the devices, or None."""
        return self.smoothing(None, (tiles, head and self.head(head, tiles)))
