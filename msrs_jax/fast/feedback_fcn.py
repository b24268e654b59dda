"""The feedback FCN on one interleaved grid at a time: at single pixels, and over whole images."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.fast.lattice import Frame, around, centre, interleaved, of_parity
from msrs_jax.models.feedback_fcn import FeedbackFcn, FeedbackModule

_PARITIES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.int32)


def module_reaches(module: FeedbackModule) -> tuple[int, int]:
    """How many steps of the dilation a module's trunk and its mask see in each direction."""
    return len(module.upward) + len(module.downward), sum(layer.kernel.shape[0] // 2 for layer in module.gate)


def reach(network: FeedbackFcn) -> int:
    """The furthest pixel that can affect a pixel's logits, through the stem, modules and classifier."""
    return 1 + network.dilation * (sum(max(module_reaches(stage)) for stage in network.stages) + 1)


def _trunk(module: FeedbackModule, x: jax.Array, frame: Frame) -> jax.Array:
    layers = []
    for w in module.upward:
        x = frame.relu_conv(w, x)
        layers.append(x)
    for i, v in enumerate(module.downward):
        higher = layers[(i + 1) % len(layers)]
        x = layers[i] = frame.relu(
            frame.conv(module.upward[i], x) + frame.conv(v, centre(higher, x.shape[1:3]))
        )
    return x


def _module(module: FeedbackModule, x: jax.Array, frame: Frame) -> jax.Array:
    trunk_reach, gate_reach = reaches = module_reaches(module)
    features = _trunk(module, frame.needed(x, max(reaches), trunk_reach), frame)
    if not len(module.gate):
        return features
    x = frame.needed(x, max(reaches), gate_reach)
    for layer in module.gate[:-1]:
        x = frame.relu_conv(layer, x)
    return features * jax.nn.sigmoid(frame.conv(module.gate[-1], x))


def _on_grid(network: FeedbackFcn, image: jax.Array, parity: jax.Array) -> tuple[jax.Array, Frame]:
    """The stem's output on the grid that later layers stay on. Undilated, that is the whole image."""
    if network.dilation == 1:
        return network.first_layer(image), Frame()
    if network.pretrained is not None:
        x = network.first_layer(image)
        return of_parity(x, parity), Frame(inside=of_parity(jnp.ones_like(x[..., :1], bool), parity))
    return interleaved(network.stem, image, parity, network.stem_relu)


def pixel_logits(network: FeedbackFcn, image: jax.Array, position: jax.Array) -> list[jax.Array]:
    """Each classifier's logits at one `position` (batch, 2) of each image, the last one's first."""
    x, frame = _on_grid(network, image, position % network.dilation)
    on_grid = position // network.dilation
    *early, last = network.stages
    features = []
    for stage in early:
        x = _module(stage, x, frame)
        features.append(around(x, on_grid, 1))
    # The last module feeds the classifier's 3x3 window alone, so each of its layers can be smaller.
    x, frame = frame.narrowed(x, on_grid, max(module_reaches(last)) + 1)
    features.append(_module(last, x, frame))
    pairs = zip(network.classifiers, features[-len(network.classifiers) :], strict=True)
    *outputs, main = (frame.conv(classifier, x.astype(jnp.float32))[:, 0, 0] for classifier, x in pairs)
    return [main, *outputs]


def _woven(network: FeedbackFcn, start: Callable[[jax.Array], tuple[jax.Array, Frame]]) -> jax.Array:
    """Logits on all grids, from a function of a parity (1, 2) that gives the first layer on its grid.

    Taking the grids in turn needs a quarter of the memory, and undilated convolutions are the quicker ones.
    """

    def grid(parity: jax.Array) -> jax.Array:
        x, frame = start(parity[None])
        for stage in network.stages:
            x = _module(stage, x, frame)
        return frame.conv(network.classifiers[-1], x).astype(jnp.float32)

    if network.dilation == 1:
        return grid(jnp.zeros(2, jnp.int32))
    grids = jax.lax.map(grid, _PARITIES)
    _, _, down, across, classes = grids.shape
    woven = jnp.transpose(grids.reshape(2, 2, -1, down, across, classes), (2, 3, 0, 4, 1, 5))
    return woven.reshape(-1, 2 * down, 2 * across, classes)


def on_each_grid(network: FeedbackFcn, x: jax.Array, inside: jax.Array) -> jax.Array:
    """The logits from the first layer's output, which is zero outside `inside` (1, rows, cols, 1)."""

    def start(parity: jax.Array) -> tuple[jax.Array, Frame]:
        if network.dilation == 1:
            return x, Frame(inside=inside)
        return of_parity(x, parity), Frame(inside=of_parity(inside, parity))

    return _woven(network, start)[:, : x.shape[1], : x.shape[2]]


def dense_logits(network: FeedbackFcn, images: jax.Array) -> jax.Array:
    """`network(images)`: float32 (batch, rows, cols, classes)."""
    if network.pretrained is not None:
        return on_each_grid(network, network.first_layer(images), jnp.ones((1, *images.shape[1:3], 1), bool))
    return _woven(network, partial(_on_grid, network, images))[:, : images.shape[1], : images.shape[2]]
