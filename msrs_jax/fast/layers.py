"""The shared layers on the operations of `fast.ops`, with ReLU and pooling fused into what comes before."""

import jax

from msrs_jax.fast.ops.convolution import conv
from msrs_jax.fast.ops.normalisation import batch_norm
from msrs_jax.fast.ops.pooling import max_pool
from msrs_jax.models.layers import BatchNorm, Conv, MaxPool


def _apply(layer: Conv, x: jax.Array, kernel: jax.Array, bias: jax.Array | None, relu: bool) -> jax.Array:
    return conv(
        x, kernel, bias, strides=layer.strides, padding=layer.padding, dilation=layer.dilation, relu=relu
    )


def _affine(norm: BatchNorm) -> tuple[jax.Array, jax.Array]:
    """The gain and the shift that batch norm applies at inference."""
    gain = norm.scale[...] * jax.lax.rsqrt(norm.var[...] + norm.epsilon)
    return gain, norm.offset[...] - norm.mean[...] * gain


def folded(layer: Conv, norm: BatchNorm) -> tuple[jax.Array, jax.Array]:
    """The kernel and bias of the one convolution that equals `layer` then `norm` at inference."""
    (kernel, bias), (gain, shift) = layer.weights(), _affine(norm)
    return kernel * gain, shift if bias is None else bias * gain + shift


class FastConv(Conv):
    def __call__(self, x: jax.Array, *, relu: bool = False) -> jax.Array:
        return _apply(self, x, *self.weights(), relu)


class FastMaxPool(MaxPool):
    def __call__(self, x: jax.Array) -> jax.Array:
        return max_pool(x, self.window, self.stride, self.padding)


class FastBatchNorm(BatchNorm):
    def __call__(self, x: jax.Array) -> jax.Array:
        if self.uses_batch:
            return self._train(x, relu=False, pool=False)
        gain, shift = _affine(self)
        return (x * gain + shift).astype(x.dtype)

    def after(self, conv: Conv, x: jax.Array, *, relu: bool = True, pool: bool = False) -> jax.Array:
        if not self.uses_batch:
            y = _apply(conv, x, *folded(conv, self), relu)
            return max_pool(y, 2) if pool else y
        kernel, bias = conv.weights()
        # Batch norm cancels the bias, whose gradient is therefore zero: summing it would only add noise.
        y = _apply(conv, x, kernel, None if bias is None else jax.lax.stop_gradient(bias), False)
        return self._train(y, relu=relu, pool=pool)

    def _train(self, x: jax.Array, *, relu: bool, pool: bool) -> jax.Array:
        y, mean, var = batch_norm(
            x,
            self.scale[...],
            self.offset[...],
            epsilon=self.epsilon,
            axis_name=self.axis_name,
            relu=relu,
            pool=pool,
        )
        self.track(mean, var)
        return y
