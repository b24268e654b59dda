"""All that needs no compiler for an accelerator."""

import contextlib
import functools
import importlib.metadata
import io
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from msrs_jax import cli
from msrs_jax.config import load_config, override
from msrs_jax.config.loading import config_from_json, shipped_configs
from msrs_jax.errors import UserError
from msrs_jax.io.downloads.datasets import DATA_SETS
from msrs_jax.plan import PROGRAMS, plan
from msrs_jax.planning import isolation, stand_in
from msrs_jax.planning.hardware import Target
from msrs_jax.planning.programs import AbsentDevices, Programs
from msrs_jax.run.kinds import load_problem
from tests import own_networks

ANSWER = {"estimate": "", "device": "", "memory_bytes": 1, "fits": False, "inputs": []}
ANSWER |= {"network": "", "precision": "", "generated_data": None, "head": None}
ANSWER |= {"train": {"fits": False, "refusal": "No room.", "unit": "samples", "units": 8}}


@pytest.fixture
def child(monkeypatch):
    """Stands in for the compiler's process, on a system that allows a namespace only inside a user's."""
    seen = SimpleNamespace(answer=dict(ANSWER), stdin=io.StringIO(), stderr=[], wait=lambda: 0, command=None)

    def start(command, env, **_):
        seen.command, seen.env = command, env
        if seen.answer:
            Path(command[-1]).write_text(json.dumps(seen.answer))
        return contextlib.nullcontext(seen)

    def probe(command, **_):
        return SimpleNamespace(returncode=int("--user" not in command))

    monkeypatch.setattr(
        isolation, "subprocess", SimpleNamespace(Popen=start, run=probe, PIPE=subprocess.PIPE)
    )
    monkeypatch.setattr(isolation, "shutil", SimpleNamespace(which=lambda name: name))
    monkeypatch.setattr(isolation, "require_compiler", lambda platform: None)
    return seen


def command(*arguments):
    return cli.exit_status("plan", ["--config", "agcnet", "--device", "tpu-v5e-8", *map(str, arguments)])


@pytest.mark.parametrize(
    ("name", "chips", "layout"),
    [
        ("tpu-v5e-8", 8, "v5e:2x4"),
        ("v6e", 1, "v6e:2x2"),
        ("tpu-v5e-48", 48, "v5e:8x8"),
        ("tpu-v4-32", 32, "v4:2x4x4"),
        ("H100-8", 8, "1x1x8"),
        ("gpu-l4", 1, "1x1x1"),
    ],
)
def test_device_names(name, chips, layout):
    target = Target.named(name)
    assert target.chips == chips and layout in target.topology().values()
    assert Target.named(str(target)) == target


@pytest.mark.parametrize("name", ["tpu-v3-8", "tpu-h100", "h100-0", "tpu-v5e-512", "h100-x", ""])
def test_other_devices_are_refused(name):
    with pytest.raises(UserError, match="--device is"):
        Target.named(name)


@pytest.mark.parametrize(("device", "package"), [("v5e", "'jax[tpu]=="), ("a100", "jax-cuda12-plugin==")])
def test_a_missing_compiler_is_named(device, package, monkeypatch, capsys):
    monkeypatch.setattr(
        importlib.metadata, "distributions", lambda: [SimpleNamespace(name="jax_cuda12_pjrt")]
    )
    assert command("--device", device) == 2
    assert f"pip install {package}{jax.__version__}" in capsys.readouterr().err


def test_the_child_is_kept_from_the_network_whatever_the_user_has_set(child, monkeypatch):
    wanted = {"TPU_SKIP_MDS_QUERY": "1", "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0", "MSRS_OFFLINE": "1"}
    wanted |= {"TPU_WORKER_HOSTNAMES": "localhost", "TPU_WORKER_ID": "0", "JAX_PLATFORMS": "cpu"}
    wanted |= {"TPU_ACCELERATOR_TYPE": "v5litepod-4", "TPU_LOG_DIR": "disabled", "CUDA_VISIBLE_DEVICES": ""}
    for name in wanted:
        monkeypatch.setenv(name, "theirs")
    assert command() == 0
    assert child.command[:5] == ["unshare", "--user", "--map-root-user", "--net", sys.executable]
    assert wanted.items() <= child.env.items()

    monkeypatch.setattr(isolation.shutil, "which", lambda name: None)
    assert command() == 0
    assert child.command[0] == sys.executable and wanted.items() <= child.env.items()


