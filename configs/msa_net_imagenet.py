"""MSA-Network on your own chips, from an ImageNet ResNet-18 that it downloads.

msrs train --config msa_net_imagenet --config.data.image=FOLDER_OF_CLASS_FOLDERS

It is sized for about 2,000 chips on two cores: lower train.epochs for many more.
"""

from msrs_jax.config import Config, MsaNetOptions, SplitConfig, TrainConfig


def get_config() -> Config:
    return Config(
        model=MsaNetOptions(
            weights="hf:timm/resnet18.a1_in1k",
            frozen_stages=2,
            image_size=192,
            dropout=0.1,
            min_crop=0.6,
            jitter=0.1,
            test_time_augmentation=True,
        ),
        # The rate falls to 0, so the last weights are kept, and no chips need be spent on choosing.
        split=SplitConfig(train=0.8, val=0),
        train=TrainConfig(
            epochs=13,
            batch_size=32,
            optimizer="adamw",
            learning_rate=1e-3,
            weight_decay=0.05,
            clip_norm=5.0,
            schedule="cosine",
            warmup_steps=30,
            label_smoothing=0.1,
            augment=True,
        ),
    )
