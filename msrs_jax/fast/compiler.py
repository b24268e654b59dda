"""Settings of XLA that a network's training step and its map need."""

import os

import jax
from flax import nnx

from msrs_jax.models import SccaNet, SmsAacf

_SCRATCH = "xla_tpu_scoped_vmem_limit_kib"


def step_options(network: nnx.Module) -> dict[str, int] | None:
    """For `jax.jit`. A TPU's compiler unrolls each operation over all that fits in its scratch memory.

    SMS-AACF's and SCCA-Net's steps have some sixty convolutions, and with the usual 16 MiB they take far
    longer to compile than a short run takes. So does SMS-AACF's map. LIBTPU_INIT_ARGS comes first.
    """
    chosen = _SCRATCH in os.environ.get("LIBTPU_INIT_ARGS", "")
    wanted = jax.default_backend() == "tpu" and isinstance(network, SccaNet | SmsAacf)
    return {_SCRATCH: 6 << 10} if wanted and not chosen else None
