import dataclasses

import pytest

from msrs_jax.config import Config, SmsAacfOptions, TrainConfig, load_config, override
from msrs_jax.config.loading import chosen_keys, config_from_json, config_to_json, shipped_configs
from msrs_jax.errors import UserError

ON = {"train.throughput": "true"}


def settings(config):
    train = config.train
    return train.precision, train.batch_size, pytest.approx(train.learning_rate), train.steps


@pytest.mark.parametrize(
    ("name", "keys", "wanted"),
    [
        ("sms_aacf_pu", {}, ("bfloat16", 128, 1e-3, None)),
        ("agcnet", {}, ("bfloat16", 128, 4e-3, 300)),
        ("agcnet_paper", {}, ("bfloat16", 128, 1e-2, 5000)),
        ("agcnet_paper", {"train.batch_size": 1024}, ("bfloat16", 1024, 8e-2, 625)),
        ("agcnet", {"train.steps": 900, "train.precision": "float32"}, ("float32", 128, 4e-3, 900)),
        ("agcnet_paper", {"train.batch_size": 64}, ("bfloat16", 64, 5e-3, 10_000)),
        ("feedback_fcn_paper", {}, ("bfloat16", 128, 4e-3 * 128 / 150, 23_438)),
        ("feedback_fcn_tiles", {}, ("bfloat16", 8, 5e-3, 1200)),
    ],
)
def test_the_rate_and_the_steps_follow_the_batch(name, keys, wanted):
    config = load_config(name, ON | keys)
    assert settings(config) == wanted
    assert settings(override(load_config(name, ON), keys)) == wanted
    assert override(config_from_json(config_to_json(config)), {}) == config


@pytest.mark.parametrize("name", shipped_configs())
def test_it_is_carried_out_once(name):
    config = load_config(name, ON)
    assert override(override(config, {}), ON) == config
    assert chosen_keys(config) == {"train.throughput"}  # so a folder keeps its values if ours change


def test_a_config_made_in_python_gets_the_settings():
    config = Config(model=SmsAacfOptions(), train=TrainConfig(steps=2000, warmup_steps=10, throughput=True))
    changed = {"precision": "bfloat16", "batch_size": 128, "learning_rate": 2e-3, "steps": 500}
    changed |= {"warmup_steps": 3, "checkpoint_every": 50}
    assert override(config, {}).train == dataclasses.replace(config.train, **changed)
    assert override(config, {"train.throughput": False}).train.batch_size == 32


def test_an_empty_batch_is_refused():
    with pytest.raises(UserError, match=r"train\.batch_size is 0"):
        load_config("agcnet", ON | {"train.batch_size": 0})
