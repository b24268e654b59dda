"""MSA-Network on four ResNets with ImageNet weights, as in the paper's Figure 7.

msrs train --config msa_net_ucm --sweep msa_net_depth
"""

from msrs_jax.sweeps import Sweep, Variant

PAPER = {
    18: {"tfds:uc_merced": {"oa": 97.73}, "tfds:aid": {"oa": 94.86}, "tfds:resisc45": {"oa": 90.31}},
    34: {"tfds:uc_merced": {"oa": 97.82}, "tfds:aid": {"oa": 95.32}, "tfds:resisc45": {"oa": 90.78}},
    50: {"tfds:uc_merced": {"oa": 98.59}, "tfds:aid": {"oa": 95.89}, "tfds:resisc45": {"oa": 91.67}},
    101: {"tfds:uc_merced": {"oa": 98.96}, "tfds:aid": {"oa": 96.01}, "tfds:resisc45": {"oa": 92.52}},
}


def get_sweep() -> Sweep:
    # A Hub repository holds one depth, whereas "imagenet" follows model.depth.
    variants = [
        Variant(depth, {"model.depth": depth, "model.weights": "imagenet"}, paper=paper)
        for depth, paper in PAPER.items()
    ]
    return Sweep(variants, source="Section III-D")
