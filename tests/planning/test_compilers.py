"""With the real compilers, from the folders that two variables name (docs/planning.md)."""

import json
import os
from pathlib import Path

import pytest

from msrs_jax.config import load_config
from msrs_jax.config.loading import shipped_configs
from msrs_jax.plan import plan
from msrs_jax.planning.isolation import without_network
from tests import own_networks, tiny

STORED = Path(__file__).with_name("figures.json")
SMALL = tiny.MODELS | {
    "hybrid_sn": {"model.components": 13, "model.patch": 9},
    "ssrn": {"model.components": 9, "model.patch": 5},
    "ssftt": {"model.components": 5, "model.patch": 7},
    "unet": {"model.options.width": 4, "model.patch": 16, "model.margin": 2},
}
PAPERS = ["sms_aacf_pu", "agcnet_paper", "scca_net_paper", "feedback_fcn_paper", "msa_net_ucm"]
long = pytest.mark.skipif(not tiny.LONG, reason="takes minutes: set MSRS_LONG_TESTS")
CASES = [*((network, "h100") for network in SMALL), ("feedback_fcn", "v5e")]
WHOLE = [
    *((name, "h100", {}) for name in shipped_configs()),
    *((name, "v5e", {}) for name in PAPERS),
    *((name, "h100-8", {}) for name in PAPERS),
    ("agcnet_paper", "tpu-v5e-64", {"train.throughput": True, "train.batch_size": 64 * 128}),
]
SIZES = {"rows": 32, "cols": 32, "bands": 16, "classes": 3, "labels": 300}
KEYS = tiny.TRAIN | {"split.kind": "random"}


@pytest.fixture
def compiler(device, monkeypatch):
    variable = "MSRS_TEST_GPU_COMPILER" if device.startswith("h100") else "MSRS_TEST_TPU_COMPILER"
    if not (folder := os.environ.get(variable)):
        pytest.skip(f"needs a compiler for the {device}: set {variable}")
    if not without_network():
        pytest.skip("loads a compiler only in a network namespace of its own, which unshare is refused here")
    monkeypatch.syspath_prepend(Path(folder).resolve())


@pytest.mark.parametrize(("network", "device"), CASES)
def test_launches_and_bytes_do_not_grow(network, device, compiler):
    config = load_config(network, SMALL[network] | KEYS)
    sizes = SIZES if config.model.task == "cube" else SIZES | {"bands": 4}
    found = plan(config, device, programs=["train", "map"], sizes=sizes)
    now = {
        f"{name} {key}": found[name][key] for name in ("train", "map") for key in ("launches", "gigabytes")
    }
    stored, case = json.loads(STORED.read_text()), f"{network} on {device}"
    if os.environ.get("MSRS_STORE_FIGURES"):
        STORED.write_text(json.dumps(stored | {case: now}, indent=2) + "\n")
        pytest.skip("stored")
    assert found["fits"] and found["train"]["unknown_loops"] == found["map"]["unknown_loops"] == 0
    # A figure that has halved is to be stored again, or else was miscounted.
    assert {key: x for key, x in now.items() if not 0.5 <= x / stored[case][key] <= 1.02} == {}


@long
@pytest.mark.parametrize(("name", "device", "keys"), WHOLE)
def test_a_shipped_config_compiles_and_fits(name, device, keys, compiler):
    keys = keys | ({"model.weights": None} if name == "feedback_fcn_tiles" else {})  # tests download nothing
    found = plan(load_config(name, keys), device, programs=["train", "map"])
    assert found["fits"] and found["train"]["unknown_loops"] == 0
    if name in PAPERS and device in ("h100", "v5e") and (name, device) != ("msa_net_ucm", "v5e"):  # no figure
        stored = json.loads(
            (tiny.ROOT / f"benchmarks/results/plan_{found['network']}_{device}.json").read_text()
        )
        assert all(found["train"][key] <= 1.02 * stored["train"][key] for key in ("launches", "gigabytes"))
    assert ("all-reduce" in found["train"]["exchanges"]) == (not found["device"].endswith("-1"))


@pytest.mark.parametrize("device", ["h100-4", pytest.param("tpu-v5e-8", marks=long)])
def test_several_chips_exchange_the_gradients_of_a_network_of_one_s_own(device, compiler):
    config = load_config(
        "sms_aacf", KEYS | {"model.patch": 3, "model.components": 2}, network=own_networks.Small
    )
    found = plan(config, device, programs=["train"], sizes=SIZES)
    weights = 3 * 3 * 2 * 8 + 8 + 8 * 3 + 3
    assert found["train"]["exchanges"]["all-reduce"]["gigabytes"] >= 4 * weights / 1e9
    assert found["generated_data"] == SIZES and found["train"]["steps_per_call"] == 10
