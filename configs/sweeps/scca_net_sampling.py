"""ANTSS, ANTSS without its rotation (the paper's ANTSS*) and centred patches, as in SCCA-Net's Table 2.

Add --sweep scca_net_sampling to the command of scca_net_paper or agcnet_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    return Sweep([Variant(mode, {"model.sampling": mode}) for mode in ("antss", "shift", "centre")])
