"""The kernels that multiply in bfloat16. A CPU without the instruction runs them in emulation."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

from msrs_jax import ops
from tests.fast.ops.reference import cotangent_for, normal, plain, quick_jit, with_gradients

pytestmark = pytest.mark.usefixtures("kernels")

CASES = [  # and the error allowed, as a share of the result's length
    ("direct", (3, 9, 8, 13), (3, 2), 20, {"strides": 2}, 0.004),
    ("direct", (2, 5, 4, 3, 8), (1, 1, 1), 70, {}, 0.004),
    ("direct", (3, 15, 14, 3), (7, 7), 80, {"strides": 2}, 0.004),
    ("direct", (7, 128, 128, 72), (1, 1), 8, {"strides": 2}, 0.004),  # more samples than are paired at a time
    ("winograd4", (3, 9, 11, 30), (3, 3), 72, {}, 0.025),
    ("winograd2", (2, 4, 7, 6, 10), (3, 3, 3), 12, {}, 0.008),
    ("winograd2", (3, 7, 5, 32), (3, 3), 64, {}, 0.008),
    ("winograd2", (1, 4, 4, 64), (3, 3), 256, {}, 0.008),
    ("winograd4", (5, 13, 18, 64), (3, 3), 32, {"dilation": 2}, 0.025),
    ("winograd4", (1, 3, 9, 9, 32), (3, 3, 3), 32, {}, 0.025),
]


@pytest.mark.parametrize(("method", "shape", "window", "out", "options", "limit"), CASES)
def test_values_and_gradients_are_near_float32_s(method, shape, window, out, options, limit, monkeypatch):
    rng, function = np.random.default_rng(0), partial(ops.conv, method=method, **options)
    x, kernel, bias = normal(rng, *shape), normal(rng, *window, shape[-1], out), normal(rng, out)
    x, cotangent = (a.astype(jnp.bfloat16) for a in (x, cotangent_for(rng, function, x, kernel, bias)))
    wide = (cotangent.astype(np.float32), x.astype(np.float32), kernel, bias)
    expected = plain(quick_jit(with_gradients(function)), *wide)
    widened = quick_jit(with_gradients(function))(cotangent, x, kernel, bias)
    monkeypatch.setenv("MSRS_CONV", "bf16")
    paired = quick_jit(with_gradients(function))(cotangent, x, kernel, bias)
    for ours, want in zip(paired, expected, strict=True):
        assert np.linalg.norm(np.asarray(ours, float) - want) < limit * np.linalg.norm(want)
    assert not np.array_equal(paired[0], widened[0]), "the float32 kernels ran"
