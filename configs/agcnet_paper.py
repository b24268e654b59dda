"""AGCNet at its paper's protocol. The paper's scenes are not public, so give a pair of your own.

msrs train --config agcnet_paper --config.data.image=MS --config.data.pan=PAN --config.data.labels=LABELS
"""

from msrs_jax.config import AgcNetOptions, Config, SplitConfig, TrainConfig


def get_config() -> Config:
    return Config(
        model=AgcNetOptions(),
        split=SplitConfig(train=100, val=0),
        # Eq. 15 adds 1e-5 times the squared weights to the loss, and their gradient has a factor of 2.
        train=TrainConfig(
            steps=10_000, batch_size=64, optimizer="sgd", learning_rate=5e-3, weight_decay=2e-5
        ),
    )
