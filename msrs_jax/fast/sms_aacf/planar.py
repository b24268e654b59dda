"""SMS-AACF's maps and HFSE on a GPU or TPU. Arrays are (batch, depth, channels, positions) throughout.

Each sum then takes the features as they lie, and the last axis is long, so that a TPU pads little.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.sms_aacf.banded import band, convolve
from msrs_jax.fast.sms_aacf.lazy_maps import LazyMap, flat, product, square
from msrs_jax.models.layers import BatchNorm, across_devices
from msrs_jax.models.sms_aacf import Hfse


def apart(x: jax.Array, side: int) -> jax.Array:
    """x, as a value that XLA tells from the same x for a map of another `side`, and so is its gradient.

    For a GPU it would join two products that share an operand into one, by copying both maps.
    """
    scale = 1 << side.bit_length()
    return lax.optimization_barrier(x * scale) / scale if jax.default_backend() == "gpu" else x


class PlanarMap(LazyMap):
    """From an array (batch, depth, side, side, channels)."""

    on_accelerator = True

    def __init__(self, values: jax.Array) -> None:
        self.side, self.channels, self.dtype = values.shape[2], values.shape[4], values.dtype
        self.values = flat(jnp.moveaxis(values, 4, 2))

    def project(self, weights: jax.Array) -> jax.Array:
        weights = jnp.broadcast_to(weights, (*self.values.shape[:2], *weights.shape[2:]))
        return product(apart(weights, self.side), self.values)

    def pool(self, weights: jax.Array, reach: np.ndarray) -> jax.Array:
        batch, depth, _, positions = self.values.shape
        if len(reach) == 1:
            return (self.values * weights[:, None]).sum(-1)[:, :, None]
        sums = product(weights, self.values.reshape(batch, -1, positions), transposed=True)
        return apart(sums, self.side).reshape(batch, -1, depth, self.channels).swapaxes(1, 2)

    def mean_over_features(self, scale: jax.Array | None = None) -> jax.Array:
        return (self.values if scale is None else self.values * scale[..., None]).mean((1, 2))


def hfse(module: Hfse, x: LazyMap, along: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The cells' means of the enhanced map, and the mean of B3 to B5."""
    cells, kernel, norm = x.average(along), module.narrow.kernel[...], module.channel_norm
    channel = module.channel(cells.mean(2))
    if norm.uses_batch:  # B2's batch variance is that of every position, so its 1x1 layer has to come first
        kernel = jnp.concatenate([module.channel.kernel[...], kernel], 1)
    narrow = wide = x.project(kernel.T.astype(x.dtype)[None, None])
    if norm.uses_batch:
        wide, narrow = jnp.split(wide, [channel.shape[2]], 2)
    gain, shift = _affine([norm], wide, channel.astype(jnp.float32).mean((0, 1)))
    channel = (channel * gain + shift).astype(x.dtype)

    assert module.narrow.bias is not None
    y = _branches(module, narrow + module.narrow.bias[...].astype(x.dtype)[:, None])
    gain, shift = _affine(list(module.norms), y, y.astype(jnp.float32).mean((0, 1, 3)))
    supplements = jax.nn.sigmoid(y * gain[:, None] + shift[:, None]).astype(x.dtype)
    pooled = (supplements @ np.kron(along, along).T.astype(x.dtype)).swapaxes(2, 3)
    enhanced = module.backbone(cells) + channel[:, :, None] * module.fuse(pooled)
    return enhanced, square(supplements.mean((1, 2)))


def _branches(module: Hfse, x: jax.Array) -> jax.Array:
    """The convolutions of B3, B4 and B5, as one with a banded kernel."""
    batch, depth, channels, positions = x.shape
    kernels = [conv.kernel[...] for conv in module.convs]
    taps, width, parts = max(map(len, kernels)), channels // len(kernels), []
    for start, kernel in zip(range(0, channels, width), kernels, strict=True):
        window = [((taps - len(kernel)) // 2,) * 2] * 3
        parts.append(jnp.pad(kernel, [*window, (start, channels - width - start), (0, 0)]))
    inside = slice(taps // 2 * channels, (taps // 2 + depth) * channels)  # the other planes are zeros
    kernel = band(jnp.concatenate(parts, -1), depth)[:, :, inside]
    y = convolve(jnp.moveaxis(square(x.reshape(batch, -1, positions)), 1, 3), kernel, "SAME")
    return flat(jnp.moveaxis(y, 3, 1)).reshape(x.shape)


def _affine(norms: list[BatchNorm], x: jax.Array, means: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gain and shift by which `norms`, side by side, act on x, whose channels have these `means`."""
    gains, shifts = [], []
    if any(norm.uses_batch for norm in norms):
        # Deviations sum to zero, so the variance has no gradient through the mean.
        variances = jnp.square(x - lax.stop_gradient(means)[:, None]).mean((0, 1, 3))
    for index, norm in enumerate(norms):
        mean, var = norm.mean[...], norm.var[...]
        if norm.uses_batch:
            own = slice(index * len(mean), (index + 1) * len(mean))
            mean, var = across_devices(means[own], variances[own], norm.axis_name)
            norm.track(mean, var)
        gains.append(lax.rsqrt(var + norm.epsilon) * norm.scale[...])
        shifts.append(norm.offset[...] - mean * gains[-1])
    return jnp.concatenate(gains), jnp.concatenate(shifts)
