"""The layers' forms for GPUs and TPUs are plain JAX, so a CPU can run them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from msrs_jax import ops
from msrs_jax.fast import accelerated
from tests.fast.ops.reference import assert_close, assert_matches_xla, quick_jit
from tests.fast.stock_cases import block, compare, conv, halve, images, norm, training
from tests.tiny import LONG

long = pytest.mark.skipif(not LONG, reason="needs MSRS_LONG_TESTS")


@pytest.fixture(params=["gpu", "tpu"])
def platform(request, monkeypatch):
    monkeypatch.delenv("MSRS_CONV", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return request.param


def overlapping(x):
    return nnx.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))


def program(module, x):
    step, *state = training(module)
    return jax.jit(step).lower(*state, x).as_text()


BLOCKS = [
    pytest.param(block, (4, 8, 6, 3), id="tiles"),
    pytest.param(lambda: nnx.Sequential(conv(), norm(), nnx.relu, overlapping), (4, 7, 6, 3), id="overlaps"),
    pytest.param(block, (4, 7, 6, 3), id="a row left over", marks=long),
    pytest.param(lambda: block(use_running_average=True), (4, 8, 6, 3), id="stored", marks=long),
    pytest.param(lambda: block(use_scale=False, use_bias=False), (4, 8, 6, 3), id="bare", marks=long),
    pytest.param(lambda: nnx.Sequential(norm(3), jnp.sin), (9, 3), id="vectors", marks=long),
    pytest.param(
        lambda: nnx.Sequential(norm(3), lambda x: nnx.max_pool(x, (1, 2, 3), (1, 2, 3))),
        (2, 2, 4, 6, 3),
        id="three axes",
        marks=long,
    ),
]


@pytest.mark.parametrize("build, shape", BLOCKS)
def test_a_block_gives_the_plain_results_from_another_program(platform, build, shape):
    net, x = build(), images(shape)  # its scales have both signs
    compare(net, x)
    assert program(accelerated(net), x) != program(net, x)


@pytest.mark.parametrize(
    "window, stride, padding",
    [(2, 2, 0), (3, 2, 1), *(pytest.param(*x, marks=long) for x in [(4, 1, "SAME"), (1, 2, 0), (3, 3, 0)])],
)
def test_a_pool_s_ties_go_to_the_first(platform, window, stride, padding):
    def pool(x):
        return ops.max_pool(x, window, stride, padding)

    x = images().round()
    assert_matches_xla(np.random.default_rng(0), pool, x)
    scatters = "select_and_scatter" in str(jax.make_jaxpr(jax.grad(lambda x: pool(x).sum()))(x))
    assert scatters == (platform == "tpu" and window != stride)


def test_the_variance_survives_a_large_mean(platform):
    x = images() + np.float32(1e4)
    net = nnx.Sequential(conv(3, 3, (1, 1), precision="highest"), norm(3, use_fast_variance=False))
    plain, fast = (quick_jit(step)(*state, x)[1] for step, *state in map(training, (net, accelerated(net))))
    assert_close(fast, plain, 1e-3)
    var = quick_jit(lambda x: ops.batch_norm(x, np.ones(3), np.zeros(3), epsilon=1e-5)[2])(x)
    np.testing.assert_allclose(var, x.astype(float).var((0, 1, 2)), rtol=1e-4)


def test_the_norm_spans_the_devices(platform):
    x = images((4, 2, 4, 4, 3)) + np.arange(4, dtype=np.float32).reshape(4, 1, 1, 1, 1)
    compare(
        block(axis_name="devices"),
        x,
        across=lambda step: jax.vmap(step, (None, None, 0), axis_name="devices"),
    )


@long
def test_forward_mode_and_second_derivatives_work(platform):
    def curvature(net, x):
        return jax.jvp(jax.grad(lambda x: jnp.sin(nnx.clone(net)(x)).sum()), (x,), (jnp.cos(x),))

    net, x = nnx.Sequential(conv(), norm(), halve), images((4, 8, 6, 3))
    assert_close(quick_jit(curvature)(accelerated(net), x), quick_jit(curvature)(net, x), 1e-4)
