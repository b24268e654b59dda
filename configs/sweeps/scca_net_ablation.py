"""SCCA-Net with one attention module on both branches, as in the paper's Table 3.

Add --sweep scca_net_ablation to the command of scca_net_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    names = ("SCCA", "LSA", "GCA", "SE", "CBAM")
    return Sweep([Variant(name, {"model.attention": name.lower()}) for name in names])
