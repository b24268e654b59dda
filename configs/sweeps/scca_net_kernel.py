"""The size of GCA's 1-D convolution, as in Figure 7 of SCCA-Net's paper.

Add --sweep scca_net_kernel to the command of scca_net_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    return Sweep([Variant(size, {"model.gca_kernel": size}) for size in (1, 3, 5, 7, 9)])
