from functools import partial

import numpy as np
import pytest

from msrs_jax import ops
from tests.fast.ops.reference import assert_close, normal, quick_jit


@pytest.mark.parametrize("align_corners", [True, False])
@pytest.mark.parametrize(("source", "target"), [((5, 4), (9, 11)), ((9, 8), (4, 8)), ((1, 6), (3, 1))])
def test_resize_equals_torch(source, target, align_corners):
    torch = pytest.importorskip("torch")
    x = normal(np.random.default_rng(0), 2, *source, 3, 2)
    planes = torch.from_numpy(x).flatten(3).permute(0, 3, 1, 2)
    expected = torch.nn.functional.interpolate(planes, target, mode="bilinear", align_corners=align_corners)
    expected = expected.permute(0, 2, 3, 1).reshape(2, *target, 3, 2).numpy()
    assert_close(quick_jit(partial(ops.resize, size=target, align_corners=align_corners))(x), expected)


def test_doubling_with_aligned_corners_keeps_pixels_and_averages_between():
    expected = [[1, 0, 0], [0.5, 0.5, 0], [0, 1, 0], [0, 0.5, 0.5], [0, 0, 1]]
    assert ops.resize_matrix(3, 5).tolist() == expected
