"""Settings of XLA that a network's training step and its map need."""

import os

import jax
from flax import nnx

from msrs_jax.models import SmsAacf

_SCRATCH = "xla_tpu_scoped_vmem_limit_kib"


def step_options(network: nnx.Module) -> dict[str, int] | None:
    """For `jax.jit`. A TPU's compiler unrolls each operation over all that fits in its scratch memory.

    SMS-AACF's step has over sixty convolutions, and with the usual 16 MiB they take far longer to compile
    than the paper's run takes. So does its map. A limit in LIBTPU_INIT_ARGS comes first.
    """
    chosen = _SCRATCH in os.environ.get("LIBTPU_INIT_ARGS", "")
    wanted = jax.default_backend() == "tpu" and isinstance(network, SmsAacf)
    return {_SCRATCH: 6 << 10} if wanted and not chosen else None
