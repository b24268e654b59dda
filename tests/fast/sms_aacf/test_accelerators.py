"""The forms for GPUs and TPUs are plain JAX, so a CPU can run them."""

import jax
import numpy as np
import pytest
from flax import nnx

from msrs_jax.fast import accelerated, forms
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.fast.sms_aacf import banded
from msrs_jax.models.sms_aacf import Msfl
from tests.fast.test_accelerate import assert_same, inputs_of, plain_outputs, trained
from tests.networks import SMS_AACF_ABLATIONS, by_path, disturb, jitted, plain_of, task_of, tiny_sms_aacf
from tests.tiny import LONG

long = pytest.mark.skipif(not LONG, reason="needs MSRS_LONG_TESTS")


def assert_same_gradients(ours, wanted):
    ours, wanted = by_path(ours), by_path(wanted)
    largest = max(map(np.linalg.norm, wanted.values()))
    for path, want in wanted.items():
        assert np.linalg.norm(ours[path] - want) <= 5e-3 * np.linalg.norm(want) + 1e-5 * largest, path


@pytest.mark.parametrize(("platform", "most_banded"), [("gpu", 0), ("tpu", 0), ("tpu", 1024)])
def test_msfl_equals_the_plain_module(monkeypatch, platform, most_banded):
    plain = disturb(Msfl(rngs=NumpyRngs(0)))
    image = np.random.default_rng(0).standard_normal((2, 8, 10, 9), np.float32)

    def run(module, image):
        return module(image), nnx.grad(lambda module: jax.numpy.sin(module(image)).sum())(module)

    expected, wanted = jitted(run, plain, image)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(banded, "_MOST_BANDED", most_banded)
    fast = accelerated(plain)
    assert forms.form_for(fast, "__call__", Msfl.__call__, image) is banded.msfl
    values, gradients = jitted(run, fast, image)
    assert_same(values, expected)
    assert_same_gradients(gradients, wanted)


OTHERS = [{}, {"hfse_width": 3, "grid": 2, "scales": "small"}, *SMS_AACF_ABLATIONS]


@pytest.mark.parametrize(
    "changes",
    [{"scales": "small", "small_patch": 9, "components": 8}, *(pytest.param(x, marks=long) for x in OTHERS)],
    ids=str,
)
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_a_training_step_and_the_attention_maps_equal_the_plain_module_s(monkeypatch, changes, platform):
    task = task_of(tiny_sms_aacf(dropout=0, **changes))

    def run(network, inputs):
        return network.with_attention(inputs["image"]), trained(plain_outputs, network, inputs)

    inferred, (logits, gradients, statistics) = jitted(run, plain_of(task), inputs_of(task))
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    ours, step = jitted(run, accelerated(plain_of(task)), inputs_of(task))
    jax.tree.map(assert_same, (ours, step[0], by_path(step[2])), (inferred, logits, by_path(statistics)))
    assert_same_gradients(step[1], gradients)
