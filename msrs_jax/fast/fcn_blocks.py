"""The feedback FCN at single pixels on a TPU, with 2x2 blocks of 32 channels in its 128 lanes.

A 3x3 layer has only 2x2 taps if its output's blocks straddle its input's, so the layers alternate between
blocks that start on even lines and on odd ones.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.blocks import block_kernel
from msrs_jax.fast.feedback_fcn import module_reaches
from msrs_jax.fast.ops.convolution import conv
from msrs_jax.models.feedback_fcn import DEPTH, MASK_DEPTH, FeedbackFcn, FeedbackModule
from msrs_jax.models.layers import Conv

_WIDTH = 32

Pads = tuple[int, int]
Weights = tuple[jax.Array, jax.Array]


class Map(NamedTuple):
    values: jax.Array  # (batch, rows, cols, 4 * _WIDTH)
    start: int  # the first row and column of the first block


class Area(NamedTuple):
    lines: Callable[[int], range]  # those needed of a layer, by how far the later ones reach
    low: jax.Array  # (batch, 2): the image's first row and column
    high: jax.Array  # and those after its last

    def conv(self, weights: Weights, x: Map, phase: int, reach: int) -> Map:
        (kernel, bias), lines = weights, self.lines(reach)
        start = lines.start - (lines.start - phase) % 2
        blocks, taps = (lines.stop - start + 1) // 2, len(kernel)
        before = (x.start - start + taps - 1) // 2
        used = slice(max(-before, 0), blocks + taps - 1 - before)
        y = x.values[:, used, used]
        pads = max(before, 0), blocks + taps - 1 - max(before, 0) - y.shape[1]
        y = (_growing if blocks > y.shape[1] else _conv)(pads, y, kernel.astype(y.dtype))
        return Map(y + bias.astype(y.dtype), start)

    def inside(self, x: Map) -> jax.Array:
        corner, first = np.arange(4 * _WIDTH) // _WIDTH, x.start + 2 * np.arange(x.values.shape[1])[:, None]
        rows, cols = (
            (lines >= self.low[:, axis, None, None]) & (lines < self.high[:, axis, None, None])
            for axis, lines in enumerate((first + corner // 2, first + corner % 2))
        )
        return jnp.logical_and(rows[:, :, None], cols[:, None])

    def relu(self, x: Map) -> Map:
        return Map(_relu(x.values, self.inside(x)), x.start)


def _conv(pads: Pads, x: jax.Array, kernel: jax.Array, axes: Any = ("NHWC", "HWIO", "NHWC")) -> jax.Array:
    return lax.conv_general_dilated(x, kernel, (1, 1), [pads] * 2, dimension_numbers=axes)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _growing(pads: Pads, x: jax.Array, kernel: jax.Array) -> jax.Array:
    """For its kernel's gradient XLA would flip the output's, which takes longer than the convolution."""
    return _conv(pads, x, kernel)


def _growing_backward(pads: Pads, operands: Weights, dy: jax.Array) -> Weights:
    x, kernel = operands
    (dx,) = jax.linear_transpose(lambda x: _conv(pads, x, kernel), x)(dy)
    rest = len(kernel) - 1 - pads[0], len(kernel) - 1 - pads[1]
    return dx, jnp.flip(_conv(rest, dy, x, ("CHWN", "IHWO", "HWCN")), (0, 1))


_growing.defvjp(lambda pads, *operands: (_conv(pads, *operands), operands), _growing_backward)


@jax.custom_vjp
def _relu(x: jax.Array, inside: jax.Array) -> jax.Array:
    return jnp.where(inside, jnp.maximum(x, 0), 0)


def _relu_forward(x: jax.Array, inside: jax.Array) -> tuple[jax.Array, jax.Array]:
    # A TPU keeps the result in bfloat16 for the next layer's gradient, and that shows the slope too.
    return (y := _relu(x, inside)), y.astype(jnp.bfloat16)


# Without the barrier, XLA would store the slopes as bits, and unpack them in a launch of their own.
_relu.defvjp(_relu_forward, lambda y, dy: (jnp.where(lax.optimization_barrier(y) > 0, dy, 0), None))


def suits(network: FeedbackFcn, images: jax.Array) -> bool:
    narrow = network.stem.kernel.shape[-1] <= _WIDTH and images.shape[1] == images.shape[2]
    alike = [network.classifiers]
    for stage in network.stages:
        alike += [[*stage.upward, *stage.downward], stage.gate]
        narrow &= len(stage.upward) == len(stage.downward) == DEPTH and len(stage.gate) in (0, MASK_DEPTH)
        narrow &= all(layer.kernel.shape[-1] <= _WIDTH for layer in (*stage.upward, *stage.gate))
    return (
        narrow and network.pretrained is None and all(len({x.kernel.shape for x in xs}) < 2 for xs in alike)
    )


def _weights(layers: Sequence[Conv], shift: int, outputs: int = _WIDTH) -> list[Weights]:
    """All at once, which takes fewer launches."""
    if not len(layers):
        return []
    kernels, biases = map(jnp.stack, zip(*(layer.weights() for layer in layers), strict=True))
    spare = (0, outputs - biases.shape[1])
    kernels = jnp.pad(kernels, [(0, 0)] * 3 + [(0, _WIDTH - kernels.shape[3]), spare])
    biases = jnp.tile(jnp.pad(biases, ((0, 0), spare)), 4)
    return list(zip(jnp.unstack(block_kernel(kernels, 2, shift)), jnp.unstack(biases), strict=True))


def _stem(network: FeedbackFcn, image: jax.Array, parity: jax.Array, area: Area) -> Map:
    """On each sample's own grid, by one strided convolution that gives whole blocks."""
    (kernel, bias), step = network.stem.weights(), network.dilation
    spare, places = (0, _WIDTH - kernel.shape[3]), [(0, step), (step, 0)]
    kernel = jnp.concatenate([jnp.pad(kernel, (y, x, (0, 0), spare)) for y in places for x in places], -1)
    lines = (1, 1 + -image.shape[1] % (2 * step))
    x = jnp.pad(image, ((0, 0), lines, lines, (0, 0)))
    if step == 2:
        x = jnp.where(parity[:, 0, None, None, None], x[:, 1:], x[:, :-1])
        x = jnp.where(parity[:, 1, None, None, None], x[:, :, 1:], x[:, :, :-1])
    assert bias is not None
    y = Map(conv(x, kernel, jnp.tile(jnp.pad(bias, spare), 4), strides=2 * step, padding="VALID"), 0)
    return area.relu(y) if network.stem_relu else Map(jnp.where(area.inside(y), y.values, 0), 0)


