import numpy as np
from scipy.spatial.distance import cdist

from msrs_jax.refining.head import Head


def test_the_logits_are_the_members_sums_of_gaussians():
    rng = np.random.default_rng(0)
    shapes = (5,), (2, 5), (2, 30, 5), (2, 30, 3), (4100, 5)
    *arrays, features = (0.5 * rng.standard_normal(shape, np.float32) for shape in shapes)
    head = Head(*arrays)
    expected = sum(
        np.exp(-cdist((features - head.mean) * scale, centres, "sqeuclidean")) @ weights
        for scale, centres, weights in zip(head.scale, head.centres, head.weights, strict=True)
    )
    np.testing.assert_allclose(head(features), expected, atol=1e-5)
    assert head(features[:0]).shape == (0, 3)
