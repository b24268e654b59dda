"""The same weights as msrs_jax.models, with less arithmetic and with kernels for the CPU."""

from msrs_jax.fast.accelerate import accelerated

__all__ = ["accelerated"]
