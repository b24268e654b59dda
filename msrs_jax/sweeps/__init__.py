"""Many runs from one command. A named sweep's file needs only these two classes, which load no JAX."""

from msrs_jax.sweeps.axes import Sweep, Variant

__all__ = ["Sweep", "Variant"]
