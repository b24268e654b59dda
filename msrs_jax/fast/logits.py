"""Any network's logits at given pixels, or at every pixel of a tile. An accelerated one may have forms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from msrs_jax.errors import UserError
from msrs_jax.fast import cutting
from msrs_jax.fast.forms import IMAGES, PATCHES, PIXELS, WINDOW, as_written, form_for
from msrs_jax.fast.lattice import around
from msrs_jax.fast.traces import digest

# Patches that go through a network at a time: enough to repay a CPU's transform of each kernel.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 256


def call(network: Any, *images: jax.Array) -> jax.Array:
    return network(*images)


def checked(network: Any, logits: Any, leading: tuple[int, ...], classes: int | None = None) -> jax.Array:
    """A network's result in float32, if it is logits (*leading, classes)."""
    shape = getattr(logits, "shape", None)
    if not shape or shape[:-1] != leading or classes not in (None, shape[-1]):
        given = f"a {type(logits).__name__}" if shape is None else f"an array of shape {shape}"
        wanted = ", ".join(map(str, (*leading, classes or "classes")))
        rule = "the input's batch, rows and columns" if len(leading) == 3 else "the batch"
        raise UserError(
            f"{type(network).__name__} returns {given}, but must return one array of logits, ({wanted}):"
            f" {rule}, and then the classes. Change its last layers, or model.patch if they need another."
        )
    return logits.astype(jnp.float32)


def every_output(network: Any, images: jax.Array) -> list[jax.Array]:
    """A dense network's logits, and then those of its earlier classifiers, if it has `every_classifier`."""
    if not hasattr(network, "every_classifier"):
        outputs = [network(images)]
    else:
        *early, last = network.every_classifier(images)[0]
        plain = as_written(network)
        own = digest(call, plain, images) != digest(
            lambda net, x: net.every_classifier(x)[0][-1], plain, images
        )
        outputs = [network(images) if own else last, *early]  # a subclass may have changed the call alone
    return [checked(network, logits, images.shape[:3]) for logits in outputs]


def pixel_logits(network: Any, images: jax.Array, positions: jax.Array) -> list[jax.Array]:
    """A dense network's logits at one (row, col) of each image, and then those of its earlier classifiers.

    `images` is (batch, rows, cols, bands) and `positions` (batch, 2). Each result is (batch, classes).
    """
    if fast := form_for(network, PIXELS, lambda net, x: (net(x), net.every_classifier(x)[0]), images):
        return fast(network, images, positions)
    return [around(logits, positions, 0)[:, 0, 0] for logits in every_output(network, images)]


def image_logits(network: Any, images: jax.Array, classes: int | None = None) -> jax.Array:
    """A dense network's logits for a batch, at inference."""
    fast = form_for(network, IMAGES, call, images) or call
    return checked(network, fast(nnx.clone(network), images), images.shape[:3], classes)


def tile_logits(network: Any, *images: jax.Array, patch: int | None = None) -> jax.Array:
    """The logits (rows, cols, classes) of every pixel of a tile. For inference: it may have no gradient.

    `images` are the network's inputs, each (rows, cols, channels) with no batch axis. For a network of
    patches, `patch` is their side in the first image, and the result at (i, j) is of the patch from there.
    """
    if patch is None:
        (image,) = images
        if fast := form_for(network, WINDOW, call, image[None]):
            return fast(
                network, image[None], {"rows": jnp.arange(len(image)), "cols": jnp.arange(image.shape[1])}
            )
        return image_logits(network, image[None])[0]

    ratios = [len(x) // len(images[0]) for x in images]
    sizes = [(ratio * patch, ratio * patch, x.shape[2]) for ratio, x in zip(ratios, images, strict=True)]
    shapes = [jax.ShapeDtypeStruct((_chunk(), *size), x.dtype) for size, x in zip(sizes, images, strict=True)]
    if fast := form_for(network, PATCHES, call, *shapes):
        return fast(network, *images, patch).astype(jnp.float32)

    def cut(corners: jax.Array) -> list[jax.Array]:
        return [
            cutting.patches(x.reshape(len(x), -1), ratio * corners, *size[1:]).reshape(-1, *size)
            for x, ratio, size in zip(images, ratios, sizes, strict=True)
        ]

    rows, cols = (length - patch + 1 for length in images[0].shape[:2])
    return patch_logits(network, cut, jnp.indices((rows, cols)).reshape(2, -1).T).reshape(rows, cols, -1)


def patch_logits(network: Any, cut: Callable[[jax.Array], Any], places: jax.Array) -> jax.Array:
    """(n, classes), where `cut` makes the network's inputs from a few rows of `places` (n, k)."""
    count = len(places)
    chunk = math.ceil(count / math.ceil(count / _chunk()))
    padded = jnp.pad(places, ((0, -count % chunk), (0, 0)), mode="edge")
    logits = jax.lax.map(
        lambda part: checked(network, nnx.clone(network)(*cut(part)), (chunk,)),  # a call may change a module
        padded.reshape(-1, chunk, places.shape[1]),
    )
    return logits.reshape(len(padded), -1)[:count]


def _chunk() -> int:
    return _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
