"""The feedback FCN on a window that may overhang its scene, with the results of one pass over the scene.

Every layer's output is set to zero beyond the scene, where that pass has its padding. Windows of one shape,
and so one compiled program, then serve scenes of any size.
"""

import jax
import jax.numpy as jnp

from msrs_jax.fast.feedback_fcn import on_each_grid
from msrs_jax.models.feedback_fcn import FeedbackFcn
from msrs_jax.models.pretrained_stem import STAGES, PretrainedStem


def _inside(shape: tuple[int, ...], extent: jax.Array) -> jax.Array:
    """(1, rows, cols, 1): true in the first `extent` (2,) rows and columns of (batch, rows, cols, ...)."""
    rows, cols = jnp.arange(shape[1]) < extent[0], jnp.arange(shape[2]) < extent[1]
    return (rows[:, None] & cols)[None, :, :, None]


def _stage_maps(stem: PretrainedStem, image: jax.Array, extent: jax.Array) -> list[jax.Array]:
    def kept(x: jax.Array) -> jax.Array:
        return jnp.where(_inside(x.shape, -(-extent // (image.shape[1] // x.shape[1]))), x, 0)

    net, maps = stem.backbone, []
    x = kept(net.pool(kept(net.bn1.after(net.conv1, image))))
    for blocks in net.stages[:STAGES]:
        for block in blocks:
            residual = block.bn2.after(block.conv2, kept(block.bn1.after(block.conv1, x)), relu=False)
            x = kept(jax.nn.relu(residual + block.shortcut(x)))
        maps.append(x)
    return maps


def first_layer(
    network: FeedbackFcn, image: jax.Array, extent: jax.Array, corner: jax.Array, size: tuple[int, int]
) -> jax.Array:
    """(1, *size, width), for the part of `image` (1, rows, cols, bands) that starts at `corner` (2,).

    The scene fills the first `extent` (2,) rows and columns, and the rest is zero. With a pretrained stem,
    the window starts at a multiple of 16 in the scene, and its sides are multiples of 16.
    """
    x = network.stem(part_of(image, corner, size))
    if (stem := network.pretrained) is not None:
        rows, cols = (corner[axis] + jnp.arange(size[axis]) for axis in (0, 1))
        x += stem.at_pixels(_stage_maps(stem, image, extent), rows, cols, (extent[0], extent[1]))
    return jnp.where(_inside(x.shape, extent - corner), jax.nn.relu(x), 0)


def part_of(image: jax.Array, corner: jax.Array, size: tuple[int, int]) -> jax.Array:
    return jax.lax.dynamic_slice(image, (0, corner[0], corner[1], 0), (1, *size, image.shape[3]))


def bounded_logits(network: FeedbackFcn, x: jax.Array, extent: jax.Array) -> jax.Array:
    """Logits from `first_layer`, of which the scene fills the first `extent` (2,) rows and columns."""
    return on_each_grid(network, x, _inside(x.shape, extent))
