"""What the programs for accelerators hold."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.sharding import AbstractMesh, NamedSharding

from msrs_jax.config import AgcNetOptions, SmsAacfOptions, TrainConfig
from msrs_jax.fast.accelerate import accelerated
from msrs_jax.fast.sms_aacf import tiles
from msrs_jax.fast.sms_aacf.network import normalised_mean
from msrs_jax.models.layers import BatchNorm
from msrs_jax.parallel.mesh import AXIS, SPLIT, Devices
from msrs_jax.training.forward import Forward
from msrs_jax.training.step import Step
from tests.networks import noise, task_of

NORMS = {
    "plain": lambda norm, x: norm(x),
    "fast": lambda norm, x: accelerated(norm)(x),
    "sms_aacf": lambda norm, x: normalised_mean(norm, jnp.moveaxis(x, -1, 2)),
}


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def norm_gradient(kind, axis):
    def loss(x):
        norm = BatchNorm(3)
        norm.axis_name = axis
        return jnp.sin(NORMS[kind](norm, x)).sum()

    return jax.grad(loss)


@pytest.mark.parametrize("kind", NORMS)
def test_batch_norm_makes_two_exchanges_and_spans_the_devices(kind):
    mesh = AbstractMesh((4,), (AXIS,))
    spread = jax.shard_map(
        norm_gradient(kind, AXIS), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, check_vma=False
    )
    x = np.random.default_rng(0).normal(np.arange(8.0).reshape(8, 1, 1, 1, 1), size=(8, 2, 2, 2, 3))
    shape = jax.ShapeDtypeStruct(x.shape, np.float32, sharding=NamedSharding(mesh, SPLIT))
    for platform in ("cuda", "tpu"):
        exchanges = re.findall(r"stablehlo\.(all_\w+|reduce_scatter)", lowered(spread, platform, shape))
        assert len(exchanges) == 2
    with jax.default_matmul_precision("highest"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("MSRS_CONV", "xla")
        parts = jax.jit(jax.vmap(norm_gradient(kind, AXIS), axis_name=AXIS))(x.reshape(4, 2, *x.shape[1:]))
        np.testing.assert_allclose(parts.reshape(x.shape), jax.jit(norm_gradient(kind, None))(x), atol=1e-5)


def test_an_accelerator_maps_a_tile_of_sms_aacf_in_a_few_rounds():
    network = task_of(SmsAacfOptions(components=15, subpixel="none", scales="small")).build()
    graph, state = nnx.split(network)
    image = jax.ShapeDtypeStruct((96 + network.patch - 1,) * 2 + (15,), np.float32)
    traced = jax.jit(lambda state, x: tiles.tile_logits(nnx.merge(graph, state), x)).trace(state, image)

    def rounds(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<(\d+)>", text)

    assert (rounds("cpu"), rounds("cuda"), rounds("tpu")) == (["144"], ["3"], ["3"])
    assert [tiles.largest_tile(15, memory) for memory in (None, 2 << 30, 16 << 30, 80 << 30)] == [
        96,
        64,
        192,
        264,
    ]


@pytest.mark.parametrize("full", [False, True])
def test_full_precision_reaches_every_product(full):
    task, devices = task_of(AgcNetOptions(patch=16, variant="cnn_ms")), Devices()
    task.spec, task.preprocess = dataclasses.replace(task.spec, full_precision=full), lambda batch: batch
    network, batch = task.build(), dict(zip(task.input_shapes(), noise(task, 2), strict=True))
    step = Step(task, network, TrainConfig(), devices)
    arguments = step.arguments(batch | {"label": np.zeros(2, np.int32)}, seed=0, step=0, rate=0.1)
    for text in (
        lowered(step.program, "tpu", step.initial_state(), *arguments),
        lowered(Forward(task, network, devices, 2).program, "tpu", nnx.state(network), batch),
    ):
        products = re.findall(r"stablehlo\.(?:convolution|dot_general).*", text)
        assert products and {"HIGHEST" in line for line in products} == {full}
