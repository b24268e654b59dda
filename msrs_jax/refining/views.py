"""The descriptions of a pixel that a head can classify."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from msrs_jax.datasets.normalise import Normaliser
from msrs_jax.io.grid import Window
from msrs_jax.io.scene import Scene
from msrs_jax.refining.smoothing import diffuse_on_device, read_padded

WINDOW = 5
NEAR_STEPS, REGION_STEPS = 6, 48
COMPONENTS = 64  # the most that a view takes, and only of smoothed spectra: the later half are noisy
HALOS = {"pixel": 0, "window": WINDOW // 2, "region": REGION_STEPS}  # how far each view sees
GAMMAS = {"pixel": 0.3, "window": 0.4, "region": 0.4}  # of a head's kernel: noisy features want a wider one
_WINDOW_CHANNELS = 12  # the leading ones, which get window statistics


@dataclass(frozen=True)
class Views:
    """The views, by name.

    - pixel: the components, with the mean and deviation of any PAN pixels on it.
    - window: those, with their means and deviations over 5 x 5 pixels.
    - region: the first after a little and after much edge-aware smoothing, for which `guide` is needed.
    """

    components: Normaliser
    guide: Normaliser | None = None
    pan: Normaliser | None = None

    def read(self, scene: Scene, window: Window, view: str) -> np.ndarray:
        """float32 (rows, cols, features) for any window. Values at nodata mean nothing."""
        grown = window.grown(HALOS[view])
        valid, *values = read_padded(scene.image, grown, *self._normalisers(view))
        fine = scene.pan and self.pan and read_padded(scene.pan, grown.scaled(scene.ratio), self.pan)[1]
        return self._features(view, valid, fine, *values)[window.relative_to(grown).slices]

    def of_tile(self, tile: Any, view: str) -> jax.Array:
        """The same in a program, from the values of `Refinement.read`. It lacks the view's halo."""
        values = (normalise(tile["image"], tile["valid"]) for normalise in self._normalisers(view))
        fine = self.pan(tile["pan"], tile["pan_valid"]) if self.pan else None
        return self._features(view, tile["valid"], fine, *values)

    def _normalisers(self, view: str) -> list[Any]:
        return [self.components, self.guide] if view == "region" else [self._clean]

    def _features(self, view: str, valid: Any, fine: Any, values: Any, guide: Any = None) -> Any:
        xp, (rows, cols) = values.__array_namespace__(), valid.shape
        if fine is not None:
            fine = fine.reshape(rows, len(fine) // rows, cols, -1)
            texture = xp.stack([fine.mean((1, 3)), fine.std((1, 3))], -1) * valid[..., None]
            values = xp.concatenate([texture, values], -1)
        if view == "window":
            statistics: Any = window_statistics if xp is np else _statistics_on_device
            values = xp.concatenate([values, *statistics(values[..., :_WINDOW_CHANNELS], valid)], -1)
        elif view == "region":
            near = xp.asarray(diffuse_on_device(values, guide, valid, NEAR_STEPS))
            far = xp.asarray(diffuse_on_device(near, guide, valid, REGION_STEPS - NEAR_STEPS))
            values = xp.concatenate([near[..., : self._clean.channels], far], -1)
        return values

    def members(self, view: str) -> list[slice]:
        """The features that each member of a head sees. They err on different fields."""
        if view != "region":
            return [slice(None)]
        clean = self._clean.channels
        return [slice(clean), slice(clean, 2 * clean), slice(clean, None)]

    @property
    def _clean(self) -> Normaliser:
        many = self.components.channels > COMPONENTS // 2
        return self.components.first(COMPONENTS // 2) if many else self.components

    def likeness(self, scene: Scene, window: Window) -> tuple[np.ndarray, ...]:
        """A window's valid pixels, and the values that tell smoothing where its edges are."""
        assert self.guide is not None
        return read_padded(scene.image, window, self.guide)


def window_statistics(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of the valid pixels in the window round each of (rows, cols, channels)."""

    def total(x: np.ndarray) -> np.ndarray:
        # Direct sums: a running one would make a pixel's result depend on where its tile begins.
        for axis in (0, 1):
            x = scipy.ndimage.correlate1d(x, np.ones(WINDOW), axis, mode="constant")
        return x

    counted = valid[..., None].astype(np.float64)
    count, values = np.maximum(total(counted), 1), values * counted
    mean = total(values) / count
    deviation = np.sqrt(np.maximum(total(np.square(values)) / count - np.square(mean), 0))
    return mean.astype(np.float32), deviation.astype(np.float32)


def _statistics_on_device(values: jax.Array, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same in float32, where a difference of mean squares would lose a small deviation."""

    def shifts(x: jax.Array, axis: int) -> list[jax.Array]:
        padded = jnp.pad(x, [(WINDOW // 2 * (axis == own),) * 2 for own in range(3)])
        return [jax.lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in range(WINDOW)]

    count: Any = valid[..., None].astype(values.dtype)
    mean: Any = values
    squares: Any = jnp.zeros_like(values)  # about the mean
    for axis in (0, 1):
        parts = list(zip(*(shifts(x, axis) for x in (count, mean, squares)), strict=True))
        count = sum(n for n, _, _ in parts)
        mean = sum(n * own for n, own, _ in parts) / jnp.maximum(count, 1)
        squares = sum(inner + n * jnp.square(own - mean) for n, own, inner in parts)
    return mean, jnp.sqrt(squares / jnp.maximum(count, 1))
