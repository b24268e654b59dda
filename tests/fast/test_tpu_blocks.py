"""SCCA-Net's and the FCN's forms for a TPU, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from msrs_jax.config import FeedbackFcnOptions, SccaNetOptions
from msrs_jax.fast import fcn_blocks, forms, scca_blocks, scca_net
from msrs_jax.fast.blocks import block_kernel, from_blocks, to_blocks
from msrs_jax.fast.logits import call
from msrs_jax.models import Gca, Lsa, SccaNet
from msrs_jax.models.scca_net import ConvNorm
from tests.fast.test_accelerate import assert_same, inputs_of, plain_outputs
from tests.networks import disturb, noise, plain_of, task_of
from tests.tiny import LONG


@pytest.fixture(autouse=True)
def as_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")


def assert_same_gradients(fast, plain, module, *inputs):
    def results(function):
        def loss(module):
            outputs = function(module, *inputs)
            return sum(jnp.sin(x).sum() for x in jax.tree.leaves(outputs)), outputs

        def run(module):
            return nnx.grad(loss, has_aux=True)(module), nnx.state(module, nnx.BatchStat)

        return jax.tree.leaves(nnx.jit(run)(nnx.clone(module)))

    for ours, expected in zip(results(fast), results(plain), strict=True):
        assert_same(ours, expected, 1e-3)


@pytest.mark.parametrize(("size", "side"), [(1, 2), (3, 2), (5, 2), (5, 4)])
def test_a_kernel_on_blocks_equals_that_on_pixels(size, side):
    def conv(x, kernel):
        return jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC"))

    rng = np.random.default_rng(0)
    x, kernel = rng.standard_normal((2, 8, 12, 3), "f"), rng.standard_normal((size, size, 3, 2), "f")
    blocked = jax.jit(lambda: from_blocks(conv(to_blocks(x, side), block_kernel(kernel, side)), side))
    assert_same(blocked(), conv(x, kernel))


@pytest.mark.parametrize(
    "keys",
    [
        {"patch": 11, "modules": 1, "stem_relu": False},
        *[{"patch": 35}, {"patch": 9, "dilation": 1, "modules": 2, "mask": False}] * LONG,
    ],
)
def test_the_fcn_in_blocks(keys):
    task = task_of(FeedbackFcnOptions(width=4, **keys))
    network, inputs = plain_of(task), inputs_of(task)
    assert fcn_blocks.suits(network, inputs["image"])
    fast = lambda net, x: fcn_blocks.pixel_logits(net, x["image"], x["position"])  # noqa: E731
    assert_same_gradients(fast, plain_outputs, network, inputs)


@pytest.mark.parametrize("keys", [{"width": 33}, {"feedback": False}])
def test_other_fcns_are_left_to_the_general_form(keys):
    task = task_of(FeedbackFcnOptions(modules=1, **keys))
    assert not fcn_blocks.suits(plain_of(task), noise(task)[0])


def test_gca_by_sums():
    gca, x = Gca(rngs=nnx.Rngs(0)), np.random.default_rng(0).standard_normal((2, 4, 6, 5), "f")
    ours, expected = (
        jax.jit(jax.value_and_grad(lambda x, f=f: jnp.sin(f(gca, x)).sum()))(x)
        for f in (scca_net.response, Gca.response)
    )
    jax.tree.map(assert_same, ours, expected)


def test_a_thin_layer_in_blocks():
    x = np.random.default_rng(0).standard_normal((2, 6, 4, 6), "f")
    assert_same_gradients(scca_blocks.thin, call, disturb(ConvNorm(6, 12, 3, nnx.Rngs(0))), x)


def test_lsa_with_its_convolution_in_the_resizing():
    x = np.random.default_rng(0).standard_normal((2, 7, 10, 3), "f")
    assert_same_gradients(scca_net.attend, call, disturb(Lsa(rngs=nnx.Rngs(0))), x)


@pytest.mark.parametrize(("ratio", "attention"), [(4, "scca"), *[(2, "cbam")] * LONG])
def test_scca_net_in_blocks(ratio, attention):
    task = task_of(SccaNetOptions(patch=8, attention=attention), ratio=ratio)
    network, inputs = plain_of(task), noise(task)
    network.fusion = nnx.List(network.fusion[2:3])  # which is quicker to compile
    for block in network.blocks[0].pan, network.pan_stem:
        block.norm.scale[...] *= np.resize(np.float32([1, -1]), block.norm.scale.shape)
    for mode in [network.train, network.eval][: 1 + LONG]:
        mode()
        assert_same_gradients(scca_blocks.forward, type(network).forward, network, *inputs)


def test_the_shipped_networks_get_these_forms():
    task = task_of(SccaNetOptions(patch=8), ratio=4)
    network, features = task.build(), np.ones((2, 8, 8, 6), np.float32)
    network.train()
    assert forms.form_for(network, "forward", SccaNet.forward, *noise(task)) is scca_blocks.forward
    assert forms.form_for(network.blocks[0].pan_attention, "__call__", call, features) is scca_net.attend
    task = task_of(FeedbackFcnOptions(width=4, modules=1, patch=9))
    both = lambda net, x: (net(x), net.every_classifier(x)[0])  # noqa: E731
    assert forms.form_for(task.build(), forms.PIXELS, both, *noise(task)) is fcn_blocks.pixel_logits
