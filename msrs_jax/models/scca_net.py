"""SCCA-Net: local spatial attention (LSA) on PAN, working with global channel attention (GCA) on MS."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from msrs_jax import ops
from msrs_jax.config.scca_net import SccaNetOptions
from msrs_jax.errors import UserError
from msrs_jax.models.blocks import BatchNorm, Conv, Dense, Inputs, Mode, Outputs, SqueezeExcite, conv_norm

# An attention module gives its weighted input, and its map: (batch, rows, cols) or (batch, channels).
Attended = tuple[jax.Array, jax.Array]


def _resized(mask: jax.Array, like: jax.Array) -> jax.Array:
    return ops.resize(mask, (like.shape[1], like.shape[2]), align_corners=False)


@jax.custom_jvp
def channel_maximum(x: jax.Array) -> jax.Array:
    return x.max(-1, keepdims=True)


@channel_maximum.defjvp
def _channel_maximum_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # Counting ties costs more than the maximum. In float32 they are zeros, whose gradient their ReLU stops.
    if primals[0].dtype != jnp.float32:
        return jax.jvp(channel_maximum.fun, primals, tangents)
    peak = channel_maximum(*primals)
    return peak, jnp.where(primals[0] == peak, tangents[0], 0).sum(-1, keepdims=True)


class Lsa(nnx.Module):
    """A spatial mask from the channel maximum, seen at half and at full resolution."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.coarse = Conv(1, 1, (3, 3), gain=0.3, rng=rng)
        self.fine = Dense(1, 1, gain=0.3, rng=rng)

    def __call__(self, x: jax.Array) -> Attended:
        peak = channel_maximum(x)
        context = _resized(self.coarse(ops.max_pool(peak, 2))[..., 0], x)
        mask = jax.nn.sigmoid(context + self.fine(peak)[..., 0])
        return x * mask[..., None], mask


def correlation_matrix(x: jax.Array) -> jax.Array:
    """GCA's M = F F^T / pixels, as (batch, channels, channels), from (batch, rows, cols, channels)."""
    x = x.astype(jnp.float32)
    return jnp.einsum("brsc,brsd->bcd", x, x, precision="highest") / math.prod(x.shape[1:3])


def correlation_response(x: jax.Array) -> jax.Array:
    """GCA's alpha = M H / channels, with H the row means of M: (batch, channels), without forming M."""
    pixels, channels = math.prod(x.shape[1:3]), x.shape[3]
    f = x.astype(jnp.float32).reshape(-1, pixels, channels)
    means = jnp.einsum("bn,bnc->bc", f.sum(-1), f, precision="highest") / (pixels * channels)
    projected = jnp.einsum("bnc,bc->bn", f, means, precision="highest")
    return jnp.einsum("bn,bnc->bc", projected, f, precision="highest") / (pixels * channels)


class Gca(nnx.Module):
    """Channel weights from the correlation between channels."""

    def __init__(self, kernel: int, rng: np.random.Generator, *, rms: bool = False) -> None:
        self.mix, self.rms = Conv(1, 1, (kernel,), bias=False, gain=1.0, rng=rng), rms

    def __call__(self, x: jax.Array) -> Attended:
        alpha = correlation_response(x)
        if self.rms:
            alpha *= jax.lax.rsqrt(jnp.square(alpha).mean(-1, keepdims=True) + 1e-12)
        weights = jax.nn.sigmoid(self.mix(alpha[..., None])[..., 0])
        return x * weights.astype(x.dtype)[:, None, None], weights


class Se(SqueezeExcite):
    """Squeeze-excitation, for the ablation."""

    def __call__(self, x: jax.Array) -> Attended:  # type: ignore[override]
        weights = super().__call__(x)
        return x * weights[:, None, None], weights


class Cbam(nnx.Module):
    """Channel attention, then spatial attention, for the ablation."""

    def __init__(self, channels: int, hidden: int, rng: np.random.Generator) -> None:
        self.squeeze = Dense(channels, hidden, gain=math.sqrt(2), rng=rng)
        self.excite = Dense(hidden, channels, rng=rng)
        self.spatial = Conv(2, 1, (7, 7), gain=1.0, rng=rng)

    def __call__(self, x: jax.Array) -> Attended:
        summaries = jnp.stack([x.mean((1, 2)), x.max((1, 2))])
        x = x * jax.nn.sigmoid(self.excite(jax.nn.relu(self.squeeze(summaries))).sum(0))[:, None, None]
        mask = jax.nn.sigmoid(self.spatial(jnp.stack([x.mean(-1), x.max(-1)], axis=-1)))
        return x * mask, mask[..., 0]


