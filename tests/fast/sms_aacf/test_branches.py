import jax
import numpy as np
import pytest
from flax import nnx
from scipy import ndimage, special

from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.fast.sms_aacf.branches import Branches, depth_transforms
from msrs_jax.fast.sms_aacf.lazy_maps import Term, flat
from msrs_jax.models.resizing import resize_matrix
from msrs_jax.models.sms_aacf import Hfse, cell_weights
from tests.networks import disturb


@pytest.mark.parametrize("taps", [3, 5, 7])
@pytest.mark.parametrize("depth", [1, 2, 9, 26])
def test_the_transforms_give_a_zero_padded_convolution(depth, taps):
    rng = np.random.default_rng(depth)
    x, kernel = rng.standard_normal(depth), rng.standard_normal(taps)
    forward, spread, back = depth_transforms(depth, taps)
    expected = ndimage.correlate1d(x, kernel, mode="constant")
    np.testing.assert_allclose(back @ ((forward @ x) * (spread @ kernel)), expected, atol=5e-6)


def plain(hfse, terms, side):
    x = np.asarray(hfse.narrow.bias[...], np.float64)[:, None, None]
    for values, gate in terms:
        matrix = resize_matrix(values.shape[-1], side)
        x = x + matrix @ values @ matrix.T * gate[:, None, None]
    planes = []
    for index, (conv, norm) in enumerate(zip(hfse.convs, hfse.norms, strict=True)):
        kernel = np.asarray(conv.kernel[...])
        for out in range(2):
            parts = [(x[:, :, 2 * index + i], kernel[None, ..., i, out]) for i in range(2)]
            y = sum(ndimage.correlate(*part, mode="constant") for part in parts)
            mean, var, scale, offset = (float(v[out]) for v in (norm.mean, norm.var, norm.scale, norm.offset))
            planes.append(special.expit((y - mean) / np.sqrt(var + norm.epsilon) * scale + offset))
    along = cell_weights(side)
    return np.stack([(along @ y @ along.T).reshape(*y.shape[:2], -1) for y in planes], -1)


def example(count, depth, side, sides, scale=1):
    rng = np.random.default_rng(side)
    hfse = disturb(Hfse(rngs=NumpyRngs(0)))
    terms = [
        Term(
            scale * rng.standard_normal((count, depth, 6, s, s), np.float32),
            rng.random((count, side, side), np.float32),
        )
        for s in sides
    ]
    return hfse, terms


def in_kernels(hfse, terms, side):
    graph, state = nnx.split(hfse)
    depth = terms[0].values.shape[1]
    terms = jax.tree.map(flat, terms)
    return jax.jit(lambda state, terms: Branches(nnx.merge(graph, state), side, depth)(terms))(state, terms)


# Terms that grow and shrink, counts that leave a vector ragged, and values that saturate the sigmoid.
@pytest.mark.parametrize(
    ("count", "depth", "side", "sides", "scale"),
    [(1, 1, 1, [1, 7], 1), (19, 4, 5, [5, 1], 1), (3, 9, 19, [7, 19, 35], 1), (8, 2, 6, [6], 100)],
)
def test_they_equal_the_plain_layers(kernels, count, depth, side, sides, scale):
    hfse, terms = example(count, depth, side, sides, scale)
    np.testing.assert_allclose(in_kernels(hfse, terms, side), plain(hfse, terms, side), atol=2e-6 * scale)


def test_a_nan_stays_in_its_own_sample(kernels):
    hfse, terms = example(8, 2, 6, [6])
    terms[0].values[3, 0, :, 0, 0] = np.nan
    assert np.isnan(in_kernels(hfse, terms, 6)).any((1, 2, 3)).tolist() == [i == 3 for i in range(8)]
