"""What the networks that label pixels share: their preprocessing, their patches and their tiles."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from msrs_jax.config.schema import Config
from msrs_jax.datasets.normalise import Normaliser, fit_mnf, fit_standardiser
from msrs_jax.errors import UserError
from msrs_jax.fast.cpu import native
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Window
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.scene import Scene
from msrs_jax.refining.refinement import Settings
from msrs_jax.refining.smoothing import SmoothedRaster, Smoothing, fit_guide
from msrs_jax.refining.views import COMPONENTS, Views
from msrs_jax.sampling.patches import Cutter, PatchCutter
from msrs_jax.sampling.pixels import Pixels
from msrs_jax.sampling.samples import Batch, Samples
from msrs_jax.tasks.base import Inputs, ModelSpec, Options, Task, precision_fields

_HELD_BYTES = 1 << 26  # of a scene that is normalised whole for the sake of a few patches


def fit_views(scene: Scene, mnf: Normaliser | None = None, guide: Normaliser | None = None) -> Views:
    """What a refinement sees of a pixel. `mnf` and `guide` save fitting them again."""
    mnf = mnf or fit_mnf(scene.image)
    pan = fit_standardiser(scene.pan) if scene.pan else None
    return Views(mnf.first(min(scene.image.bands, COMPONENTS)), guide or fit_guide(scene.image, mnf), pan)


def _with_every_band(options: Options, scene: Scene) -> tuple[Options, dict[str, Normaliser]]:
    """For features.transform=none, which only standardises."""
    image = fit_standardiser(scene.image)
    if options.task == "cube":
        options = replace(options, components=scene.image.bands)  # type: ignore[call-arg]
        try:
            options.check()
        except UserError as error:
            raise UserError(f"With features.transform=none each band is a component: {error}") from None
    return options, {"ms": image, "pan": fit_standardiser(scene.pan)} if scene.pan else {"image": image}


class Recipe(NamedTuple):
    swapped_share: float  # of the training samples, where train.swap_context is none
    default: Settings  # the refinement that holds unless validation finds a clearly better one


class SceneTask(Task[Options]):
    needs_pan = False
    picture_input = "image"  # the input made from the scene's bands, which the report shows too
    # For "sparse" and "dense" labels on new ground, and for a "random" split.
    recipes: ClassVar[dict[str, Recipe]]
    head_views: ClassVar[tuple[str, ...]] = ("pixel", "window")

    @classmethod
    def options_for(cls, options: Options, dense: bool) -> Options:
        """`options`, with those that are left to the labels filled in."""
        return options

    @classmethod
    @abstractmethod
    def fit(cls, options: Options, scene: Scene) -> dict[str, Normaliser]:
        """The paper's preprocessing, fitted on the training scene."""

    @property
    @abstractmethod
    def patch(self) -> int:
        """The side of a training patch, in label pixels."""

    @property
    def radius(self) -> int:
        """The furthest that a training patch reaches from its pixel, along either axis."""
        return self.patch // 2

    def off_centre(self, scene: Scene, pixels: Pixels) -> np.ndarray:
        """(n,): how far a pixel may lie from the place in its patch where a batch says that it is."""
        return np.zeros(len(pixels.rows), int)

    def source(self, scene: Scene) -> tuple[Raster, Normaliser]:
        """The raster that the network's input is cut from, and what is still to be done to its values."""
        normaliser = self.spec.normalisers[self.picture_input]
        if self.spec.smoothing is None:
            return scene.image, normaliser
        unchanged = Normaliser.of(np.zeros(normaliser.channels), np.ones(normaliser.channels))
        return SmoothedRaster(scene.image, normaliser, self.spec.smoothing), unchanged

    def read_tile(self, scene: Scene, tile: Window, halo: int) -> Batch:
        """A tile with a `halo` that mirrors at the scene's edge, for `tile_image`."""
        if self.spec.smoothing:
            return self.spec.smoothing.read(scene, tile, halo)
        return {"image": self.spec.normalisers["image"](*scene.image.read(tile.grown(halo)))}

    def tile_image(self, tile: Inputs) -> jax.Array:
        """On the device: the network's float32 input, from what `read_tile` gave."""
        smoothing = self.spec.smoothing
        return smoothing.apply(self.spec.normalisers["image"], tile) if smoothing else tile["image"]

    def describe_values(self) -> str:
        """How the input named `picture_input` is made from a pixel's bands, for an export's description."""
        name, spec = self.picture_input, self.spec
        product = "*" if spec.normalisers[name].scale.ndim == 1 else "@"
        chosen = spec.profile.reading.chosen if spec.profile else ()
        text = f"Take the bands {', '.join(map(str, chosen))}, counted from 1, in that order. " * bool(chosen)
        text += 'Leave out the bands in "dropped_bands", counted from 1. ' * bool(spec.dropped_bands)
        text += (
            f'A pixel of "{name}" is (values - mean) {product} scale with the normaliser "{name}", and 0 at'
            " nodata."
        )
        if spec.smoothing:
            text += (
                f" Before patches are cut, each valid pixel of the scene is {spec.smoothing.steps} times"
                " replaced by the weighted mean of itself, with weight 0.1, and its valid neighbours on four"
                ' sides, with weight exp(-d * d). d is their distance under the "guide" of "smoothing".'
            )
        return text

    @property
    def dense_loss(self) -> bool:
        """Whether training has a loss at every labelled pixel of a patch."""
        return False

    def samples(self, scene: Scene, pixels: Pixels) -> Samples:
        """Patches cut from the scene as they are asked for."""
        return self.patches(PatchCutter(*self.source(scene), self.radius, _HELD_BYTES), pixels)

    def patches(self, cutter: Cutter, pixels: Pixels) -> Samples:
        raise NotImplementedError

    @property
    @abstractmethod
    def tile_size(self) -> int:
        """The largest side of a prediction tile. The map does not depend on it."""

    @property
    def map_dtype(self) -> np.dtype:
        """For a network whose maps have CPU kernels of their own, which take float32 alone."""
        widened = self.spec.cpu_bfloat16 and native.enabled()
        return np.dtype(np.float32) if widened else self.dtype

    def in_map_dtype(self, classify: Callable[[jax.Array], jax.Array], image: jax.Array) -> jax.Array:
        """`classify` of the image in `map_dtype` on a CPU, and in the run's precision elsewhere."""
        if self.map_dtype == self.dtype:
            return classify(self.cast(image))
        return jax.lax.platform_dependent(
            image, cpu=lambda x: classify(x.astype(self.map_dtype)), default=lambda x: classify(self.cast(x))
        )

    @abstractmethod
    def tile_reader(self, scene: Scene) -> Callable[[Window], Batch]:
        """Reads what a tile needs, halo included, in shapes that depend on the window's size alone.

        It runs on a host thread. A window may overhang the bottom and right of the scene.
        """

    @abstractmethod
    def classify_tile(self, network: Any, tile: Inputs) -> jax.Array:
        """Runs on the device, and gives the window's float32 probabilities (rows, cols, classes)."""

    @classmethod
    def fitted(
        cls, config: Config, scene: Scene, classes: ClassTable, dense: bool
    ) -> tuple[Self, Views | None]:
        """The task with its preprocessing fitted on `scene`, and what a refinement would see of a pixel."""
        options = cls.options_for(config.model, dense)  # type: ignore[arg-type]
        features, smoothing, views = config.features, None, None
        refined = config.refine.head or config.refine.smoothing
        # First, since what it measures serves the others too.
        mnf = fit_mnf(scene.image) if features.transform == "mnf" or features.smoothing or refined else None
        if features.transform == "none":
            options, normalisers = _with_every_band(options, scene)
        else:
            normalisers = cls.fit(options, scene)
        if mnf is not None:
            guide = fit_guide(scene.image, mnf)
            if features.transform == "mnf":
                normalisers[cls.picture_input] = mnf.first(normalisers[cls.picture_input].channels)
            if features.smoothing:
                smoothing = Smoothing(guide, features.smoothing)
            if refined:
                views = fit_views(scene, mnf, guide)
        task = cls(
            ModelSpec(
                options,
                classes,
                scene.image.bands,
                scene.ratio,
                normalisers,
                dropped_bands=scene.dropped_bands,
                smoothing=smoothing,
                profile=scene.profile(),
                **precision_fields(config.train),
            )
        )
        return task, views

    @classmethod
    def check_pan(cls, pan: str | None, key: str, network: str) -> None:
        if cls.needs_pan and pan is None:
            raise UserError(f"{network} needs a panchromatic image beside the multispectral one. Set {key}.")
        if pan is not None and not cls.needs_pan:
            raise UserError(f"{network} takes no panchromatic image. Drop {key}, or use agcnet or scca_net.")

    def preprocess_scene(self, scene: Scene) -> Batch:
        """The whole scene as the network's float32 inputs."""
        source, normalise = self.source(scene)
        arrays = {self.picture_input: normalise(*source.read())}
        return arrays | ({"pan": self.spec.normalisers["pan"](*scene.pan.read())} if scene.pan else {})
