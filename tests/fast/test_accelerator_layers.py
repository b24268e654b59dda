"""The layers' forms for GPUs and TPUs are plain JAX, so a CPU can run them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from msrs_jax import ops
from msrs_jax.fast import accelerated
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.models import AgcNet
from msrs_jax.models.layers import BatchNorm
from msrs_jax.models.resnet import ResNet
from tests.fast.ops.reference import assert_close, assert_matches_xla, quick_jit
from tests.fast.stock_cases import Net, block, compare, conv, drawn, halve, images, norm, training
from tests.tiny import LONG

long = pytest.mark.skipif(not LONG, reason="needs MSRS_LONG_TESTS")


@pytest.fixture(params=["gpu", "tpu"])
def platform(request, monkeypatch):
    monkeypatch.delenv("MSRS_CONV", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return request.param


def overlapping(x):
    return nnx.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))


def block_of(layer, pool=None, **options):
    return nnx.Sequential(layer, norm(layer.out_features, **options), nnx.relu, pool or (lambda x: x))


def residual(self, x):
    return nnx.relu(self.norm(self.conv(x + 1)) + x[..., :1])


def program(module, x):
    step, *state = training(module)
    return jax.jit(step).lower(*state, x).as_text()


BLOCKS = [
    pytest.param(block, (4, 8, 6, 3), id="tiles"),
    pytest.param(lambda: block_of(conv(), overlapping), (4, 7, 6, 3), id="overlaps"),
    pytest.param(lambda: block_of(conv(3, 8), halve), (4, 8, 6, 3), id="thin stem"),
    pytest.param(lambda: block_of(conv(5, 8), halve), (4, 8, 6, 5), id="thin"),
    pytest.param(lambda: Net(residual, conv=conv(2, 8, (1, 1)), norm=norm(8)), (4, 3, 3, 2), id="widening"),
    pytest.param(
        lambda: block_of(conv(3, 8, (2, 5), padding="VALID"), halve),
        (4, 7, 8, 3),
        id="thin, unpadded",
        marks=long,
    ),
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


def test_each_platform_gets_its_own_convolutions(platform):
    def kernels(*layers):
        text = program(accelerated(nnx.Sequential(*layers)), images((4, 8, 6, 3)))
        return "tensor<4x4x3x32xf32>" in text, "tensor<3x3xf32>" in text  # the thin kernel; a covariance

    assert kernels(block_of(conv(3, 8), halve)) == (platform == "tpu", False)
    assert kernels(block_of(conv(3, 12, (1, 1)))) == (False, platform == "gpu")


@pytest.mark.parametrize("outputs", [3, *(pytest.param(n, marks=long) for n in (8, 12))])
def test_the_variance_survives_a_large_mean(platform, outputs):
    x = images((4, 8, 6, 3)) + np.float32(1e4)
    layer = conv(3, outputs, (1, 1), precision="highest")
    net = block_of(layer, halve if outputs == 8 else None, use_fast_variance=False)
    plain, fast = (quick_jit(step)(*state, x)[1] for step, *state in map(training, (net, accelerated(net))))
    assert_close(fast, plain, 1e-3)
    var = quick_jit(lambda x: ops.batch_norm(x, np.ones(3), np.zeros(3), epsilon=1e-5)[2])(x)
    np.testing.assert_allclose(var, x.astype(float).var((0, 1, 2)), rtol=1e-4)


EVERY_FORM = {"tiles": (conv(), halve), "thin": (conv(3, 8), halve), "widening": (conv(3, 12, (1, 1)),)}


@pytest.mark.parametrize("form", ["tiles", *(pytest.param(x, marks=long) for x in ("thin", "widening"))])
def test_the_norm_spans_the_devices(platform, form):
    x = images((4, 2, 4, 4, 3)) + np.arange(4, dtype=np.float32).reshape(4, 1, 1, 1, 1)
    net = block_of(*EVERY_FORM[form], axis_name="devices")
    compare(net, x, across=lambda step: jax.vmap(step, (None, None, 0), axis_name="devices"))


@long
@pytest.mark.parametrize("form", EVERY_FORM)
def test_forward_mode_and_second_derivatives_work(platform, form):
    def curvature(net, x):
        return jax.jvp(jax.grad(lambda x: jnp.sin(nnx.clone(net)(x)).sum()), (x,), (jnp.cos(x),))

    net, x = block_of(*EVERY_FORM[form]), images((4, 8, 6, 3))
    assert_close(quick_jit(curvature)(accelerated(net), x), quick_jit(curvature)(net, x), 1e-4)


@long
@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
@pytest.mark.parametrize("name", ["agcnet", "msa_net"])
def test_the_networks_gradients_are_as_close_to_float32_s_as_the_plain_ones(platform, name, dtype):
    if name == "agcnet":
        network = AgcNet(1, 3, ratio=2, rngs=NumpyRngs(0))
        net = Net(lambda self, x: self.network(x[:, ::2, ::2], x), network=network)
    else:
        stages = ResNet(50, 8, 1, stages=1, rngs=NumpyRngs(0))
        net = Net(lambda self, x: self.stages.stage(0, self.stages.stem(x)), stages=stages)
    for _, node in nnx.iter_graph(net):
        if isinstance(node, BatchNorm):
            node.scale.set_value(drawn(None, node.scale.shape))

    def gradients(net, dtype):
        step, *state = training(net)
        return quick_jit(step)(*state, images((4, 32, 32, 1), dtype))[2]

    exact = gradients(net, np.float32)
    plain, fast = (np.linalg.norm(gradients(each, dtype) - exact) for each in (net, accelerated(net)))
    assert fast < 1.5 * plain + 1e-4 * np.linalg.norm(exact)
