"""MSA-Network with each choice of its MS, CA and PA modules, as in the paper's Table II.

msrs train --config msa_net_ucm --sweep msa_net_ablation
"""

from msrs_jax.sweeps import Sweep, Variant

KEYS = {"MS": "model.multiscale", "CA": "model.channel_attention", "PA": "model.position_attention"}
DATA = ("tfds:uc_merced", "tfds:aid", "tfds:resisc45")
OA = {
    "MS + CA + PA": (98.96, 96.01, 92.52),
    "CA + PA": (98.35, 95.75, 92.03),
    "MS + PA": (97.83, 94.73, 91.74),
    "MS + CA": (98.16, 95.31, 91.25),
    "MS": (97.09, 93.13, 90.01),
    "CA": (97.21, 94.33, 90.32),
    "PA": (97.13, 93.87, 90.89),
    "backbone": (96.88, 93.02, 89.83),
}


def get_sweep() -> Sweep:
    return Sweep(
        [
            Variant(
                name,
                {key: module in name for module, key in KEYS.items()},
                paper={data: {"oa": oa} for data, oa in zip(DATA, scores, strict=True)},
            )
            for name, scores in OA.items()
        ],
        source="Table II, with ResNet-101",
    )
