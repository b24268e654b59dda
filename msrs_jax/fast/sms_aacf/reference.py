"""What SMS-AACF's forms compute."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.reference import batch_norm, conv, dense, relu, require, resize
from msrs_jax.models.network import Maps
from msrs_jax.models.sms_aacf import MSFL_LOSS, Hfse, Msfl, SmsAacf

_SIDES = (1, 3, 5, 7)


def forward(network: SmsAacf, image: jax.Array) -> tuple[jax.Array, Maps]:
    return _after_msfl(network, network.features(image), training=True)


def logits(network: SmsAacf, image: jax.Array) -> jax.Array:
    """At inference, with an MSFL that is the same at every place, so that patches can share it."""
    require(image.shape[1] == network.patch)
    scales: dict[str, list[jax.Array]] = {}
    for name, side in network.sides:
        require(side % 2 == network.patch % 2)
        middle = slice((network.patch - side) // 2, (network.patch + side) // 2)
        seen = [(network.msfl[name], patch := image[:, middle, middle])]
        if name in network.subpixel_msfl:
            seen.append((network.subpixel_msfl[name], resize(patch, 2 * side - 1)))
        scales[name] = [msfl(*pair) for pair in seen]
    return _after_msfl(network, scales, training=False)[0]


def _layer(weights: Any, x: jax.Array) -> jax.Array:
    return relu(conv(weights, x, _SIDES, padded=False))


def msfl(module: Msfl, image: jax.Array, layer: Callable[[Any, jax.Array], jax.Array] = _layer) -> jax.Array:
    """`layer` is an unpadded convolution with its ReLU."""
    outputs = [jnp.moveaxis(image, 3, 1)[..., None]] * len(module.branches)
    for i, branch in enumerate(module.branches):
        for weights in branch:
            outputs[i] = layer(weights, outputs[i])
    require(outputs[0].shape[2] == image.shape[1] - MSFL_LOSS)
    return jnp.concatenate(outputs, -1)


def cell_weights(side: int, grid: int) -> np.ndarray:
    """(grid, side). The forms rely on each cell's summing to 1, and on the cells' mean being the map's."""
    covered = np.clip(np.arange(grid + 1)[:, None] * side / grid - np.arange(side), 0, 1)
    return (np.diff(covered, axis=0) * grid / side).astype(np.float32)


def _after_msfl(
    network: SmsAacf, scales: Mapping[str, Sequence[jax.Array]], training: bool
) -> tuple[jax.Array, Maps]:
    maps: Maps = {}

    def join(name: str, features: Sequence[jax.Array]) -> jax.Array:
        if len(features) == 1:
            return features[0]
        side = (min if network.fusion == "downsample" else max)(x.shape[2] for x in features)
        first, second = (jax.vmap(lambda plane: resize(plane, side), 1, 1)(x) for x in features)
        require(first.shape == second.shape)
        if network.fusion != "aacf":
            return first + second
        aacf, both = network.aacf[name], jnp.concatenate([first, second], -1)
        spectral, spatial = aacf.gates(both.mean((2, 3)), both.mean((1, 4)))
        maps[f"spatial_{name}"], maps[f"spectral_{name}"] = spatial, spectral.mean(1)
        gates = spectral[:, :, None, None] * spatial[:, None, :, :, None]
        return (first + second) * dense(aacf.compress, gates, bias=False)

    x = join("both", [join(name, features) for name, features in scales.items()])
    if network.hfse is not None:
        x, maps["hfse"] = _hfse(network.hfse, x, training)
    along = jnp.asarray(cell_weights(x.shape[2], network.grid), x.dtype)
    return network.classify(jnp.einsum("ir,js,bdrsc->bdijc", along, along, x)), maps


def _hfse(hfse: Hfse, x: jax.Array, training: bool) -> tuple[jax.Array, jax.Array]:
    def normalised(norm: Any, y: jax.Array) -> jax.Array:
        return batch_norm(norm, y, training=training and norm.uses_batch)

    require(all(layer.bias is None and len(set(layer.kernel.shape[3:])) == 1 for layer in hfse.convs))
    channel = normalised(hfse.channel_norm, dense(hfse.channel, x, bias=False)).mean((2, 3), keepdims=True)
    parts = zip(jnp.split(dense(hfse.narrow, x), len(hfse.convs), -1), hfse.convs, hfse.norms, strict=True)
    gates = jnp.concatenate(
        [lax.logistic(normalised(norm, conv(w, y, _SIDES[1:]))) for y, w, norm in parts], -1
    )
    return dense(hfse.backbone, x) + channel * dense(hfse.fuse, gates), gates.mean((1, 4))
