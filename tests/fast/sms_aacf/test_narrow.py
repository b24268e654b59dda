import jax
import numpy as np
import pytest
from scipy.ndimage import correlate

from msrs_jax.fast.sms_aacf.fourier import FourierConv
from msrs_jax.fast.sms_aacf.narrow import narrow_conv


# Odd and even transform lengths, and maps smaller than the kernel along each axis.
@pytest.mark.parametrize("method", [FourierConv, narrow_conv])
@pytest.mark.parametrize(("taps", "side", "depth"), [(3, 1, 1), (3, 6, 5), (5, 7, 2), (7, 3, 9), (7, 35, 4)])
def test_it_equals_a_zero_padded_convolution(method, taps, side, depth):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, depth, 2, side, side), np.float32)
    kernel = rng.standard_normal((taps, taps, taps, 2, 2), np.float32)
    expected = [
        sum(correlate(x[:, :, i], kernel[None, ..., i, o], mode="constant") for i in range(2))
        for o in range(2)
    ]
    ours = jax.jit(lambda kernel, x: method(kernel, side, depth)(x))(kernel, x)
    np.testing.assert_allclose(ours.transpose(3, 4, 2, 0, 1), expected, atol=1e-5 * np.abs(expected).max())
