"""SMS-AACF on Indian Pines for accuracy: more components, a larger patch and a longer schedule.

python -m msrs_jax.train --config sms_aacf_ip_long
"""

from msrs_jax.config import Config, DataConfig, SmsAacfOptions, SplitConfig, TrainConfig


def get_config() -> Config:
    return Config(
        # A subpixel twin of the large patch would more than triple the cost.
        model=SmsAacfOptions(components=42, large_patch=15, small_patch=7, subpixel="small"),
        data=DataConfig(name="indian_pines"),
        split=SplitConfig(train=0.1, val=0.1),
        train=TrainConfig(
            epochs=24,
            batch_size=16,
            learning_rate=1e-3,
            schedule="cosine",
            warmup_steps=32,
            label_smoothing=0.05,
            augment=True,
            validate_every=310,
            checkpoint_every=310,
        ),
    )
