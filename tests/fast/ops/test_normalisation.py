from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from msrs_jax import ops
from tests.fast.ops.reference import assert_close, assert_matches_xla, normal, plain

pytestmark = pytest.mark.usefixtures("kernels")

batch_norm = partial(ops.batch_norm, epsilon=1e-5)


@pytest.mark.parametrize(
    ("shape", "relu", "pool"),
    [
        ((7, 5), False, False),
        ((3, 9, 7, 1), True, False),
        ((2, 7, 5, 9, 2), False, False),
        ((5, 23, 21, 30), True, False),
        ((4, 3, 3, 520), True, False),
        ((2, 6, 8, 3), True, True),
        ((3, 7, 6, 6), False, True),
        ((3, 6, 5, 12), True, True),
        ((5, 31, 33, 20), True, True),
    ],
)
def test_value_statistics_and_gradients_match_xla(shape, relu, pool):
    rng = np.random.default_rng(0)
    scale, offset = normal(rng, 2, shape[-1])
    assert_matches_xla(
        rng, partial(batch_norm, relu=relu, pool=pool), 2 * normal(rng, *shape) + 1, scale, offset
    )


@pytest.mark.parametrize(("relu", "pool"), [(False, False), (True, False), (True, True)])
def test_the_passes_that_another_platform_gets_match_xla(relu, pool, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
    rng = np.random.default_rng(0)
    function = partial(ops.batch_norm, epsilon=1e-3, relu=relu, pool=pool)  # traced by no other test
    assert_matches_xla(rng, function, 2 * normal(rng, 3, 7, 6, 5) + 1, *normal(rng, 2, 5))


def test_ties_in_a_window_go_to_the_first_whatever_the_sign_of_the_scale():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, (2, 6, 6, 9)).astype(np.float32)
    assert_matches_xla(rng, partial(batch_norm, pool=True), x, np.float32([1, -1, 0] * 3), normal(rng, 9))


def test_both_forms_follow_the_definition():
    rng = np.random.default_rng(0)
    x, (scale, offset) = normal(rng, 3, 4, 6, 5), normal(rng, 2, 5)
    mean, var = x.mean((0, 1, 2)), x.var((0, 1, 2))
    y = np.maximum((x - mean) / np.sqrt(var + 1e-5) * scale + offset, 0).reshape(3, 2, 2, 3, 2, 5).max((2, 4))
    function = partial(batch_norm, relu=True, pool=True)
    assert_close(function(x, scale, offset), (y, mean, var))
    assert_close(plain(function, x, scale, offset), (y, mean, var))


def test_a_large_mean_does_not_cancel_the_variance():
    x = normal(np.random.default_rng(0), 40_000, 3) + np.float32(1e4)
    _, _, var = batch_norm(x, np.ones(3, np.float32), np.zeros(3, np.float32))
    np.testing.assert_allclose(var, x.astype(np.float64).var(0), rtol=1e-5)


def test_bfloat16_has_float32_statistics():
    y, mean, var = batch_norm(jnp.ones((4, 3), jnp.bfloat16), jnp.ones(3), jnp.zeros(3))
    assert (y.dtype, mean.dtype, var.dtype) == (jnp.bfloat16, jnp.float32, jnp.float32)


@pytest.mark.parametrize("pool", [False, True])
def test_nan_is_not_hidden(pool):
    x = np.ones((1, 2, 2, 8), np.float32)
    x[0, 1, 1, 2] = np.nan
    y, _, _ = batch_norm(x, x[0, 0, 0], x[0, 0, 0], relu=True, pool=pool)
    assert (np.isnan(y) == (np.arange(8) == 2)).all()


def test_a_scale_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="do not fit"):
        batch_norm(jnp.ones((4, 3)), jnp.ones(2), jnp.ones(2))