def _attention(usual: str, channels: int, options: SccaNetOptions, rng: np.random.Generator) -> nnx.Module:
    """The `usual` module, unless an ablation puts one kind everywhere."""
    kind, hidden = usual if options.attention == "scca" else options.attention, max(channels // 16, 4)
    if kind == "lsa":
        return Lsa(rng)
    if kind == "gca":
        return Gca(options.gca_kernel, rng, rms=options.gca_scale == "rms")
    return Se(channels, hidden, rng=rng) if kind == "se" else Cbam(channels, hidden, rng)


class Layer(nnx.Module):
    """Convolution and batch norm."""

    def __init__(self, inputs: int, outputs: int, kernel: int, rng: np.random.Generator) -> None:
        self.conv = Conv(inputs, outputs, (kernel, kernel), bias=False, gain=1.0, rng=rng)
        self.norm = BatchNorm(outputs)

    def __call__(self, x: jax.Array, mode: Mode, *, relu: bool = True, pool: bool = False) -> jax.Array:
        return conv_norm(self.conv, self.norm, x, mode, relu=relu, pool=pool)


class ChannelUnit(nnx.Module):
    """Two convolutions, weighted by GCA."""

    def __init__(self, inputs: int, outputs: int, options: SccaNetOptions, rng: np.random.Generator) -> None:
        self.first = Layer(inputs, outputs, 3, rng)
        self.second = Layer(outputs, outputs, 3, rng)
        self.attention = _attention("gca", outputs, options, rng)
        self.residual = options.residual and inputs == outputs

    def __call__(self, x: jax.Array, mode: Mode) -> Attended:
        y, weights = self.attention(self.second(self.first(x, mode), mode, relu=False))
        return x + y if self.residual else y, weights


class AttentionBlock(nnx.Module):
    """Doubles the width of both branches. PAN's spatial mask also weights the MS features."""

    def __init__(self, index: int, options: SccaNetOptions, rng: np.random.Generator) -> None:
        pan, ms = 3 << index, 6 << index
        self.last, self.collaborate = index == 2, options.attention == "scca"
        self.pan = Layer(pan, 2 * pan, 5 if index == 0 else 3, rng)
        self.pan_attention = _attention("lsa", 2 * pan, options, rng)
        self.ms = ChannelUnit(ms, 2 * ms if self.last else ms, options, rng)

    def __call__(self, ms: jax.Array, pan: jax.Array, mode: Mode) -> tuple[Attended, Attended]:
        pan, mask = self.pan_attention(self.pan(pan, mode))
        masked = ms
        if self.collaborate:
            masked = ms * _resized(mask, ms)[..., None]
        ms, weights = self.ms(masked if self.last else ms, mode)
        return (ms if self.last else jnp.concatenate([masked, ms], axis=-1), weights), (pan, mask)


class SccaNet(nnx.Module):
    def __init__(
        self, options: SccaNetOptions, bands: int, classes: int, ratio: int, rng: np.random.Generator
    ) -> None:
        self.patch, self.bands, self.ratio = options.patch, bands, ratio
        self.ms_stem = Layer(bands, 6, 3, rng)
        self.pan_stem = Layer(1, 3, 5, rng)
        self.blocks = nnx.List([AttentionBlock(index, options, rng) for index in range(3)])
        widths = ((72, 72), (72, 72), (72, 144), (144, 144))
        self.fusion = nnx.List([ChannelUnit(*pair, options, rng) for pair in widths])
        self.hidden = nnx.List([Dense(144, width, gain=math.sqrt(2), rng=rng) for width in (144, 36)])
        self.classifier = Dense(36, classes, rng=rng)

    def __call__(self, inputs: Inputs, mode: Mode) -> Outputs:
        """From "ms" (batch, S, S, bands) and "pan" (batch, ratio * S, ratio * S, 1)."""
        size = self.patch
        chex.assert_shape(inputs["ms"], (None, size, size, self.bands))
        chex.assert_shape(inputs["pan"], (None, self.ratio * size, self.ratio * size, 1))
        ms = self.ms_stem(inputs["ms"], mode)
        pan = self.pan_stem(inputs["pan"], mode, pool=self.ratio == 4)  # to 2S, at either ratio
        attention: dict[str, jax.Array] = {}
        for number, block in enumerate(self.blocks, start=1):
            (ms, weights), (pan, mask) = block(ms, ops.max_pool(pan, 2) if number == 2 else pan, mode)
            attention |= {f"PAN attention, block {number}": mask, f"MS attention, block {number}": weights}
        x = jnp.concatenate([ops.max_pool(ms, 2), ops.max_pool(pan, 2)], axis=-1)
        for number, unit in enumerate(self.fusion, start=1):
            x, attention["Fused attention"] = unit(ops.max_pool(x, 2) if number == 3 else x, mode)
        x = x.astype(jnp.float32).mean((1, 2))
        for layer in self.hidden:
            x = jax.nn.relu(layer(x))
        return {"logits": self.classifier(x), "attention": attention}


def build(
    options: SccaNetOptions, *, bands: int, classes: int, ratio: int, rng: np.random.Generator
) -> SccaNet:
    if ratio not in (2, 4):
        raise UserError(f"scca_net needs a PAN image 2 or 4 times finer than MS, not {ratio}. Resample it.")
    return SccaNet(options, bands, classes, ratio, rng)
