import numpy as np
import pytest

from msrs_jax.fast.sms_aacf import crops

pytestmark = pytest.mark.usefixtures("kernels")

# Sides below, at and across a vector's width, and counts that leave a register tile ragged.
CASES = pytest.mark.parametrize(
    ("side", "count", "n", "channels"), [(1, 1, 1, 16), (5, 7, 6, 112), (16, 37, 1, 32), (35, 9, 3, 112)]
)


def example(rng, side, count, channels):
    """A map, corners of which some overhang it, and the crops that they stand for."""
    values = rng.standard_normal((2, side + 3, side + 6, channels), np.float32)
    corners = rng.integers(-1, 8, (count, 2), np.int32)
    cut = [values[:, row : row + side, col : col + side] for row, col in np.clip(corners, 0, (3, 6))]
    return values, corners, np.stack(cut).astype(np.float64)


@CASES
def test_project_equals_a_pointwise_layer_on_each_crop(side, count, n, channels):
    rng = np.random.default_rng(side)
    values, corners, cut = example(rng, side, count, channels)
    weights = rng.standard_normal((count, 2, n, channels), np.float32)
    expected = np.einsum("bdrcf,bdnf->bdnrc", cut, weights)
    ours = crops.project(values, corners, weights, side)
    np.testing.assert_allclose(ours, expected, atol=2e-6 * np.abs(expected).max())


@CASES
def test_pool_equals_a_weighted_sum_of_each_crop(side, count, n, channels):
    rng = np.random.default_rng(side)
    values, corners, cut = example(rng, side, count, channels)
    reach = np.ones((n, side, side), bool)
    for part in reach[1:]:
        part[: rng.integers(side)] = part[:, 1 + rng.integers(side) :] = False
    weights = reach * rng.standard_normal((count, n, side, side), np.float32)
    expected = np.einsum("bdrcf,bnrc->bdnf", cut, weights)
    ours = crops.pool(values, corners, weights, reach)
    np.testing.assert_allclose(ours, expected, atol=2e-6 * np.abs(expected).max())


@CASES
def test_mean_equals_a_weighted_sum_down_and_across(side, count, n, channels):
    rng = np.random.default_rng(side)
    values, corners, cut = example(rng, side, count, channels)
    along = rng.random(side, np.float32)
    expected = np.einsum("bdrcf,r,c->bdf", cut, along, along)
    ours = crops.mean(values, corners, along)
    np.testing.assert_allclose(ours, expected, atol=2e-6 * np.abs(expected).max())


def test_only_float32_in_whole_vectors_is_taken():
    assert crops.takes(np.zeros((1, 2, 2, 112), np.float32))
    assert not crops.takes(np.zeros((1, 2, 2, 24), np.float32))
    assert not crops.takes(np.zeros((1, 2, 2, 112), "bfloat16"))
