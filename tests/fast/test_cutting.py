import jax
import numpy as np
import pytest

from msrs_jax.fast.cutting import patches


# Rows of one value, of just over one line of lanes and of several lines, at every place in the image.
@pytest.mark.parametrize("platform", ["cpu", "tpu"])
@pytest.mark.parametrize(
    ("side", "channels", "dtype"), [(1, 1, np.uint8), (2, 65, np.int16), (21, 15, np.float32)]
)
def test_it_cuts_what_slices_do(monkeypatch, platform, side, channels, dtype):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    image = np.random.default_rng(0).uniform(0, 255, (side + 12, side + 10, channels)).astype(dtype)
    corners = np.argwhere(np.ones((13, 11)))
    cut = jax.jit(lambda x, corners: patches(x, corners, side, channels))(
        image.reshape(len(image), -1), corners
    )
    expected = np.stack([image[r : r + side, c : c + side].reshape(side, -1) for r, c in corners])
    np.testing.assert_array_equal(cut, expected, strict=True)
