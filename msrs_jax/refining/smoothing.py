"""Edge-aware smoothing: repeated averaging with the four neighbours, weighted by spectral likeness.

A step reaches one pixel, so a window read with a halo of the step count has the values of the whole scene.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.datasets.normalise import Normaliser, fit_standardiser
from msrs_jax.datasets.statistics import CUBE_BANDS, sampled_steps
from msrs_jax.io.grid import Window
from msrs_jax.io.rasters.raster import Pixels, Raster, mirrored
from msrs_jax.io.scene import Scene

_GUIDE_COMPONENTS = 10
_OWN_WEIGHT = 0.1  # keeps a pixel that is like none of its neighbours as it is


@dataclass(frozen=True)
class Smoothing:
    """`guide` maps bands to a space in which the median squared distance between neighbours is 1."""

    guide: Normaliser
    steps: int

    def to_json(self) -> dict[str, Any]:
        return {"guide": self.guide.to_json(), "steps": self.steps}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Smoothing":
        return cls(Normaliser.of(**stored["guide"]), stored["steps"])

    def read(self, scene: Scene, tile: Window, halo: int) -> dict[str, np.ndarray]:
        """What `apply` needs for one of the scene's `tile_windows`, and a `halo` mirrored at its edge."""
        seen, wanted = surround(scene, tile, halo + self.steps), tile.grown(halo)
        raw, valid = read_raw(scene.image, seen)
        rows, cols = (
            (mirrored(wanted[axis], wanted[axis + 2], size) - seen[axis]).astype(np.int32)
            for axis, size in enumerate(scene.grid.shape)
        )
        return {"raw": raw, "valid": valid, "rows": rows, "cols": cols}

    def apply(self, normaliser: Normaliser, tile: Any) -> jax.Array:
        """In a program: what a `SmoothedRaster` would read, but for pixels past the scene's own halo."""
        values, guide = (own(tile["raw"], tile["valid"]) for own in (normaliser, self.guide))
        values = diffuse_on_device(values, guide, tile["valid"], self.steps)
        return values.take(tile["rows"], 0, mode="clip").take(tile["cols"], 1, mode="clip")


def fit_guide(image: Raster, mnf: Normaliser) -> Normaliser:
    """Standardised bands, or a cube's leading components of `mnf`, scaled as `Smoothing.guide` is.

    With few bands, MNF would magnify the noise until a road's edge looked like any other step.
    """
    few = image.bands <= CUBE_BANDS
    leading = np.diag(fit_standardiser(image).scale) if few else mnf.scale[:, :_GUIDE_COMPONENTS]
    distances = np.concatenate([np.square(steps @ leading).sum(1) for steps in sampled_steps(image)])
    distances = distances[distances > 0]  # a resampled or saturated scene repeats its pixels
    return Normaliser.of(mnf.mean, leading / np.sqrt(np.median(distances) if len(distances) else 1))


def diffuse(values: np.ndarray, guide: np.ndarray, valid: np.ndarray, steps: int) -> np.ndarray:
    """Smooths (rows, cols, channels). Two valid neighbours weigh exp(-squared distance in `guide`)."""
    return np.asarray(diffuse_on_device(values, guide, valid, steps)) if steps else values


@jax.jit
def diffuse_on_device(values: jax.Array, guide: jax.Array, valid: jax.Array, steps: int) -> jax.Array:
    def neighbours(x: jax.Array) -> list[jax.Array]:
        x = jnp.pad(x, ((1, 1), (1, 1), (0, 0)))
        return [x[:-2, 1:-1], x[2:, 1:-1], x[1:-1, :-2], x[1:-1, 2:]]

    valid = valid[..., None]
    weights = [
        jnp.where(valid & there, jnp.exp(-jnp.square(guide - other).sum(-1, keepdims=True)), 0)
        for other, there in zip(neighbours(guide), neighbours(valid), strict=True)
    ]
    total = _OWN_WEIGHT + sum(weights)
    own, weights = _OWN_WEIGHT / total, [weight / total for weight in weights]

    def step(_: int, x: jax.Array) -> jax.Array:
        return own * x + sum(weight * other for weight, other in zip(weights, neighbours(x), strict=True))

    return jax.lax.fori_loop(0, steps, step, jnp.where(valid, values, 0))


def surround(scene: Scene, tile: Window, halo: int) -> Window:
    """Holds one of the scene's `tile_windows` and its halo in the scene, and has one size for all of them.

    It leaves the tiles' ground on no side, so a scene of one tile has no halo to compute.
    """
    spans = []
    for start, size, most in zip(tile[:2], tile[2:], (scene.largest or scene.grid).shape, strict=True):
        tiles = -(-most // size)
        length = min(size + min(2, tiles - 1) * halo, tiles * size)
        spans.append((min(max(start - halo, 0), tiles * size - length), length))
    (row, rows), (col, cols) = spans
    return Window(row, col, rows, cols)


def read_raw(image: Raster, window: Window) -> Pixels:
    """For a device to normalise. Outside the scene is nodata, and the window does not start there."""
    values, valid = image.read(window.within(image.grid.window))
    if values.dtype.itemsize > 4:  # devices hold no 64-bit numbers, and would wrap large integers round
        with np.errstate(over="ignore"):  # at nodata
            values = values.astype(np.float32)
    if valid.shape == window[2:]:
        return values, valid
    overhang = (0, window.rows - valid.shape[0]), (0, window.cols - valid.shape[1])
    return np.pad(values, (*overhang, (0, 0))), np.pad(valid, overhang)


def read_padded(image: Raster, window: Window, *normalisers: Normaliser) -> tuple[np.ndarray, ...]:
    """The valid pixels of any window and its values under each normaliser. Outside the scene is nodata."""
    inside = window.within(image.grid.window)
    valid = np.zeros((window.rows, window.cols), bool)
    results = [np.zeros((*valid.shape, normaliser.channels), np.float32) for normaliser in normalisers]
    for strip in inside.strips(image.bands):  # a cube's bands are many more than its components
        values, here = image.read(strip)
        place = strip.relative_to(window).slices
        valid[place] = here
        for result, normaliser in zip(results, normalisers, strict=True):
            result[place] = normaliser(values, here)
    return valid, *results


class SmoothedRaster(Raster):
    """An image, normalised and then smoothed."""

    def __init__(self, image: Raster, normaliser: Normaliser, smoothing: Smoothing) -> None:
        self._image, self._normaliser, self._smoothing = image, normaliser, smoothing
        self.name, self.grid, self.paths, self.all_valid = (
            image.name,
            image.grid,
            image.paths,
            image.all_valid,
        )
        self.bands, self.dtype = normaliser.channels, np.dtype(np.float32)

    def read_inside(self, window: Window) -> Pixels:
        steps = self._smoothing.steps
        # Sizes are rounded up, so that windows cut short by the scene's edge share a compilation.
        grown = window.grown(steps)
        grown = grown._replace(rows=grown.rows + -grown.rows % 16, cols=grown.cols + -grown.cols % 16)
        valid, values, guide = read_padded(self._image, grown, self._normaliser, self._smoothing.guide)
        kept = window.relative_to(grown).slices
        return diffuse(values, guide, valid, steps)[kept].copy(), valid[kept].copy()
