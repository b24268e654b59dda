"""Square patches on a device, from a scene, or from stored windows of many."""

import math
from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.fast import cutting
from msrs_jax.sampling.centred_patches import CentredPatches
from msrs_jax.sampling.dense_patches import DenseSamples, label_windows
from msrs_jax.sampling.patches import PatchCutter
from msrs_jax.sampling.samples import RANDOM_NUMBERS, Batch
from msrs_jax.sampling.samples_on_device import (
    Arrays,
    DeviceSampler,
    RowSampler,
    flipped,
    flipped_position,
    gathered,
    pick_symmetries,
    rows,
    total_bytes,
)
from msrs_jax.sampling.sparse_patches import SparseSamples
from msrs_jax.sampling.stored_windows import StoredDenseSamples


class _Windows(DeviceSampler):
    """Each sample has a square area, and its patch lies at the augmentation's "offset" in that.

    The table's "layers" hold the areas one below another. Channels are joined to the columns, since a device
    would pad a short last axis.
    """

    def __init__(self, corners: np.ndarray, area: int, size: int, augment: bool) -> None:
        self.count, self._corners = len(corners), corners
        self._area, self._size, self._augment = area, size, augment
        self._depths = {name: x.shape[3:] for name, x in self._cut(corners[:1], size).items()}

    @abstractmethod
    def _cut(self, corners: np.ndarray, size: int) -> Batch:
        """ "image", and any "label", from top-left corners (n, 2)."""

    def fetch(self, indices: np.ndarray, augmentation: Arrays) -> Arrays:
        patches = self._cut(self._corners[indices] + augmentation.get("offset", 0), self._size)
        return {name: x.reshape(len(x), self._size, -1) for name, x in patches.items()}

    def table_bytes(self) -> int:
        return self.count * total_bytes(self._cut(self._corners[:1], self._area))

    def table(self) -> Arrays:
        areas = gathered(lambda indices: self._cut(self._corners[indices], self._area), self.count)
        layers = {name: x.reshape(self.count * self._area, -1) for name, x in areas.items()}
        return {"layers": layers, "corners": np.outer(range(self.count), (self._area, 0)).astype(np.int32)}

    def look_up(self, table: Arrays, indices: jax.Array, augmentation: Arrays) -> Arrays:
        corners = rows(table["corners"], indices) + augmentation.get("offset", 0)
        return {
            name: cutting.patches(x, corners, self._size, math.prod(self._depths[name]))
            for name, x in table["layers"].items()
        }

    def assemble(self, parts: Arrays, augmentation: Arrays) -> Arrays:
        batch = {
            name: flipped(x.reshape(len(x), self._size, self._size, *self._depths[name]), augmentation)
            for name, x in parts.items()
        }
        return batch | ({"label": batch["label"].astype(jnp.int32)} if "label" in batch else {})


class PatchSampler(_Windows):
    """Patches round pixels, which only `augmented` ones move about. The table may be the scene."""

    def __init__(
        self, samples: CentredPatches | SparseSamples | DenseSamples, augmented: bool, augment: bool
    ) -> None:
        self._samples, size = samples, samples.size
        self._moving = augmented and not isinstance(samples, CentredPatches)
        self._before = size - 1 if self._moving else size // 2  # the pixel's row and column in its area
        corners = np.stack([samples.rows, samples.cols], 1).astype(np.int64) - self._before
        super().__init__(corners, 2 * size - 1 if self._moving else size, size, augment)

    def _cut(self, corners: np.ndarray, size: int) -> Batch:
        top, left = corners.T
        patches = {"image": self._samples.cutter.cut(top, left, size)}
        if isinstance(self._samples, DenseSamples):
            patches["label"] = label_windows(self._samples.training, top, left, size)
        return patches

    def augmentation(self, randoms: np.ndarray) -> Arrays:
        augmentation = pick_symmetries(randoms, self._augment)
        if self._moving:
            augmentation["offset"] = self._before - (randoms[:, 1:3] * self._size).astype(np.int32)
        return augmentation

    def _scene_bytes(self) -> float:
        if not isinstance(cutter := self._samples.cutter, PatchCutter):
            return math.inf
        return math.prod(cutter.shape[:2]) * total_bytes(self._cut(self._corners[:1], 1))

    def table_bytes(self) -> int:
        return int(min(self._scene_bytes(), super().table_bytes()))

    def table(self) -> Arrays:
        if self._scene_bytes() > super().table_bytes():
            return super().table()
        cutter = self._samples.cutter
        assert isinstance(cutter, PatchCutter)
        layers = {"image": cutter.padded().reshape(cutter.shape[0], -1)}
        if isinstance(self._samples, DenseSamples):
            layers["label"] = self._samples.training.read(cutter.raster.grid.window.grown(cutter.margin))
        return {"layers": layers, "corners": (self._corners + cutter.margin).astype(np.int32)}

    def assemble(self, parts: Arrays, augmentation: Arrays) -> Arrays:
        batch = super().assemble(parts, augmentation)
        if isinstance(self._samples, SparseSamples):
            position = jnp.full((len(batch["image"]), 2), self._before) - augmentation.get("offset", 0)
            batch["position"] = flipped_position(position, self._size, augmentation).astype(jnp.int32)
        return batch


class FixedPatchSampler(RowSampler):
    """Patches in which each pixel keeps its position, so that only flips and rotations are left to do."""

    def __init__(self, samples: SparseSamples, augment: bool) -> None:
        self.count, self._samples, self._augment = len(samples.labels), samples, augment

    def _read(self, indices: np.ndarray) -> Batch:
        batch = self._samples.batch(indices, np.zeros((len(indices), RANDOM_NUMBERS)), False)
        return batch | {"image": batch["image"].reshape(len(indices), self._samples.size, -1)}

    def augmentation(self, randoms: np.ndarray) -> Arrays:
        return pick_symmetries(randoms, self._augment)

    def assemble(self, parts: Arrays, augmentation: Arrays) -> Arrays:
        image, size = parts["image"], self._samples.size
        return {
            "image": flipped(image.reshape(len(image), size, size, -1), augmentation),
            "position": flipped_position(parts["position"], size, augmentation),
        }


class StoredDenseSampler(_Windows):
    def __init__(self, samples: StoredDenseSamples, augment: bool) -> None:
        self._samples, side = samples, samples.format.side
        super().__init__(np.outer(range(len(samples.labels)), (side, 0)), side, samples.size, augment)

    def _cut(self, corners: np.ndarray, size: int) -> Batch:
        positions, top = np.divmod(corners[:, 0], self._area)
        crops = self._samples.format.crops(self._samples.stored.read(positions), top, corners[:, 1], size)
        return {"image": crops["image"], "label": crops["labels"]}

    def augmentation(self, randoms: np.ndarray) -> Arrays:
        offset = (randoms[:, 1:3] * (self._area - self._size + 1)).astype(np.int32)
        return {"offset": offset} | pick_symmetries(randoms, self._augment)
