"""SMS-AACF on Indian Pines, with small patches and a short schedule. It needs no download.

python -m msrs_jax.train --config sms_aacf_ip
"""

from msrs_jax.config import (
    Config,
    DataConfig,
    FeaturesConfig,
    RefineConfig,
    SmsAacfOptions,
    SplitConfig,
    TrainConfig,
)


def get_config() -> Config:
    return Config(
        model=SmsAacfOptions(components=32, large_patch=11, small_patch=7, subpixel="none", dropout=0.2),
        data=DataConfig(name="indian_pines"),
        split=SplitConfig(train=0.1, val=0.02),
        features=FeaturesConfig(transform="mnf", smoothing=16),
        train=TrainConfig(
            epochs=12,
            batch_size=32,
            learning_rate=2e-3,
            schedule="cosine",
            warmup_steps=30,
            clip_norm=5.0,
            label_smoothing=0.1,
            augment=True,
            swap_context=None,
            balance=0.5,
            validate_every=600,
            checkpoint_every=200,
        ),
        refine=RefineConfig(head=True, smoothing=True),
    )
