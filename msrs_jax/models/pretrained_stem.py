"""Features from a frozen ResNet-18, brought back to every pixel. The FCN's paper has no such part."""

import jax
import jax.numpy as jnp
from flax import nnx

from msrs_jax.models.layers import Dense
from msrs_jax.models.resnet import ResNet

STAGES = 3
STRIDE = 16  # of the last of them
REACH = 105 + STRIDE  # its receptive field's radius, and the upsampling's

Extent = tuple[jax.Array | int, jax.Array | int]


class PretrainedStem(nnx.Module):
    """Each stage's map goes through a 1x1 layer to `width` channels. They are upsampled and added."""

    def __init__(self, bands: int, width: int, *, rngs: nnx.Rngs) -> None:
        self.backbone = ResNet(18, 64, bands, stages=STAGES, rngs=rngs)
        self.backbone.freeze(STAGES)
        self.laterals = nnx.List(
            Dense(channels, width, gain=0.5, rngs=rngs) for channels in self.backbone.channels
        )

    def __call__(self, image: jax.Array) -> jax.Array:
        """From (batch, rows, cols, bands) to (batch, rows, cols, width)."""
        x, maps = self.backbone.stem(image), []
        for stage in range(STAGES):
            x = self.backbone.stage(stage, x)
            maps.append(x)
        rows, cols = image.shape[1:3]
        return self.at_pixels(maps, jnp.arange(rows), jnp.arange(cols), (rows, cols))

    def at_pixels(self, maps: list[jax.Array], rows: jax.Array, cols: jax.Array, extent: Extent) -> jax.Array:
        """The stages' `maps` at some rows and columns of an image of `extent`."""
        parts = []
        for stage, (lateral, x) in enumerate(zip(self.laterals, maps, strict=True)):
            down, across = (
                _interpolation(lines, 4 << stage, size, length).astype(x.dtype)
                for lines, size, length in zip((rows, cols), extent, x.shape[1:3], strict=True)
            )
            parts.append(jnp.einsum("ir,brjc->bijc", down, jnp.einsum("js,brsc->brjc", across, lateral(x))))
        return sum(parts[1:], parts[0])


def _interpolation(pixels: jax.Array, stride: int, size: jax.Array | int, length: int) -> jax.Array:
    """Bilinear weights (pixels, length). Position i of a map is centred on pixel stride * i."""
    position = jnp.minimum(pixels / stride, (size - 1) // stride)
    return jnp.maximum(1 - jnp.abs(position[:, None] - jnp.arange(length)), 0)
