"""AGCNet over every centred patch of a tile on a GPU, where XLA fuses no gather or pool into a convolution.

A layer's output for all patches is one table (rows, cols, channels). Position (p, q) of patch (i, j) is at
`table[down[i, p], across[j, q]]`. Lines that are computed from the same lines are stored once, until an
attention unit makes each patch's its own. One launch takes a table to the next.
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast import agcnet, reference
from msrs_jax.fast.layers import folded
from msrs_jax.models.agcnet import AgcNet
from msrs_jax.models.layers import SqueezeExcite


def suits(network: AgcNet, ms: jax.Array, pan: jax.Array) -> bool:
    """Triton needs an NVIDIA GPU from Ampere on, and widths that are powers of two."""
    capability = getattr(jax.local_devices()[0], "compute_capability", "9.0")  # `plan` has no device
    widths = {layer.conv.kernel.shape[-1] for sensor in network.sensors for layer in network.layers(sensor)}
    recent = bool(re.match(r"([89]|\d\d)\.", capability))
    return recent and widths <= {16, 32, 64, 128} and agcnet.suits(network, ms, pan)


def _weights(gate: SqueezeExcite, mean: jax.Array) -> jax.Array:
    return lax.logistic(gate.excite(reference.relu(gate.squeeze(mean))))


def centred_reference(network: AgcNet, ms: jax.Array, pan: jax.Array) -> jax.Array:
    features = []
    for sensor in network.sensors:
        x = ms if sensor == "ms" else pan
        for conv, norm, pool, gate in network.layers(sensor):
            x = reference.batch_norm(norm, reference.conv(conv, x, (3,)))
            x = reference.relu(reference.max_pool(x) if pool else x)
            if gate is not None:
                x *= _weights(gate, x.mean((1, 2)))[:, None, None]
        features.append(x)
    return agcnet.classify_reference(network, features)[0]


def classify_centred(network: AgcNet, ms: jax.Array, pan: jax.Array, size: int) -> jax.Array:
    """As `agcnet.classify_centred`."""
    from msrs_jax.fast.gathered_conv import gathered_conv  # Pallas is slow to import

    patches = ms.shape[0] - size + 1, ms.shape[1] - size + 1
    features = []
    for sensor in network.sensors:
        table, ratio = (ms, 1) if sensor == "ms" else (pan, network.ratio)
        lines = [ratio * np.arange(count)[:, None] + np.arange(ratio * size) for count in patches]
        weights = None
        for layer in network.layers(sensor):
            reads, lines = zip(*(_next_lines(x, layer.pool, weights is None) for x in lines), strict=True)
            (down, across), (kernel, bias) = reads, folded(layer.conv, layer.norm)
            table = gathered_conv(table, down, across, kernel, bias, weights)
            mean = _means(table, lines).astype(table.dtype)
            weights = None if layer.gate is None else _weights(layer.gate, mean).reshape(*patches, -1)
        features.append((mean if weights is None else mean * weights.reshape(mean.shape))[:, None, None])
    return agcnet.classify(network, features)[0].reshape(*patches, -1)


def _next_lines(lines: np.ndarray, pool: bool, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lines that each new line reads, with -1 for padding, and the new lines of each patch."""
    padded = np.pad(lines, ((0, 0), (1, 1)), constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 3 + pool, axis=1)[:, :: 1 + pool]
    reads = windows.reshape(-1, 3 + pool)
    reads, new = np.unique(reads, axis=0, return_inverse=True) if shared else (reads, np.arange(len(reads)))
    return reads.astype(np.int32), new.reshape(windows.shape[:2])


def _means(x: jax.Array, lines: Any) -> jax.Array:
    """(patches, channels), from a table."""
    for axis, own in enumerate(lines):
        x = sum(x.take(line, axis, mode="clip").astype(jnp.float32) for line in own.T) / own.shape[1]
    return x.reshape(-1, x.shape[2])
