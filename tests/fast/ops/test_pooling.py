from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msrs_jax import ops
from tests.fast.ops.reference import assert_close, assert_matches_xla, normal, plain

pytestmark = pytest.mark.usefixtures("kernels")


@pytest.mark.parametrize(
    ("shape", "window", "stride", "padding"),
    [
        ((2, 8, 9, 1), 2, None, 0),
        ((2, 5, 14, 3), 2, None, 0),
        ((1, 2, 2, 3), 2, None, 0),
        ((2, 5, 7, 3), 2, None, "SAME"),
        ((3, 40, 41, 20), 3, 2, 1),
        ((2, 5, 6, 6), 2, 1, "SAME"),
        ((2, 8, 8, 16), 4, 1, ((1, 2), (2, 1))),
        ((2, 2, 2, 33), 8, 1, "SAME"),
        ((1, 9, 11, 3), (2, 3), (3, 2), "VALID"),
    ],
)
def test_value_and_gradient_match_xla_with_many_ties(shape, window, stride, padding):
    rng = np.random.default_rng(0)
    x = rng.integers(-5, 0, shape).astype(np.float32)
    pool = partial(ops.max_pool, window=window, stride=stride, padding=padding)
    assert_matches_xla(rng, pool, x)
    assert_close(pool(x), plain(pool, x), tolerance=0)


def test_a_tie_goes_to_the_first():
    x = jnp.array([[0.0, 1.0], [1.0, 1.0]]).reshape(1, 2, 2, 1)
    assert jax.grad(lambda x: ops.max_pool(x, 2).sum())(x).ravel().tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("channels", [3, 17])
def test_nan_wins_its_window(channels):
    x = normal(np.random.default_rng(0), 1, 2, 4, channels)
    x[0, 0, 1] = np.nan
    y = np.asarray(ops.max_pool(x, 2))
    assert np.isnan(y[0, 0, 0]).all()
    assert np.isfinite(y[0, 0, 1]).all()


def test_a_window_of_padding_alone_is_minus_infinity():
    y = ops.max_pool(jnp.ones((1, 2, 2, 1), jnp.bfloat16), 2, padding=2)
    assert y.dtype == jnp.bfloat16
    assert y[0, 1, :, 0].tolist() == [-np.inf, 1, -np.inf]
