"""Where the kernels run and where they must not, and that their results never vary."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from msrs_jax import ops
from msrs_jax.errors import UserError
from msrs_jax.fast.cpu import build, native
from tests.fast.ops import network
from tests.fast.ops.reference import assert_close, assert_matches_xla, normal, plain

pytestmark = pytest.mark.usefixtures("kernels")

gradient = jax.jit(jax.grad(network.loss))


def kernels_in(text):
    return re.findall(r'(?:custom_call @|custom_call_target=")msrs_(\w+)', text)


def test_the_compiled_step_has_no_branch_no_stock_convolution_and_no_unused_gradient():
    text = gradient.lower(*network.example()).compile().as_text()
    names = kernels_in(text)
    assert [names.count(f"conv_{name}") for name in ("forward", "kernel_grad", "input_grad")] == [4, 4, 3]
    assert "bias_grad" not in names
    assert not re.search(r" (conditional|convolution|select-and-scatter)\(", text)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_custom_call_is_lowered_for_an_accelerator(platform):
    text = jax.export.export(gradient, platforms=[platform])(*network.example()).mlir_module()
    assert "stablehlo.convolution" in text
    assert "stablehlo.custom_call" not in text


def test_xla_only_retraces_a_jitted_function_and_then_lets_go():
    def lowered():
        return kernels_in(gradient.lower(*network.example()).as_text())

    assert lowered()
    assert not plain(lowered)
    assert lowered()


@pytest.mark.parametrize("reason", ["variable", "accelerator"])
def test_nothing_is_built_or_called_when_the_kernels_are_not_wanted(reason, monkeypatch):
    monkeypatch.setattr(native, "_load", lambda: pytest.fail("the kernels were asked for"))
    if reason == "variable":
        monkeypatch.setenv("MSRS_CONV", "xla")
    else:
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not kernels_in(jax.jit(lambda *given: network.loss(*given)).lower(*network.example()).as_text())


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv("MSRS_CONV", "onednn")
    with pytest.raises(UserError, match="MSRS_CONV is 'onednn'"):
        native.enabled()


def test_kernels_work_under_scan_vmap_and_checkpoint():
    def function(x, kernels):
        def layer(x, kernel):
            return jax.vmap(lambda x: jnp.tanh(ops.conv(x, kernel)))(x), None

        return lax.scan(jax.checkpoint(layer), x, kernels)[0]

    rng = np.random.default_rng(0)
    assert_matches_xla(rng, function, normal(rng, 2, 2, 5, 5, 4), normal(rng, 3, 3, 3, 4, 4) / 6)


def test_results_are_the_same_bits_with_any_threads_and_agree_across_devices(tmp_path):
    """The other process has four devices, and a thread pool of another size."""
    build.library()
    variables = os.environ | {"NPROC": "7", "PJRT_NPROC": "7", "XLA_FLAGS": ""}
    command = [sys.executable, "-m", "tests.fast.ops.network", tmp_path / "result.npz"]
    subprocess.run(command, env=variables, cwd=Path(__file__).parents[3], check=True, timeout=600)
    other = np.load(tmp_path / "result.npz")
    here = np.concatenate([np.ravel(part) for part in gradient(*network.example())])
    for result in (other["one"], *other["concurrent"]):
        np.testing.assert_array_equal(result, here)
    assert_close(other["four"], here)
