"""SMS-AACF: subpixel multilevel scale feature learning and adaptive attention constraint fusion.

Remote Sensing 2022, 14, 3670. Feature maps are (batch, depth, rows, cols, channels), where depth runs along
the principal components. After MSFL they are lazy, so AACF's fused maps are never written out. Wherever a
linear layer feeds an average, the average is taken first.
"""

import math
from collections.abc import Mapping, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from msrs_jax import ops
from msrs_jax.config.sms_aacf import SmsAacfOptions
from msrs_jax.models.blocks import BatchNorm, Conv, Dense, Inputs, Mode, Outputs, dropout, filled
from msrs_jax.ops.lazy_maps import LazyMap, StoredMap
from msrs_jax.ops.narrow import NarrowConv, narrow_conv

MSFL_BRANCHES = (((7, 16),), ((5, 16), (3, 32)), ((3, 16), (3, 32), (3, 64)))  # (kernel side, channels)
CHANNELS = sum(branch[-1][1] for branch in MSFL_BRANCHES)
HFSE_CHANNELS = 32
HFSE_KERNELS = (3, 5, 7)
HFSE_NARROW = 2  # channels of each of B3, B4 and B5
GRID = 3
HIDDEN = (256, 128)


def subpixel(image: jax.Array) -> jax.Array:
    """(batch, rows, cols, components) with a pixel put between each two: bilinear, with aligned corners."""
    return ops.resize(image, (2 * image.shape[1] - 1, 2 * image.shape[2] - 1))


def cell_weights(side: int) -> np.ndarray:
    """(GRID, side) weights that average an axis over equal cells, which share a position that they split."""
    edges = np.clip(np.arange(GRID + 1)[:, None] * side / GRID - np.arange(side), 0, 1)
    return (np.diff(edges, axis=0) * GRID / side).astype(np.float32)


