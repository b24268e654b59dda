"""SCCA-Net on a TPU, with its thin layers on blocks of pixels. The first two on PAN stay in blocks.

With one to six channels they would leave the matrix unit idle, and take minutes to compile.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast import reference
from msrs_jax.fast.blocks import block_kernel, from_blocks, to_blocks
from msrs_jax.fast.ops import one_pass, winners
from msrs_jax.fast.ops.conv_norms import gradient_written
from msrs_jax.fast.ops.convolution import conv
from msrs_jax.models.layers import across_devices
from msrs_jax.models.network import Maps
from msrs_jax.models.resizing import resize
from msrs_jax.models.scca_net import ConvNorm, SccaNet

_SUBLANES = 8
# The pixels of a 4x4 block, by their place in a 2x2 pool and then by that pool.
_BY_PLACE = np.arange(16).reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).ravel()


def suits(network: SccaNet, ms: jax.Array, pan: jax.Array) -> bool:
    """Other sizes are left to the network's own errors."""
    sides = tuple(network.ratio * side for side in ms.shape[1:3])
    return min(ms.shape[1:3]) >= 4 and pan.shape == (len(ms), *sides, 1) and ms.shape[3] == network.bands


def forward(network: SccaNet, ms: jax.Array, pan: jax.Array) -> tuple[jax.Array, Maps]:
    first = network.blocks[0].pan
    pan = _layer(network.pan_stem, to_blocks(pan, network.ratio), network.ratio)
    return _rest(network, ms, from_blocks(_layer(first, pan, 2), 2)[..., : len(first.norm.scale[...])])


def forward_reference(network: SccaNet, ms: jax.Array, pan: jax.Array) -> tuple[jax.Array, Maps]:
    for unit, pool in ((network.pan_stem, network.ratio == 4), (network.blocks[0].pan, False)):
        reference.require(unit.conv.bias is None)
        pan = reference.conv(unit.conv, pan, (5,))
        pan = reference.relu(reference.batch_norm(unit.norm, pan, training=unit.norm.uses_batch))
        pan = reference.max_pool(pan) if pool else pan
    return _rest(network, ms, pan)


def _layer(unit: ConvNorm, x: jax.Array, side: int) -> jax.Array:
    """With its ReLU, and a pool if `side` is 4. It gives 2x2 blocks, of a multiple of 4 channels."""
    kernel, norm = unit.conv.kernel[...], unit.norm
    inputs, outputs = kernel.shape[2:]
    spare = (0, -outputs % 4)
    kernel = block_kernel(jnp.pad(kernel, ((0, 0), (0, 0), (0, x.shape[3] // side**2 - inputs), spare)), side)
    if side == 4:
        kernel = kernel.reshape(*kernel.shape[:3], 16, -1)[..., _BY_PLACE, :].reshape(kernel.shape)
    y = gradient_written(conv(x, kernel))
    mean, var = norm.mean[...], norm.var[...]
    if norm.uses_batch:
        measured = one_pass.measure(y, None, rounded=not jax.config.values["jax_default_matmul_precision"])
        means, variances = (v.reshape(side**2, -1)[:, :outputs] for v in measured[:2])
        mean = means.mean(0)
        mean, var = across_devices(mean, (variances + jnp.square(means - mean)).mean(0), norm.axis_name)
        norm.track(mean, var)
    vectors = mean, lax.rsqrt(var + norm.epsilon) * norm.scale[...], norm.offset[...]
    affine = one_pass.affine_of(partial(winners.of_quarters, y) if side == 4 else lambda _: y, y.dtype)
    return reference.relu(affine(*(jnp.tile(jnp.pad(v, spare), 4) for v in vectors)).astype(y.dtype))


def _rest(network: SccaNet, ms: jax.Array, pan: jax.Array) -> tuple[jax.Array, Maps]:
    """`SccaNet.forward`, from the first block's PAN features."""
    first, *others = network.blocks
    ms, (pan, mask) = reference.relu(network.ms_stem(ms)), first.pan_attention(pan)
    masked = (
        ms * resize(mask, (ms.shape[1], ms.shape[2]), align_corners=False)[..., None]
        if first.collaborate
        else ms
    )
    ms, weights = first.ms(ms)
    ms, pan, maps = (
        jnp.concatenate([masked, ms], axis=-1),
        network.pool(pan),
        {"pan_1": mask, "ms_1": weights},
    )
    for i, block in enumerate(others, start=2):
        (ms, maps[f"ms_{i}"]), (pan, maps[f"pan_{i}"]) = block(ms, pan)
    x = jnp.concatenate([network.pool(ms), network.pool(pan)], axis=-1)
    for i, unit in enumerate(network.fusion, start=1):
        x, maps["fused"] = unit(network.pool(x) if i == 3 else x)
    x = x.astype(jnp.float32).mean((1, 2))
    for layer in network.hidden:
        x = reference.relu(layer(x))
    return network.classifier(x), maps


def is_thin(unit: ConvNorm, x: jax.Array) -> bool:
    return x.ndim == 4 and x.shape[3] <= _SUBLANES and x.shape[1] % 2 == x.shape[2] % 2 == 0


def thin(unit: ConvNorm, x: jax.Array) -> jax.Array:
    kernel = unit.conv.kernel[...]
    inputs, outputs = ((0, -n % _SUBLANES) for n in kernel.shape[2:])
    blocked = block_kernel(jnp.pad(kernel, ((0, 0), (0, 0), inputs, outputs)), 2)
    y = gradient_written(conv(to_blocks(jnp.pad(x, [(0, 0)] * 3 + [inputs]), 2), blocked))
    return unit.norm(from_blocks(y, 2)[..., : kernel.shape[3]])


def thin_reference(unit: ConvNorm, x: jax.Array) -> jax.Array:
    reference.require(unit.conv.bias is None)
    return unit.norm(reference.conv(unit.conv, x, (3, 5)))
