import jax
import numpy as np
import pytest
from scipy.special import softmax

from msrs_jax.config import MsaNetOptions
from msrs_jax.reporting.gradcam import gradcam
from tests.networks import disturb, jitted, noise, plain_of, task_of

pytestmark = pytest.mark.usefixtures("shallow")

TASK = task_of(MsaNetOptions(width=8, image_size=96, multiscale=False, test_time_augmentation=True))


def test_test_time_augmentation_averages_the_eight_symmetries():
    (image,) = noise(TASK)
    views = np.stack(
        [np.rot90(side, turns, (1, 2)) for side in (image, image[:, :, ::-1]) for turns in range(4)]
    )
    each = softmax(jitted(lambda network, x: network(x), plain_of(TASK), views), -1)
    assert np.ptp(each, axis=0).max() > 1e-3
    logits = jitted(TASK.logits, disturb(TASK.build()), {"image": image})
    np.testing.assert_allclose(np.exp(logits), each.mean(0), atol=2e-5)


def test_gradcam_weights_the_last_maps_by_their_mean_gradient():
    def one(network, image, wanted):
        features = network.features(image[None])
        return features[0], jax.grad(lambda x: network.head(x)[0][0, wanted])(features)[0]

    (images,), classes = noise(TASK, 4), np.arange(4)
    features, gradient = jitted(
        lambda net, *x: jax.vmap(lambda *x: one(net, *x))(*x), plain_of(TASK), images, classes
    )
    expected = np.einsum("brsc,bc->brs", features, gradient.mean((1, 2))).clip(0)
    assert expected.any()
    heat, attention = gradcam(disturb(TASK.build()), images, classes)
    np.testing.assert_allclose(heat, expected / expected.max((1, 2), keepdims=True).clip(1e-30), atol=1e-3)
    assert sorted(maps.shape for maps in attention.values()) == [(4, 3, 3)] * 2 + [(4, 64)] * 3
