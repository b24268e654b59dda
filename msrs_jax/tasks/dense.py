"""A fully convolutional network, trained on one labelled pixel a patch and applied to whole tiles."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msrs_jax.config.feedback_fcn import FeedbackFcnOptions
from msrs_jax.data.normalise import Normaliser, fit_standardiser
from msrs_jax.data.pixels import Pixels
from msrs_jax.data.samples import Batch, Samples
from msrs_jax.data.sparse_patches import SparseSamples
from msrs_jax.fast.feedback_fcn import dense_logits, pixel_logits, reach
from msrs_jax.fast.lattice import around
from msrs_jax.io.grid import Window
from msrs_jax.io.scene import Scene
from msrs_jax.refining.refinement import Settings
from msrs_jax.tasks.base import Inputs
from msrs_jax.tasks.scene import Recipe, SceneTask

log = logging.getLogger(__name__)

_SPARSE_PATCH = 11
_TILE_VALUES = 512**2 * 32  # pixels times channels


class DenseTask(SceneTask[FeedbackFcnOptions]):
    recipes = {
        "sparse": Recipe(1.0, Settings("pixel", 0.75, 32)),
        "dense": Recipe(0.0, Settings("window", 0.5, 16)),
        "random": Recipe(0.0, Settings("window", 0.5, 4)),
    }

    @classmethod
    def suited(cls, options: FeedbackFcnOptions, dense: bool) -> FeedbackFcnOptions:
        if options.dilation or dense:
            return replace(options, dilation=options.dilation or 2)
        patch = min(options.patch, _SPARSE_PATCH) if options.context == "image" else options.patch
        log.info("The labels are sparse, so the network is undilated, with patches of %d.", patch)
        return replace(options, dilation=1, patch=patch)

    @classmethod
    def fit(cls, options: FeedbackFcnOptions, scene: Scene) -> dict[str, Normaliser]:
        return {"image": fit_standardiser(scene.image)}

    @property
    def patch(self) -> int:
        return self.options.patch

    @property
    def radius(self) -> int:
        return self.patch - 1  # the pixel may lie in a corner

    def samples(self, scene: Scene, pixels: Pixels) -> Samples:
        return SparseSamples(self.cutter(scene), self.patch, pixels.rows, pixels.cols, pixels.labels)

    def heads(self, network: Any, inputs: Inputs) -> list[jax.Array]:
        *internal, last = pixel_logits(network, inputs["image"], inputs["position"])
        return [last, *internal]

    def attention(self, network: Any, inputs: Inputs) -> Inputs:
        logits = network(inputs["image"])
        chosen = jax.nn.one_hot(around(logits, inputs["position"], 0).argmax(-1), logits.shape[-1])
        likelihood = (jax.nn.softmax(logits) * chosen).sum(-1)
        return super().attention(network, inputs) | {"Probability of the pixel's predicted class": likelihood}

    @property
    def halo(self) -> int:
        """How far the network sees from a pixel."""
        options = self.options
        return reach(
            modules=options.modules,
            dilation=options.dilation or 2,
            feedback=options.feedback,
            mask=options.mask,
        )

    @property
    def tile_size(self) -> int:
        # Larger tiles would repeat less of their halo, but peak memory would grow until a scene held several.
        channels = max(32, self.options.width, 2 * self.spec.bands, len(self.spec.classes))
        side = int(np.sqrt(_TILE_VALUES / channels))
        return side if self.options.context == "image" else max(1, side * self._stride // self.patch)

    @property
    def _stride(self) -> int:
        """Between patch-sized windows."""
        return self.patch - 2 * self.options.margin

    def tile_reader(self, scene: Scene) -> Callable[[Window], Batch]:
        """A tile is an "image", and the "rows" and "cols" of the result that make up the window."""
        (source, normalise), halo = self.source(scene), self.halo

        def with_halo(window: Window) -> Batch:
            top, rows = _span(window.row, window.rows, scene.grid.rows, halo)
            left, cols = _span(window.col, window.cols, scene.grid.cols, halo)
            image = normalise(*source.read(Window(top, left, rows, cols)))
            return {"image": image} | _lines(window, top, left)

        def in_patches(window: Window) -> Batch:
            # The windows' centres tile the scene from its corner, wherever this tile starts.
            stride = self._stride
            top, left = (start - start % stride for start in (window.row, window.col))
            rows, cols = map(_covering, (window.rows, window.cols), scene.grid.shape, (stride, stride))
            area = Window(top, left, rows, cols).grown(self.options.margin)
            image = normalise(*source.read(area))
            patches = sliding_window_view(image, (self.patch, self.patch, image.shape[2]))
            return {"image": patches[::stride, ::stride, 0]} | _lines(window, top, left)

        return with_halo if self.options.context == "image" else in_patches

    def classify_tile(self, network: Any, tile: Inputs) -> jax.Array:
        image = self.cast(tile["image"])
        if self.options.context == "image":
            logits = dense_logits(network, image[None])[0]
        else:
            kept = slice(self.options.margin, self.patch - self.options.margin)
            centres = jax.lax.map(lambda row: dense_logits(network, row)[:, kept, kept], image)
            down, across, stride, _, classes = centres.shape
            logits = jnp.swapaxes(centres, 1, 2).reshape(down * stride, across * stride, classes)
        # Only lines that overhang the scene are clipped, and those are thrown away.
        return jax.nn.softmax(logits.take(tile["rows"], 0, mode="clip").take(tile["cols"], 1, mode="clip"))

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"image": (self.patch, self.patch, self.spec.bands)}

    def probabilities(self, network: Any, inputs: Inputs) -> jax.Array:
        return jax.nn.softmax(dense_logits(network, inputs["image"]))

    def describe_inputs(self) -> str:
        return (
            f'"image" is a window of {self.patch} x {self.patch} pixels. {self.describe_values()}'
            " The result holds probabilities for every pixel of the"
            " window, as (batch, rows, cols, classes). Those near its edge have the least context, so overlap"
            " the windows and keep their centres, as model.context=patch does."
        )


def _span(start: int, size: int, scene: int, halo: int) -> tuple[int, int]:
    """The start and length, along one axis, of what to read for the tile of `size` at `start`.

    It never leaves the scene, so at the scene's edge every layer's padding falls where it does in one pass
    over the whole image. Tiles start at multiples of `size`, and all get the same length.
    """
    neighbours = min(2, (scene - 1) // size)
    length = size + neighbours * halo
    length = min(length + length % 2, scene)  # even lengths have four equal grids, which need no masking
    return min(max(start - halo, 0), scene - length), length


def _covering(size: int, scene: int, stride: int) -> int:
    """Whole strides enough for any tile of `size`, from the last multiple of `stride` before it."""
    return -(-min(size + stride - 1, scene) // stride) * stride


def _lines(window: Window, top: int, left: int) -> Batch:
    return {
        "rows": np.arange(window.rows, dtype=np.int32) + (window.row - top),
        "cols": np.arange(window.cols, dtype=np.int32) + (window.col - left),
    }


TASK = DenseTask
