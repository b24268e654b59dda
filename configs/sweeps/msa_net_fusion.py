"""The three ways to join MSA-Network's CA and PA, as in the paper's Figure 8.

msrs train --config msa_net_ucm --sweep msa_net_fusion
"""

from msrs_jax.sweeps import Sweep, Variant

PAPER = {
    "concat": {"tfds:uc_merced": {"oa": 98.96}, "tfds:aid": {"oa": 96.01}, "tfds:resisc45": {"oa": 92.52}},
    "add": {"tfds:uc_merced": {"oa": 98.37}, "tfds:aid": {"oa": 95.77}, "tfds:resisc45": {"oa": 92.01}},
    "nonlinear": {"tfds:uc_merced": {"oa": 97.25}, "tfds:aid": {"oa": 95.32}, "tfds:resisc45": {"oa": 91.79}},
}


def get_sweep() -> Sweep:
    variants = [Variant(name, {"model.fusion": name}, paper=paper) for name, paper in PAPER.items()]
    return Sweep(variants, source="Section III-F, with ResNet-101")
