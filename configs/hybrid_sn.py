"""HybridSN on your own cube: the network alone, as a yardstick, with smaller patches than its paper's 25.

msrs train --config hybrid_sn --config.data.image=cube.tif --config.data.labels=labels.tif
"""

from msrs_jax.config import Config, SplitConfig, TrainConfig
from msrs_jax.models.hybrid_sn import HybridSnOptions


def get_config() -> Config:
    return Config(
        model=HybridSnOptions(patch=13),
        split=SplitConfig(kind="auto", train=2000, val=200),
        train=TrainConfig(
            steps=1000,
            batch_size=32,
            learning_rate=1e-3,
            schedule="cosine",
            warmup_steps=30,
            augment=True,
            validate_every=250,
            checkpoint_every=250,
        ),
    )
