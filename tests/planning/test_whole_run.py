import jax
import pytest

from msrs_jax.config import load_config
from msrs_jax.plan import lines
from msrs_jax.planning import stand_in, whole_run
from msrs_jax.planning.programs import AbsentDevices, Programs
from msrs_jax.run.kinds import load_problem
from tests import own_networks


def test_samples_are_scaled_to_the_run_s_steps_and_pixels(tmp_path, monkeypatch):
    keys = {"train.feed": "resident", "train.batch_size": 4, "train.steps": 10, "train.validate_every": 5}
    keys |= {
        "model.patch": 3,
        "model.components": 2,
        "split.kind": "random",
        "split.train": 5,
        "split.val": 3,
    }
    config = load_config("sms_aacf", keys | {"train.swap_context": 0}, network=own_networks.Small)
    found = {name: {"step_ms": 1000} for name in ("train", "validation", "map", "head")} | {"feed": None}
    monkeypatch.setattr(whole_run, "_mean_seconds", lambda work, items: (work(items[0]), 1)[1])
    sizes = {"rows": 16, "cols": 200, "bands": 4, "classes": 3, "labels": 384}
    with stand_in.generated(config, sizes, tmp_path) as config:
        programs = Programs(load_problem(config), config, AbsentDevices(jax.devices()[:1]), tmp_path)
        whole = whole_run.whole_run(programs, found, 7)

    # Ten steps and four of the refit, two validations of three batches, and two maps of three tiles.
    assert whole["device_seconds"] == {"train": 14, "validation": 6, "map": 6, "head": 2}
    writing = whole["host_seconds"].pop("writing")
    assert whole["host_seconds"] == {"preparing": 7, "feeding": 1.4, "reading": 8} and writing > 0
    assert whole["host_share"] == pytest.approx((16.4 + writing) / (44.4 + writing), abs=1e-3)
    header = dict.fromkeys(("network", "precision", "device", "estimate", "generated_data"), "")
    assert f"estimated share is {whole['host_share']:.0%}" in "".join(lines(header | {"whole_run": whole}))
