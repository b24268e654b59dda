"""AGCNet without its shared layers, its selective fusion or a sensor: the paper's Figure 8 and Tables 2 to 5.

Add --sweep agcnet_ablation to the command of agcnet_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    names = ("AGCNet", "SSNet", "SCNet", "SFNet", "CNN-MS", "CNN-PAN")
    return Sweep([Variant(name, {"model.variant": name.lower().replace("-", "_")}) for name in names])
