"""Labelling each pixel of a hyperspectral cube from the patch of principal components round it."""

from collections.abc import Callable
from typing import Any

import jax

from msrs_jax.config.cube import CubeOptions
from msrs_jax.datasets.normalise import Normaliser, fit_pca
from msrs_jax.fast.logits import tile_logits
from msrs_jax.fast.sms_aacf.tiles import largest_tile
from msrs_jax.io.grid import Window
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import accelerator_memory
from msrs_jax.refining.refinement import Settings
from msrs_jax.sampling.centred_patches import CentredPatches
from msrs_jax.sampling.patches import Cutter
from msrs_jax.sampling.pixels import Pixels
from msrs_jax.sampling.samples import Batch, Samples
from msrs_jax.tasks.base import Inputs
from msrs_jax.tasks.scene import Recipe, SceneTask


class CubeTask(SceneTask[CubeOptions]):
    head_views = ("pixel", "window", "region")
    recipes = {
        "sparse": Recipe(1.0, Settings("region", 0.75, 32)),
        "dense": Recipe(1.0, Settings("region", 0.75, 32)),
        "random": Recipe(0.0, Settings("region", 0.75, 4)),
    }

    @classmethod
    def fit(cls, options: CubeOptions, scene: Scene) -> dict[str, Normaliser]:
        return {"image": fit_pca(scene.image, options.components)}

    @property
    def patch(self) -> int:
        return self.options.patch

    def patches(self, cutter: Cutter, pixels: Pixels) -> Samples:
        return CentredPatches(cutter, pixels, self.patch)

    @property
    def tile_size(self) -> int:
        return largest_tile(self.options.components, accelerator_memory())

    def tile_reader(self, scene: Scene) -> Callable[[Window], Batch]:
        return lambda window: self.read_tile(scene, window, self.radius)

    def classify_tile(self, network: Any, tile: Inputs) -> jax.Array:
        image = self.tile_image(tile)
        logits = self.in_map_dtype(lambda x: tile_logits(network, x, patch=self.patch), image)
        return jax.nn.softmax(logits)

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"image": (self.patch, self.patch, self.options.components)}

    def describe_inputs(self) -> str:
        return (
            f"image: the {self.patch} x {self.patch} pixels centred on the one to classify, with the scene"
            f" mirrored at its border (the edge is not repeated). {self.describe_values()}"
        )


TASK = CubeTask
