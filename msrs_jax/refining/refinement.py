"""A chosen refinement, as it is stored with a model and applied to a scene a tile at a time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from msrs_jax.datasets.normalise import Normaliser
from msrs_jax.io.grid import Window
from msrs_jax.io.scene import Scene
from msrs_jax.refining.head import Head
from msrs_jax.refining.smoothing import diffuse, diffuse_on_device, read_raw, surround
from msrs_jax.refining.views import HALOS, Views

_TILE_VALUES = 384**2 * 16  # pixels times channels
_LIKENESS = np.float32(np.sqrt(0.5))  # probabilities cross weaker edges than features do
_LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Settings:
    view: str | None = None  # what the head classifies; None is no head
    head_share: float = 0.0  # of the log-probabilities; the network has the rest
    smoothing: int = 0  # steps


@dataclass(frozen=True)
class Refinement:
    settings: Settings
    views: Views
    head: Head | None = None

    def tile_size(self, classes: int) -> int:
        """Larger than the tiles that it was chosen on, since the head repeats its work on each one's halo."""
        return tile_side(self.views, classes) * 5 // 3

    def area(self, scene: Scene, window: Window) -> Window:
        """Where a tile needs the network's probabilities."""
        return surround(scene, window, self.settings.smoothing)

    def read(self, scene: Scene, window: Window) -> dict[str, Any]:
        """What `blended` and `smoothed` take as a tile: the files' own values, and where its parts lie."""
        area, view = self.area(scene, window), self.settings.view
        seen = surround(scene, window, self.settings.smoothing + (HALOS[view] if view else 0))
        tile: dict[str, Any] = {"area": _lines(area, seen), "window": _lines(window, area)}
        tile["image"], tile["valid"] = read_raw(scene.image, seen)
        if view and scene.pan:
            tile["pan"], tile["pan_valid"] = read_raw(scene.pan, seen.scaled(scene.ratio))
        return tile

    def blended(self, head: Head, tile: Any, network: jax.Array, chunk: int) -> jax.Array:
        """In a program: the `network`'s probabilities and the head's, over the tile's `area`."""
        view, pixels = str(self.settings.view), network.shape[0] * network.shape[1]
        features, valid = (_cut(x, tile["area"]) for x in (self.views.of_tile(tile, view), tile["valid"]))
        logits = head.in_chunks(features.reshape(pixels, -1), valid.ravel(), self.views.members(view), chunk)
        return blend(network, logits.reshape(network.shape), self.settings.head_share)

    def smoothed(self, tile: Any, probabilities: jax.Array) -> jax.Array:
        """In a program: from those over the `area` to the window's final ones."""
        if steps := self.settings.smoothing:
            assert self.views.guide is not None
            image, valid = (_cut(tile[name], tile["area"]) for name in ("image", "valid"))
            guide = _LIKENESS * self.views.guide(image, valid)
            probabilities = diffuse_on_device(probabilities, guide, valid, steps)
        return _cut(probabilities, tile["window"])

    def to_json(self) -> dict[str, Any]:
        normalisers = {name: value and value.to_json() for name, value in vars(self.views).items()}
        return {**dataclasses.asdict(self.settings), "normalisers": normalisers}

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"head.{name}": array for name, array in vars(self.head).items()} if self.head else {}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Refinement":
        settings = Settings(stored["view"], stored["head_share"], stored["smoothing"])
        views = Views(
            **{name: value and Normaliser.of(**value) for name, value in stored["normalisers"].items()}
        )
        names = [field.name for field in dataclasses.fields(Head)]
        return cls(
            settings, views, Head(*(arrays[f"head.{name}"] for name in names)) if settings.view else None
        )


def tile_side(views: Views, classes: int) -> int:
    return max(64, int(np.sqrt(_TILE_VALUES / max(16, classes, views.components.channels))))


def head_logits(head: Head, features: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(rows, cols, classes) at the pixels `wanted`, and 0 elsewhere."""
    logits = np.zeros((*wanted.shape, head.weights.shape[-1]), np.float32)
    logits[wanted] = head(features[wanted])
    return logits


def blend(network: Any, logits: Any, head_share: float) -> Any:
    """The normalised, weighted geometric mean of two sets of probabilities, on NumPy or JAX arrays."""
    xp = network.__array_namespace__()
    mixed = (1 - head_share) * xp.log(xp.maximum(network, _LEAST_PROBABILITY)) + head_share * logits
    mixed = xp.exp(mixed - mixed.max(-1, keepdims=True))
    return mixed / mixed.sum(-1, keepdims=True)


def smooth(probabilities: np.ndarray, guide: np.ndarray, valid: np.ndarray, steps: int) -> np.ndarray:
    return diffuse(probabilities, _LIKENESS * guide, valid, steps)


def _lines(part: Window, whole: Window) -> tuple[np.ndarray, ...]:
    """Its rows and its columns in `whole`. A program knows their number, but not their values."""
    row, col, rows, cols = part.relative_to(whole)
    return np.arange(row, row + rows, dtype=np.int32), np.arange(col, col + cols, dtype=np.int32)


def _cut(x: jax.Array, lines: tuple[jax.Array, ...]) -> jax.Array:
    for axis, own in enumerate(lines):
        x = jax.lax.dynamic_slice_in_dim(x, own[0], len(own), axis, allow_negative_indices=False)
    return x