def test_the_command_runs_none_of_a_user_s_code_outside_the_child(child, tmp_path):
    (own := tmp_path / "own.py").write_text("raise SystemExit")
    assert command("--config", own, "--network", f"{own}:Net", "--programs", "map", "--bands", 8) == 0
    request = json.loads(child.stdin.getvalue())
    assert request["overrides"] == {"model.module": f"{own}:Net"}
    assert (request["config"], request["programs"], request["sizes"]) == (str(own), ["map"], {"bands": 8})


def test_the_child_s_failures_are_reported(child, capsys):
    child.answer = {"error": "No such key."}
    assert command() == 2 and "error: No such key." in capsys.readouterr().err
    child.answer, child.wait = None, lambda: -9
    with pytest.raises(RuntimeError, match="status -9"):
        command()


def test_the_json_replaces_only_a_plan(child, tmp_path, capsys):
    (out := tmp_path / "plan.json").write_text('{"mine": 1}')
    assert command("--json", out) == 2 and child.command is None
    assert command("--json", out, "--overwrite") == 0 and command("--json", out) == 0
    assert "DOES NOT FIT" in capsys.readouterr().out
    out.write_text(edited := out.read_text().replace("No room.", "My note."))
    assert command("--json", out) == 2
    assert command("--json", out, "--overwrite", "--config", out) == 2
    child.answer["inputs"] = [str(out)]
    assert command("--json", out, "--overwrite") == 2 and out.read_text() == edited


@pytest.mark.parametrize("network", [own_networks.Small, f"{own_networks.__file__}:Small"])
def test_a_config_from_python_reaches_the_child_whole(child, network):
    keys = {"model.options.width": 5, "train.loss": own_networks.focal, "data.image": np.ones((9, 9, 3))}
    config = load_config("sms_aacf", keys, network=network)
    plan(config, "h100")
    request = json.loads(child.stdin.getvalue())
    rebuilt = override(config_from_json(request["config"]), request["overrides"])
    assert (rebuilt.model, rebuilt.train) == (config.model, config.train)
    assert rebuilt.model.module.target.__name__ == "Small" and rebuilt.train.loss.target is own_networks.focal
    assert rebuilt.data.image.endswith(".tif")


@pytest.mark.parametrize("loss", [lambda logits, labels: 0, functools.partial(own_networks.focal)])
def test_code_that_cannot_be_imported_is_refused(child, loss):
    with pytest.raises(UserError, match="train.loss cannot be imported"):
        plan(load_config("agcnet", {"train.loss": loss}), "h100")


def test_every_shipped_config_has_sizes():
    for config in map(load_config, shipped_configs()):
        sizes = stand_in.sizes_for(config, {})
        if config.data.name in DATA_SETS:
            assert sizes["classes"] == len(DATA_SETS[config.data.name].classes.split(", "))


@pytest.mark.parametrize(
    ("keys", "sizes", "message"),
    [
        ({"data.image": "a.tif"}, {"bands": 3}, "the config has files"),
        ({"data.name": "elsewhere"}, {}, "Give --bands and --classes"),
        ({}, {"ratio": 2}, "--ratio is no size"),
        ({}, {"classes": 1}, "2 or more"),
        ({}, {"rows": 10**6}, "Lower --rows"),
    ],
)
def test_sizes_that_cannot_serve_are_refused(keys, sizes, message):
    with pytest.raises(UserError, match=message):
        stand_in.sizes_for(load_config("sms_aacf", keys), sizes)


def test_every_program_is_traced_from_shapes(tmp_path):
    keys = {"train.feed": "resident", "train.batch_size": 4, "train.steps": 6, "train.swap_context": 0}
    keys |= {"model.patch": 3, "model.components": 2, "features.smoothing": 0, "split.kind": "random"}
    config = load_config("sms_aacf", keys | {"split.train": 5, "split.val": 3}, network=own_networks.Small)
    sizes = {"rows": 16, "cols": 24, "bands": 4, "classes": 3, "labels": 384}
    with stand_in.generated(config, sizes, tmp_path) as config:
        programs = Programs(load_problem(config), config, AbsentDevices(jax.devices()[:1]), tmp_path)
        found = {name: getattr(programs, name)() for name in PROGRAMS}
    work = {"train": (4, 6), "feed": (4, 6), "validation": (4, 3), "map": (384, 1), "smoothing": (384, 1)}
    assert {name: (found[name].units, found[name].steps) for name in work} == work and all(found.values())
    convolution, dense = 2 * 3 * 3 * 8 * 3 * 3 * 2, 2 * 8 * 3
    assert found["map"].plain_flops == 384 * (convolution + dense)
    assert found["train"].plain_flops == 4 * (2 * convolution + 3 * dense)
