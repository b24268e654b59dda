"""SCCA-Net's attention modules with less arithmetic, or fewer launches."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.fast import reference
from msrs_jax.models.resizing import resize_matrix
from msrs_jax.models.scca_net import Attended, Gca, Lsa


@jax.custom_jvp
def _shared_max(x: jax.Array) -> jax.Array:
    """The channel maximum as the models have it: ties share its gradient."""
    return x.max(-1)


@_shared_max.defjvp
def _shared_max_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (x,), peak = primals, _shared_max(*primals)
    tied = (x == peak[..., None]) | jax.nn.one_hot(x.argmax(-1), x.shape[-1], dtype=bool)
    return peak, (tangents[0] * tied.astype(x.dtype)).sum(-1) / tied.astype(x.dtype).sum(-1)


@jax.custom_jvp
def rectified_max(x: jax.Array) -> jax.Array:
    """For features that have been through a ReLU."""
    return x.max(-1, keepdims=True)


@rectified_max.defjvp
def _rectified_max_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # Counting ties costs more than the maximum. In float32 they are zeros, whose gradient their ReLU stops.
    if primals[0].dtype != jnp.float32:
        return jax.jvp(lambda x: _shared_max(x)[..., None], primals, tangents)
    peak = rectified_max(*primals)
    return peak, jnp.where(primals[0] == peak, tangents[0], 0).sum(-1, keepdims=True)


def descriptor(_: Lsa, x: jax.Array) -> jax.Array:
    return rectified_max(x)


def descriptor_reference(_: Lsa, x: jax.Array) -> jax.Array:
    return _shared_max(x)[..., None]


def attend(lsa: Lsa, x: jax.Array) -> Attended:
    """The coarse convolution joins the resizing's products. A TPU's compiler is slow with one channel."""
    peak = lsa.descriptor(x)
    pooled, (kernel, bias) = lsa.pool(peak)[..., 0], lsa.coarse.weights()
    assert bias is not None
    down, across = (
        np.stack(
            [resize_matrix(n, side, align_corners=False) @ np.eye(n, k=k, dtype="f") for k in (-1, 0, 1)]
        )
        for n, side in zip(pooled.shape[1:], x.shape[1:3], strict=True)
    )
    taps = (kernel * across).sum(1).astype(x.dtype)
    context = jnp.einsum("yjs,brs->byrj", taps, pooled, precision="highest")
    context = jnp.einsum("yir,byrj->bij", down.astype(x.dtype), context, precision="highest")
    mask = jax.nn.sigmoid(context + bias.astype(x.dtype) + lsa.fine(peak)[..., 0])
    return x * mask[..., None], mask


def attend_reference(lsa: Lsa, x: jax.Array) -> Attended:
    reference.require(lsa.coarse.bias is not None)
    peak = lsa.descriptor(x)
    context = reference.conv(lsa.coarse, lsa.pool(peak), (3,))[..., 0]
    for product, axis in (("ts,bs...->bt...", 1), ("ts,brs...->brt...", 2)):
        matrix = resize_matrix(context.shape[axis], x.shape[axis], align_corners=False)
        context = jnp.einsum(product, jnp.asarray(matrix, context.dtype), context, precision="highest")
    mask = jax.nn.sigmoid(context + lsa.fine(peak)[..., 0])
    return x * mask[..., None], mask


def response(_: Gca, x: jax.Array) -> jax.Array:
    """M H as F (F^T (F (F^T 1))), so that the correlation matrix M is never formed."""
    pixels, channels = math.prod(x.shape[1:3]), x.shape[3]
    if jax.default_backend() != "cpu":  # where sums fuse with the norm before them, and products do not
        f, v = x.astype(jnp.float32), jnp.ones((1, 1, 1, 1))
        for _step in range(2):
            v = ((f * v).sum(3, keepdims=True) * f).sum((1, 2), keepdims=True) / (pixels * channels)
        return v[:, 0, 0]
    f = x.astype(jnp.float32).reshape(-1, pixels, channels)
    means = jnp.einsum("bn,bnc->bc", f.sum(-1), f, precision="highest") / (pixels * channels)
    projected = jnp.einsum("bnc,bc->bn", f, means, precision="highest")
    return jnp.einsum("bn,bnc->bc", projected, f, precision="highest") / (pixels * channels)


def response_reference(_: Gca, x: jax.Array) -> jax.Array:
    f = x.astype(jnp.float32)
    matrix = jnp.einsum("brsc,brsd->bcd", f, f, precision="highest") / (x.shape[1] * x.shape[2])
    return (matrix * matrix.mean(-1)[:, None]).mean(-1)
