"""Convolutions that an accelerator computes in another way when a batch norm in training follows them."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax.fast.ops import winners
from msrs_jax.fast.ops.convolution import Settings, convolve
from msrs_jax.fast.ops.one_pass import Measured, affine_of, measure, rough_mean
from msrs_jax.fast.ops.windows import HALVING, Geometry

_THIN = 64  # outputs, which leave half of a TPU's matrix unit idle
_BANDS = 4  # a layer with no more inputs is taken to read an image


def is_thin(settings: Settings, shape: tuple[int, ...], pool: Geometry | None) -> bool:
    """Whether `thin` suits a convolution whose result has this shape."""
    plain = {*settings.geometry.strides, *settings.geometry.dilation, *settings.spread} == {1}
    return (
        plain and pool == HALVING and shape[1] % 2 == shape[2] % 2 == shape[3] % 8 == 0 and shape[3] <= _THIN
    )


def thin(settings: Settings, x: jax.Array, kernel: jax.Array) -> Measured:
    """For a TPU, before a 2x2 pool: one convolution of stride 2 gives each window's four values as channels.

    The matrix unit is four times as full, and the pool's gradient fuses into the convolution's.
    """
    shifted = [jnp.pad(kernel, ((i, 1 - i), (j, 1 - j), (0, 0), (0, 0))) for i, j in np.ndindex(2, 2)]
    geometry = settings.geometry._replace(window=shifted[0].shape[:2], strides=(2, 2))
    y = convolve(settings._replace(geometry=geometry), x, jnp.concatenate(shifted, -1), None)
    stem = x.shape[-1] <= _BANDS  # an image needs no gradient, so y's has one reader
    y = y if stem else gradient_written(y)
    means, variances = (v.reshape(4, -1) for v in measure(y, None, rounded=settings.precision is None)[:2])
    mean = means.mean(0)
    var = (variances + jnp.square(means - mean)).mean(0)
    return Measured(mean, var, affine_of(partial(winners.of_quarters, y, fused=stem), y.dtype))


@jax.custom_jvp
def gradient_written(x: jax.Array) -> jax.Array:
    """Fused into the convolution's two gradients, x's would be computed again for each of their windows."""
    return x


gradient_written.defjvps(lambda tangent, *_: lax.optimization_barrier(tangent))


def is_widening(settings: Settings, shape: tuple[int, ...], kernel: tuple[int, ...]) -> bool:
    """Whether `widening` suits a convolution whose result has this shape. Its own products must be small."""
    pointwise = settings.geometry == Geometry.of((1, 1), 1, 1, 0) and set(settings.spread) == {1}
    return pointwise and 4 * kernel[2] <= kernel[3] <= math.prod(shape[:-1])


def widening(settings: Settings, x: jax.Array, kernel: jax.Array) -> Measured:
    """For a GPU's 1x1 layer with more outputs than inputs. The statistics follow from the inputs' covariance.

    The norm then folds into the kernel, and neither it nor its gradient makes a pass over the outputs.
    """
    shift, weights = rough_mean(x), kernel[0, 0].astype(jnp.float32)
    x = (x - shift).astype(x.dtype)
    mean = x.astype(jnp.float32).mean((0, 1, 2))
    covariance = _gram(settings.precision, x) / math.prod(x.shape[:-1]) - mean[:, None] * mean
    var = (jnp.matmul(covariance, weights, precision="highest") * weights).sum(0)
    start = (shift[:, None] * weights).sum(0)

    def affine(centre: jax.Array, gain: jax.Array, offset: jax.Array) -> jax.Array:
        return convolve(settings, x, kernel * gain, (start - centre) * gain + offset)

    return Measured(start + (mean[:, None] * weights).sum(0), jnp.maximum(var, 0), affine)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gram(precision: lax.PrecisionLike, x: jax.Array) -> jax.Array:
    return jnp.einsum("nhwc,nhwd->cd", x, x, precision=precision, preferred_element_type=jnp.float32)


@_gram.defjvp
def _gram_jvp(precision: lax.PrecisionLike, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    half = jnp.einsum("nhwc,nhwd->cd", *primals, *tangents, precision=precision).astype(jnp.float32)
    return _gram(precision, *primals), half + half.T  # one product, where JAX would make two
