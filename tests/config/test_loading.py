import dataclasses
import json
import subprocess
import sys

import pytest

from msrs_jax import cli
from msrs_jax.config import load_config
from msrs_jax.config.loading import config_from_json, config_to_json, flatten, shipped_configs
from msrs_jax.errors import UserError
from tests.tiny import ROOT

OWN_FILES = {"sms_aacf", "scca_net", "agcnet", "feedback_fcn", "msa_net"}


def test_the_promised_configs_ship():
    papers = {f"sms_aacf_{s}" for s in ("ip", "pu", "pc", "sa", "hu")} | {
        f"msa_net_{s}" for s in ("ucm", "aid", "nwpu")
    }
    papers |= {f"{network}_paper" for network in ("scca_net", "agcnet", "feedback_fcn")}
    assert set(shipped_configs()) >= OWN_FILES | papers


@pytest.mark.parametrize("name", shipped_configs())
def test_a_shipped_config_is_valid_frozen_and_survives_storage(name):
    config = load_config(name, {"data.image": "scene.tif"})
    config.check()
    assert config.runs == 1
    assert config_from_json(json.loads(json.dumps(config_to_json(config)))) == config
    assert (config.split.max_iou is not None) == (name == "scca_net_paper")
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.train.epochs = 1


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("train.steps", "1e3", 1000),
        ("train.steps", "none", None),
        ("train.augment", "False", False),
        ("split.train", "100", 100),
        ("train.optimizer", "SGD", "sgd"),
        ("data.ignore", "-9999", "-9999"),
        ("data.image", "a=b, é.tif", "a=b, é.tif"),
    ],
)
def test_text_takes_the_type_of_its_key(key, text, value):
    assert flatten(load_config("sms_aacf", {key: text}))[key] == value


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.train.epoch=3", "Did you mean train.epochs?"),
        ("--config.batch_size=3", "Did you mean train.batch_size?"),
        ("--config.train.epochs=2.5", "train.epochs is '2.5', but must be a whole number"),
        ("--config.train.learning_rate=nan", "must be a number"),
        ("--config.train.batch_size=0", "train.batch_size is 0, but must be positive"),
        ("--config.split.train=1.5", "split.train is 1.5"),
        ("--config.split.kind=grid", "one of random, blocks"),
        ("--config.seed", "has no value"),
        ("--config.data.name=none", "No data is set"),
        ("--num-processes=2", "Give all of --coordinator"),
        ("--config=sms_acf_ip", "Did you mean sms_aacf_ip?"),
    ],
)
def test_a_mistake_gets_one_message(flag, message, capsys):
    assert cli.exit_status("train", ["--config", "sms_aacf_ip", flag]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("source", "message"),
    [("x = 1", "no get_config"), ("def get_config(): return {}", "must return"), ("def (", "SyntaxError")],
)
def test_a_broken_config_file_is_named(tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(UserError, match=f"(?=.*mine.py).*{message}"):
        load_config(tmp_path / "mine.py")


def test_help_mistakes_and_missing_downloads_answer_without_jax(data_dir):
    script = f"""
import contextlib, sys
from msrs_jax import cli
for name in {list(cli.COMMANDS)}:
    with contextlib.suppress(SystemExit):
        cli.main([name, "--help"])
assert cli.exit_status("train", ["--config", "sms_aacf_ip", "--config.sed=1"]) == 2
assert cli.exit_status("train", ["--config", "configs/sms_aacf_pu.py"]) == 2
assert "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: msrs") == len(cli.COMMANDS)
    assert str(data_dir) in done.stderr and "PaviaU.mat" in done.stderr and "PaviaU_gt.mat" in done.stderr
