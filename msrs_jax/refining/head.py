"""A small classifier of single pixels: ridge regression on a Gaussian kernel, with sampled centres."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

CENTRES = 512
_RIDGE = 1e-4  # for each sample
_SHARPNESS = 8.0  # from fitted class indicators to logits
CHUNK, _FITTED_CHUNK = 4096, 1024  # pixels whose kernel values stay in the cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Head:
    """The mean of some members, each of which sees the features to which it gives a scale.

    It has no bias, so far from every label its logits are 0, and it leaves the pixel to the network.
    """

    mean: np.ndarray  # (features,)
    scale: np.ndarray  # (members, features)
    centres: np.ndarray  # (members, centres, features), scaled
    weights: np.ndarray  # (members, centres, classes)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Logits (n, classes) for (n, features)."""
        head, count = jax.device_put(self), -(-max(len(features), 1) // CHUNK)
        padded = np.pad(features, ((0, count * CHUNK - len(features)), (0, 0)))  # so one compilation
        parts = jax.device_get([_logits(head, x) for x in np.split(padded, count)])
        return np.concatenate(parts)[: len(features)]

    def in_chunks(self, features: jax.Array, valid: jax.Array, members: Sequence[slice], chunk: int) -> Any:
        """In a program: the logits (n, classes), at least where `valid`. `members` are as in `fit_head`."""
        count = -(-len(features) // chunk)
        size = -(-len(features) // count)

        heads = [  # each without the features that it ignores
            Head(
                self.mean[own], self.scale[i, None, own], self.centres[i, None, :, own], self.weights[i, None]
            )
            for i, own in enumerate(members)
        ]

        def logits(x: jax.Array) -> Any:
            return sum(_logits(head, x[:, own]) for head, own in zip(heads, members, strict=True))

        def fill(number: jax.Array, found: jax.Array) -> jax.Array:
            start = jnp.minimum(number * size, len(features) - size)
            x, wanted, zeros = (
                jax.lax.dynamic_slice_in_dim(a, start, size) for a in (features, valid, found)
            )
            # A CPU skips nodata. An accelerator would have to tell the host first.
            part = jax.lax.platform_dependent(
                x, cpu=lambda x: jax.lax.cond(wanted.any(), logits, lambda _: zeros, x), default=logits
            )
            return jax.lax.dynamic_update_slice_in_dim(found, part, start, 0)

        return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(features), self.weights.shape[-1])))


@jax.jit
def _logits(head: Head, features: Any) -> jax.Array:
    """XLA makes one pass of the kernel's several, and on all cores."""
    logits = jnp.zeros((len(features), head.weights.shape[-1]))
    for scale, centres, weights in zip(head.scale, head.centres, head.weights, strict=True):
        x = (features - head.mean) * scale
        exponent = jnp.matmul(2 * x, centres.T, precision="highest")
        exponent = exponent - jnp.square(x).sum(1, keepdims=True) - jnp.square(centres).sum(1)
        logits += jnp.matmul(jnp.exp(exponent.clip(-60, 0)), weights, precision="highest")
    return logits


def fit_head(
    features: np.ndarray,
    labels: np.ndarray,
    importance: np.ndarray,
    *,
    scene_sample: np.ndarray,
    members: Sequence[slice],
    gamma: float,
    classes: int,
    rng: np.random.Generator,
) -> Head:
    """Fits (n, features) to (n,) labels of some `importance`.

    The kernel is exp(-gamma * mean squared difference), of features standardised by `scene_sample`.
    """
    mean, deviation = scene_sample.mean(0), scene_sample.std(0)
    importance = importance / importance.sum()
    chances = np.bincount(labels)[labels] ** -0.5  # rare classes get more than their share of the centres
    fitted = []
    for member in members:
        seen = np.zeros(len(mean), bool)
        seen[member] = deviation[member] > 1e-6
        scale = (np.sqrt(gamma / max(1, seen.sum())) * seen / np.where(seen, deviation, 1)).astype(np.float32)
        scaled = (features - mean) * scale
        centres = scaled[
            rng.choice(len(scaled), min(CENTRES, len(scaled)), replace=False, p=chances / chances.sum())
        ]
        weights = _ridge(scaled, centres, np.eye(classes)[labels], importance)
        fitted.append((scale, centres, _SHARPNESS * weights / len(members)))
    arrays = mean, *zip(*fitted, strict=True)
    return Head(*(np.asarray(array, np.float32) for array in arrays))


def _ridge(x: np.ndarray, centres: np.ndarray, targets: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """The weights (centres, classes) that minimise the weighted squared error plus the function's norm."""
    gram = _RIDGE * _kernel(centres, centres).astype(np.float64) + 1e-7 * np.eye(len(centres))
    moments = np.zeros((len(centres), targets.shape[1]))
    for start in range(0, len(x), _FITTED_CHUNK):
        part = slice(start, start + _FITTED_CHUNK)
        root = np.sqrt(importance[part, None])
        rows = root * _kernel(x[part], centres)
        gram += rows.T @ rows
        moments += rows.T @ (root * targets[part])
    return np.linalg.solve(gram, moments)


def _kernel(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    exponent = (2 * x) @ centres.T
    exponent -= np.square(x).sum(1, keepdims=True)
    exponent -= np.square(centres).sum(1)
    return np.exp(exponent.clip(-60, 0, out=exponent), out=exponent)  # denormal results would be slow
