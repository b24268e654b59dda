"""50 to 900 training pixels a class, as in Figure 9 of AGCNet's paper.

Add --sweep agcnet_training_size to the command of agcnet_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    return Sweep([Variant(count, {"split.train": count}) for count in (50, 100, 300, 500, 700, 900)])
