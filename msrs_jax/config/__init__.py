"""Typed, frozen run configurations. Nothing here imports JAX, so mistakes are answered at once."""

from msrs_jax.config.loading import load_config, override
from msrs_jax.config.networks import (
    AgcNetOptions,
    FeedbackFcnOptions,
    MsaNetOptions,
    SccaNetOptions,
    SmsAacfOptions,
)
from msrs_jax.config.schema import Config, DataConfig, FeaturesConfig, RefineConfig, SplitConfig, TrainConfig

__all__ = [
    "AgcNetOptions",
    "Config",
    "DataConfig",
    "FeaturesConfig",
    "FeedbackFcnOptions",
    "MsaNetOptions",
    "RefineConfig",
    "SccaNetOptions",
    "SmsAacfOptions",
    "SplitConfig",
    "TrainConfig",
    "load_config",
    "override",
]