def _trunk(module: FeedbackModule, x: Map, area: Area) -> Map:
    """The feedback wraps round an odd number of layers, so two of its convolutions have no shift."""
    depth, reach = len(module.upward), module_reaches(module)[0]
    shifted = _weights([*module.upward, *module.downward], 1)
    first, last = _weights([module.upward[0], module.upward[-1]], 0)
    layers, phase = [], x.start
    for i in range(depth):
        x = area.relu(area.conv(shifted[i], x, x.start + 1, reach - i - 1))
        layers.append(x)
    for i, w in enumerate([first, *shifted[1 : depth - 1], last]):
        where = phase + (i + 1) * (i < depth - 1), depth - i - 1
        up, down = area.conv(w, x, *where), area.conv(shifted[depth + i], layers[(i + 1) % depth], *where)
        x = layers[i] = area.relu(Map(up.values + down.values, up.start))
    return x


def _module(module: FeedbackModule, x: Map, area: Area) -> Map:
    features = _trunk(module, x, area)
    if not len(module.gate):
        return features
    radius = len(module.gate[0].kernel[...]) // 2
    for i, weights in enumerate(_weights(module.gate[:-1], radius % 2)):
        x = area.relu(area.conv(weights, x, x.start + radius, radius * (len(module.gate) - i - 1)))
    mask = area.conv(_weights(module.gate[-1:], 0)[0], x, x.start, 0).values
    return Map(features.values * jax.nn.sigmoid(mask), features.start)


def _around(x: jax.Array, block: jax.Array, radius: int) -> Map:
    """`radius` blocks each way from the top left corner of each `block` (batch, 2), between lines 0 and 1."""
    (batch, size), side = x.shape[:2], 2 * radius
    wanted = block[:, None] + (np.indices((side, side)).reshape(2, -1).T - radius)
    inside = ((wanted >= 0) & (wanted < size)).all(-1)
    chosen = jax.nn.one_hot(
        jnp.where(inside, size * wanted[..., 0] + wanted[..., 1], -1), size**2, dtype=x.dtype
    )
    x = jnp.einsum("bpq,bqc->bpc", chosen, x.reshape(batch, -1, x.shape[3]), precision="highest")
    return Map(x.reshape(batch, side, side, -1), 1 - side)


def pixel_logits(network: FeedbackFcn, image: jax.Array, position: jax.Array) -> list[jax.Array]:
    """As `feedback_fcn.pixel_logits`."""
    (place, parity), step = jnp.divmod(position, network.dilation), network.dilation
    (block, corner), size = jnp.divmod(place + 1, 2), (image.shape[1] - parity - 1) // step + 1
    whole = Area(lambda _: range(-(-image.shape[1] // step)), 0 * size, size)
    x = _stem(network, image, parity, whole)
    *early, last = network.stages
    features = []
    for stage in early:
        x = _module(stage, x, whole)
        features.append(_around(x.values, block, 1))
    near = Area(lambda reach: range(-1 - reach, 3 + reach), 1 - 2 * block, size + 1 - 2 * block)
    features.append(_module(last, _around(x.values, block, max(module_reaches(last)) // 2 + 1), near))
    classes, outputs = network.classifiers[0].kernel.shape[-1], []
    classifiers = _weights(network.classifiers, 1, classes)
    for weights, x in zip(classifiers, features[-len(classifiers) :], strict=True):
        logits = near.conv(weights, Map(x.values.astype(jnp.float32), x.start), 0, -1).values
        chosen = jax.nn.one_hot(2 * corner[:, 0] + corner[:, 1], 4, dtype=bool)[..., None]
        outputs.append(jnp.where(chosen, logits.reshape(-1, 4, classes), 0).sum(1))
    return [outputs[-1], *outputs[:-1]]
