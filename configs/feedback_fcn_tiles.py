"""The feedback FCN on many densely labelled tiles, with a loss at every labelled pixel.

msrs train --config feedback_fcn_tiles --config.data.scenes=scenes.csv
msrs train --config feedback_fcn_tiles --config.data.image=IMAGES --config.data.labels=MASKS

It downloads an ImageNet ResNet-18 for its stem. --config.model.weights=none trains from scratch.
"""

from msrs_jax.config import Config, FeedbackFcnOptions, SplitConfig, TrainConfig


def get_config() -> Config:
    return Config(
        model=FeedbackFcnOptions(
            patch=96, width=32, modules=1, dense_loss=True, weights="hf:timm/resnet18.a1_in1k"
        ),
        split=SplitConfig(kind="auto", train=0.75, val=0),
        train=TrainConfig(
            steps=1200,
            batch_size=8,
            optimizer="adamw",
            learning_rate=5e-3,
            weight_decay=0.05,
            schedule="cosine",
            warmup_steps=30,
            clip_norm=1.0,
            augment=True,
            validate_every=400,
        ),
    )
