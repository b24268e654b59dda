"""Classifying each MS pixel from an MS patch and the PAN patch of the same ground."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skimage
from flax import nnx

from msrs_jax.config.pair import PairOptions
from msrs_jax.datasets.normalise import Normaliser, fit_standardiser
from msrs_jax.errors import UserError
from msrs_jax.fast import cutting
from msrs_jax.fast.logits import patch_logits, tile_logits
from msrs_jax.io.grid import Window
from msrs_jax.io.scene import Scene
from msrs_jax.refining.refinement import Settings
from msrs_jax.sampling import antss
from msrs_jax.sampling.pair_patches import PairCutter, PairSamples, for_device, source_pixels
from msrs_jax.sampling.pixels import Pixels, gather
from msrs_jax.sampling.samples import Batch, Samples
from msrs_jax.tasks.base import Inputs
from msrs_jax.tasks.scene import Recipe, SceneTask


class PairTask(SceneTask[PairOptions]):
    needs_pan = True
    picture_input = "ms"
    recipes = {
        "sparse": Recipe(0.5, Settings("window", 0.5, 4)),
        "dense": Recipe(0.0, Settings("window", 0.5, 4)),
        "random": Recipe(0.0, Settings("window", 0.5, 4)),
    }

    @classmethod
    def fit(cls, options: PairOptions, scene: Scene) -> dict[str, Normaliser]:
        assert scene.pan is not None
        return {"ms": fit_standardiser(scene.image), "pan": fit_standardiser(scene.pan)}

    def plain_network(self, rngs: nnx.Rngs) -> Any:
        if (ratio := self.spec.ratio) not in (2, 4):
            raise UserError(
                f"{self.options.network} needs a PAN image 2 or 4 times finer than MS, not {ratio}."
                " Resample it."
            )
        return super().plain_network(rngs)

    @property
    def patch(self) -> int:
        return self.options.patch

    @property
    def radius(self) -> int:
        return antss.reach(self.options)

    @property
    def tile_size(self) -> int:
        return 128

    @property
    def _ratios(self) -> dict[str, int]:
        return {"ms": 1, "pan": self.spec.ratio}

    def pair_cutter(self, scene: Scene) -> PairCutter:
        return PairCutter(scene, self.spec.normalisers["ms"], self.options)

    def off_centre(self, scene: Scene, pixels: Pixels) -> np.ndarray:
        placer, places = self.pair_cutter(scene).placer, pixels.rows * scene.grid.cols + pixels.cols
        moves = gather(placer.window, scene.grid, placer.block, places)[:, :2]
        return np.ceil(np.hypot(*moves.T)).astype(int)

    def samples(self, scene: Scene, pixels: Pixels) -> Samples:
        cutter = self.pair_cutter(scene)
        return PairSamples(cutter, pixels.labels, lambda at: cutter.cut(pixels.rows[at], pixels.cols[at]))

    def records_identity(self, scene: Scene, pixels: Pixels, fingerprints: dict[str, str]) -> dict[str, Any]:
        """All that the records of some pixels depend on, for a scene that is given alone."""
        rows, cols, cutter, options = pixels.rows, pixels.cols, self.pair_cutter(scene), self.options
        identity = {
            "files": [fingerprints.get(key) for key in ("data.image", "data.pan")],
            # One file can be read in several ways: another of its variables, or another alignment.
            "statistics": {name: fitted.to_json() for name, fitted in self.spec.normalisers.items()},
            "first": hashlib.sha256(cutter.cut(rows[:1], cols[:1]).view(np.uint8).data).hexdigest(),
            "pixels": hashlib.sha256(np.stack([rows, cols]).astype("<i8").data).hexdigest(),
            "sampling": options.sampling,
            "order": cutter.placer.block,
        }
        if options.sampling != "centre":
            identity["superpixels"] = [options.patch, options.area, options.compactness, skimage.__version__]
        return identity

    def preprocess(self, batch: Inputs) -> Inputs:
        return {
            name: self.spec.normalisers[name](batch[name], batch[f"{name}_valid"]) for name in self._ratios
        }

    def tile_reader(self, scene: Scene) -> Callable[[Window], Batch]:
        cutter = self.pair_cutter(scene)

        def read(window: Window) -> Batch:
            tile = {name: for_device(array) for name, array in cutter.read(window.grown(self.radius)).items()}
            return tile | {"placements": cutter.placer.window(window)}

        return read

    def classify_tile(self, network: Any, tile: Inputs) -> jax.Array:
        rows, cols = tile["placements"].shape[:2]
        images = self.inputs(tile)
        if self.options.sampling == "centre":
            ms, pan = (
                images[name][: ratio * (rows + self.patch - 1), : ratio * (cols + self.patch - 1)]
                for name, ratio in self._ratios.items()
            )
            return jax.nn.softmax(tile_logits(network, ms, pan, patch=self.patch))
        logits = patch_logits(network, lambda part: self.cut(images, part).values(), self.placed(tile))
        return jax.nn.softmax(logits).reshape(rows, cols, -1)

    def placed(self, tile: Inputs) -> jax.Array:
        """(pixels, 4): each patch's centre pixel in the tile's MS array, and its cosine and sine."""
        placements = tile["placements"].astype(jnp.int32)
        pixels = jnp.moveaxis(jnp.indices(placements.shape[:2], jnp.int32), 0, -1) + self.radius
        return jnp.concatenate([pixels + placements[..., :2], placements[..., 2:]], -1).reshape(-1, 4)

    def cut(self, images: Inputs, placed: jax.Array) -> Inputs:
        """The network's inputs for some of `placed`, from the tile's normalised images."""
        cut = _rotated if self.options.sampling == "antss" else _upright
        return {name: cut(images[name], placed, self.patch, ratio) for name, ratio in self._ratios.items()}

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        side = self.spec.ratio * self.patch
        return {"ms": (self.patch, self.patch, self.spec.bands), "pan": (side, side, 1)}

    def describe_inputs(self) -> str:
        centre, ratio = self.patch // 2, self.spec.ratio
        text = (
            f'"ms" is a patch of {self.patch} x {self.patch} MS pixels, with its centre pixel at row and'
            f' column {centre}, counting from 0. "pan" is the same ground on a grid {ratio} times finer.'
            f" Mirror the scene at its border, without repeating the edge. {self.describe_values()}"
            ' A pixel of "pan" is (value - mean) * scale with the normaliser "pan", and 0 at nodata.'
        )
        if self.options.sampling == "centre":
            return f"{text} The centre pixel is the one classified."
        return (
            f"{text} The network was trained with model.sampling={self.options.sampling}, so each patch must"
            " be placed from the superpixel of the pixel classified, as docs/antss.md defines."
        )


def _upright(image: jax.Array, placed: jax.Array, side: int, ratio: int) -> jax.Array:
    corners, size, bands = ratio * (placed[:, :2] - side // 2), ratio * side, image.shape[2]
    return cutting.patches(image.reshape(len(image), -1), corners, size, bands).reshape(-1, size, size, bands)


def _rotated(image: jax.Array, placed: jax.Array, side: int, ratio: int) -> jax.Array:
    rows, cols = source_pixels(placed, side, ratio)
    flat = image.reshape(-1, image.shape[2])
    return flat.at[rows * image.shape[1] + cols].get(mode="promise_in_bounds", wrap_negative_indices=False)


TASK = PairTask
