"""The fast operations by their public names: XLA's on accelerators, our kernels on a CPU."""

from msrs_jax.fast.cpu.native import xla_only
from msrs_jax.fast.ops.convolution import conv
from msrs_jax.fast.ops.normalisation import batch_norm
from msrs_jax.fast.ops.pooling import max_pool
from msrs_jax.models.resizing import resize, resize_matrix

__all__ = ["batch_norm", "conv", "max_pool", "resize", "resize_matrix", "xla_only"]
