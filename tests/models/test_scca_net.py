import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msrs_jax.config import SccaNetOptions
from msrs_jax.errors import UserError
from msrs_jax.models import scca_net
from tests.models.checks import (
    assert_portable,
    pair_inputs,
    quick_compilation,  # noqa: F401
)
from tests.parity import assert_parity

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_logits_and_gradients_equal_the_twins():
    assert_parity(SccaNetOptions(patch=16), pair_inputs(3, 16, 4, 4), bands=4, ratio=4)


@pytest.mark.parametrize(
    "switches",
    [
        {"attention": "lsa"},
        {"attention": "gca", "gca_kernel": 9, "gca_scale": "rms"},
        {"attention": "se"},
        {"attention": "cbam", "residual": True},
    ],
    ids=str,
)
def test_ablations_equal_the_twins(switches):
    options = SccaNetOptions(patch=8, **switches)
    assert_parity(options, pair_inputs(2, 8, 5, 2), bands=5, ratio=2, gradients=False)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_gca_equals_the_correlation_matrix_form_in_float32(dtype):
    x = (np.random.default_rng(0).normal(size=(2, 5, 7, 6)) + 0.5).astype(dtype)
    f = x.astype(np.float64).reshape(2, 35, 6)
    matrix = f.transpose(0, 2, 1) @ f / 35
    np.testing.assert_allclose(jax.jit(scca_net.correlation_matrix)(x), matrix, atol=1e-5)
    response = jax.jit(scca_net.correlation_response)(x)
    assert response.dtype == jnp.float32
    np.testing.assert_allclose(response, (matrix @ matrix.mean(2, keepdims=True))[..., 0] / 6, atol=1e-5)


def test_scaled_by_its_rms_gca_responds_to_faint_features():
    x = 0.1 * np.random.default_rng(0).normal(size=(2, 5, 7, 24)).astype(np.float32)
    inert, awake = (scca_net.Gca(3, np.random.default_rng(3), rms=rms)(x)[1] for rms in (False, True))
    assert np.abs(inert - 0.5).max() < 0.01 and np.abs(awake - 0.5).max() > 0.2


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_the_channel_maximum_has_the_usual_gradient_after_a_relu(dtype):
    x = np.random.default_rng(0).normal(size=(400, 3)).astype(dtype)  # an eighth of the rows tie at zero

    def gradient(maximum):
        return jax.jit(jax.grad(lambda x: maximum(jax.nn.relu(x)).sum()))(x)

    np.testing.assert_array_equal(gradient(scca_net.channel_maximum), gradient(lambda x: x.max(-1)))


def test_bfloat16_and_a_symbolic_batch():
    network = scca_net.build(
        SccaNetOptions(patch=8), bands=4, classes=7, ratio=4, rng=np.random.default_rng(0)
    )
    assert_portable(network, pair_inputs(2, 8, 4, 4), classes=7)


@pytest.mark.parametrize("mistake", [{"patch": 18}, {"gca_kernel": 4}], ids=str)
def test_sizes_that_cannot_work_are_refused(mistake):
    with pytest.raises(UserError, match=f"model.{next(iter(mistake))}"):
        SccaNetOptions(**mistake).check()