class Msfl(nnx.Module):
    """Multiscale feature learning: three unpadded branches, which each lose 6 along every axis."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.branches = nnx.List()
        for layers in MSFL_BRANCHES:
            widths = [1, *(width for _, width in layers)]
            convs = [
                Conv(inputs, outputs, (side,) * 3, padding="VALID", rng=rng)
                for inputs, (side, outputs) in zip(widths, layers, strict=False)
            ]
            self.branches.append(nnx.List(convs))

    def __call__(self, image: jax.Array) -> jax.Array:
        """From (batch, rows, cols, components) to a feature map."""
        cube, outputs = jnp.moveaxis(image, 3, 1)[..., None], []
        for branch in self.branches:
            x = cube
            for conv in branch:
                x = conv(x, relu=True)
            outputs.append(x)
        return jnp.concatenate(outputs, -1)


class Aacf(nnx.Module):
    """Adaptive attention constraint fusion: (I + I') * M.

    M is a 1x1 layer on the product of a spatial and a spectral gate. The spatial gate is the same in every
    channel, so the layer is applied to the spectral gate alone, and M stays a product of two factors.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.spectral = Dense(2 * CHANNELS, 2 * CHANNELS, bias=False, rng=rng)
        self.spectral_norm = BatchNorm(2 * CHANNELS)
        self.spatial = Dense(1, 1, bias=False, rng=rng)
        self.spatial_norm = BatchNorm(1, scale=0.5)
        self.compress = Dense(2 * CHANNELS, CHANNELS, bias=False, gain=0.2, rng=rng)
        # The spatial gate starts nearly open and M near 1/2, so the module starts as the mean of its inputs.
        self.spatial.kernel.set_value(filled(1, 1)[None])
        self.spatial_norm.offset.set_value(filled(1, 2))
        self.compress.kernel[...] += 0.6 / CHANNELS

    def __call__(self, first: LazyMap, second: LazyMap, mode: Mode) -> tuple[LazyMap, jax.Array, jax.Array]:
        """The fused map, the spatial gate (batch, rows, cols) and the spectral gate (batch, depth, 224)."""
        spectrum = jnp.concatenate([first.mean_over_space(), second.mean_over_space()], -1)
        spectral = jax.nn.sigmoid(self.spectral_norm(self.spectral(spectrum), mode))
        plane = (first.mean_over_features() + second.mean_over_features())[..., None] / 2
        spatial = jax.nn.sigmoid(self.spatial_norm(self.spatial(plane), mode))[..., 0]
        return (first + second).gated(spatial, self.compress(spectral)), spatial, spectral


class PooledNorm(BatchNorm):
    """Batch norm and then the mean over space, without the normalised map in between."""

    def of_map(self, x: jax.Array, mode: Mode) -> jax.Array:
        """In training, from (batch, depth, channels, rows, cols) to (batch, depth, channels)."""

        def over_batch(values: jax.Array) -> jax.Array:
            local = values.mean((0, 1))
            return local if mode.axis_name is None else jax.lax.pmean(local, mode.axis_name)

        wide = x.astype(jnp.float32)
        means = wide.mean((3, 4))
        mean = over_batch(means)
        # Deviations sum to zero, so the variance has no gradient through the mean.
        var = over_batch(jnp.square(wide - jax.lax.stop_gradient(mean)[:, None, None]).mean((3, 4)))
        self.mean[...] += self.momentum * (mean - self.mean[...])
        self.var[...] += self.momentum * (var - self.var[...])
        return (
            (means - mean) * jax.lax.rsqrt(var + self.epsilon) * self.scale[...] + self.offset[...]
        ).astype(x.dtype)


class Hfse(nnx.Module):
    """High-level feature semantic enhancement, B1 + B2 * F(B3, B4, B5), averaged over the grid's cells."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.backbone = Dense(CHANNELS, HFSE_CHANNELS, rng=rng)
        self.channel = Dense(CHANNELS, HFSE_CHANNELS, bias=False, rng=rng)
        self.channel_norm = PooledNorm(HFSE_CHANNELS)
        self.narrow = Dense(CHANNELS, HFSE_NARROW * len(HFSE_KERNELS), rng=rng)  # the 1x1 of B3, B4 and B5
        self.convs = nnx.List(
            Conv(HFSE_NARROW, HFSE_NARROW, (side,) * 3, bias=False, gain=1, rng=rng) for side in HFSE_KERNELS
        )
        self.norms = nnx.List(BatchNorm(HFSE_NARROW) for _ in HFSE_KERNELS)
        self.fuse = Dense(HFSE_NARROW * len(HFSE_KERNELS), HFSE_CHANNELS, rng=rng)

    def filters(self, side: int, depth: int) -> list[NarrowConv]:
        """The convolutions of B3, B4 and B5, prepared for maps of one size."""
        return [narrow_conv(conv.kernel[...], side, depth) for conv in self.convs]

    def __call__(
        self, x: LazyMap, mode: Mode, filters: Sequence[NarrowConv] | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The output (batch, depth, cells, 32), and the mean of B3 to B5 (batch, rows, cols)."""
        along = cell_weights(x.side)
        cells = x.average(along)
        kernels = jnp.concatenate([self.channel.kernel[...], self.narrow.kernel[...]], 1).T.astype(x.dtype)
        if mode.train:  # B2's batch variance is that of every position, so its 1x1 has to come first
            wide, narrow = jnp.split(x.project(kernels[None, None]), [HFSE_CHANNELS], 2)
            channel = self.channel_norm.of_map(wide, mode)
        else:
            narrow = x.project(kernels[None, None, HFSE_CHANNELS:])
            channel = self.channel_norm(self.channel(cells.mean(2)), mode)

        assert self.narrow.bias is not None
        narrow += self.narrow.bias[...].astype(x.dtype)[:, None, None]
        filters = filters or self.filters(x.side, cells.shape[1])
        supplements = [  # each (rows, cols, depth, channels, batch)
            jax.nn.sigmoid(norm(conv(part).swapaxes(3, 4), mode).swapaxes(3, 4))
            for part, conv, norm in zip(jnp.split(narrow, len(filters), 2), filters, self.norms, strict=True)
        ]
        grid = jnp.asarray(np.einsum("ar,bs->abrs", along, along).reshape(-1, x.side, x.side), x.dtype)
        pooled = jnp.concatenate([jnp.tensordot(grid, y) for y in supplements], 2).transpose(3, 1, 0, 2)
        enhanced = self.backbone(cells) + channel[:, :, None] * self.fuse(pooled)
        return enhanced, jnp.moveaxis(jnp.stack(supplements).mean((0, 3, 4)), -1, 0)


class SmsAacf(nnx.Module):
    def __init__(self, options: SmsAacfOptions, classes: int, rng: np.random.Generator) -> None:
        self.options = options
        twinned = [name for name in options.patches if options.subpixel in ("both", name)]
        self.msfl = nnx.Dict({name: Msfl(rng) for name in options.patches})
        self.subpixel_msfl = nnx.Dict({name: Msfl(rng) for name in twinned})
        joins = [*twinned, "both"] if options.scales == "both" else twinned
        self.aacf = nnx.Dict({name: Aacf(rng) for name in joins if options.fusion == "aacf"})
        self.hfse = Hfse(rng) if options.hfse else None
        widths = (options.depth * GRID**2 * (HFSE_CHANNELS if options.hfse else CHANNELS), *HIDDEN)
        self.hidden = nnx.List(
            Dense(inputs, outputs, gain=math.sqrt(2), rng=rng)
            for inputs, outputs in zip(widths, HIDDEN, strict=False)
        )
        self.classifier = Dense(HIDDEN[-1], classes, gain=0.1, rng=rng)

    def __call__(self, inputs: Inputs, mode: Mode) -> Outputs:
        """`inputs["image"]` is (batch, rows, cols, components); the small patch is its middle."""
        options, scales = self.options, {}
        chex.assert_shape(inputs["image"], (None, options.patch, options.patch, options.components))
        for name, side in options.patches.items():
            middle = slice((options.patch - side) // 2, (options.patch + side) // 2)
            patch = inputs["image"][:, middle, middle]
            scales[name] = [StoredMap(self.msfl[name](patch))]
            if name in self.subpixel_msfl:
                scales[name].append(StoredMap(self.subpixel_msfl[name](subpixel(patch))))
        cells, attention = self.fuse(scales, mode)
        return {"logits": self.classify(cells, mode), "attention": attention}

    def common_side(self, sides: Sequence[int]) -> int:
        """The size at which maps are joined."""
        return min(sides) if self.options.fusion == "downsample" else max(sides)

    def fuse(
        self,
        scales: Mapping[str, Sequence[LazyMap]],
        mode: Mode,
        filters: Sequence[NarrowConv] | None = None,
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """AACF and HFSE, from each scale's map and any subpixel twin's to (batch, features) and the gates."""
        attention = {}

        def join(name: str, maps: Sequence[LazyMap]) -> LazyMap:
            if len(maps) == 1:
                return maps[0]
            first, second = (x.resized(self.common_side([x.side for x in maps])) for x in maps)
            if self.options.fusion != "aacf":
                return first + second
            fused, spatial, spectral = self.aacf[name](first, second, mode)
            where = "both scales" if name == "both" else f"{name} patch"
            attention[f"Spatial gate, {where}"] = spatial
            attention[f"Spectral gate, {where}"] = spectral.mean(1)
            return fused

        fused = join("both", [join(name, maps) for name, maps in scales.items()])
        if self.hfse is None:
            cells = fused.average(cell_weights(fused.side))
        else:
            cells, attention["HFSE weights"] = self.hfse(fused, mode, filters)
        return cells.reshape(cells.shape[0], math.prod(cells.shape[1:])), attention

    def classify(self, x: jax.Array, mode: Mode) -> jax.Array:
        for index, layer in enumerate(self.hidden):
            x = dropout(jax.nn.relu(layer(x)), self.options.dropout, mode, index)
        return self.classifier(x.astype(jnp.float32))


def build(
    options: SmsAacfOptions, *, bands: int, classes: int, ratio: int, rng: np.random.Generator
) -> SmsAacf:
    """`bands` does not matter, since PCA comes before the network."""
    return SmsAacf(options, classes, rng)
