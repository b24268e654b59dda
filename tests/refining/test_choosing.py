import numpy as np
import pytest
from scipy.special import softmax
from sklearn.kernel_ridge import KernelRidge

from msrs_jax.config import RefineConfig
from msrs_jax.datasets.normalise import fit_mnf
from msrs_jax.datasets.roles import TRAIN, VALIDATION
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.rasters.scratch import Scratch
from msrs_jax.io.scene import Scene
from msrs_jax.refining import head
from msrs_jax.refining.choosing import Chooser, candidates_for, clear_winner
from msrs_jax.refining.refinement import Settings
from msrs_jax.refining.smoothing import fit_guide
from msrs_jax.refining.views import Views
from tests.surveys import labels_of, split_as


def test_with_every_sample_a_centre_the_head_is_kernel_ridge_regression():
    rng = np.random.default_rng(0)
    x, others = rng.normal(3, 2, (2, 60, 21)).astype(np.float32)
    labels = x[:, :3].argmax(1)
    fitted = head.fit_head(
        x, labels, np.ones(60), scene_sample=x, members=[slice(20)], gamma=0.4, classes=3, rng=rng
    )
    targets = np.eye(3)[labels]
    plain = KernelRidge(alpha=60 * head._RIDGE, kernel="rbf", gamma=0.4 / 20)
    plain.fit((x / x.std(0))[:, :20], targets)
    expected = plain.predict((others / x.std(0))[:, :20])
    np.testing.assert_allclose(fitted(others) / head._SHARPNESS, expected, atol=5e-3)
    assert np.abs(fitted(others + 100)).max() < 1e-6, "far from every label, the head must not vote"


def test_a_gain_in_one_polygon_is_not_enough():
    groups, scores = np.arange(100) // 10, np.full((3, 100), 0.5)
    scores[1, :10], scores[1, 10:] = 1, 0.49
    assert clear_winner(scores, np.ones(100), groups) == 0
    scores[2] = 0.52
    assert clear_winner(scores, np.ones(100), groups) == 2
    assert clear_winner(scores, np.ones(100), groups // 3) == 0


def test_candidates_keep_to_what_is_switched_on():
    default = Settings("pixel", 0.5, 4)
    assert candidates_for(RefineConfig(head=True, smoothing=True), default, ["pixel"])[0] == default
    assert {c.view for c in candidates_for(RefineConfig(smoothing=True), default, ["pixel"])} == {None}
    assert {c.smoothing for c in candidates_for(RefineConfig(head=True), default, ["pixel"])} == {0}


@pytest.mark.parametrize(("field", "noise", "smoothed"), [(12, 2.0, True), (1, 0.0, False)])
def test_validation_finds_out_whether_smoothing_helps(field, noise, smoothed, tmp_path):
    """The image shows nothing, so smoothing mends a noisy map of fields and ruins a right map of specks."""
    rng = np.random.default_rng(0)
    index = rng.integers(0, 2, (48 // field,) * 2).repeat(field, 0).repeat(field, 1).astype(np.int16)
    scene = Scene(ArrayRaster(rng.normal(size=(48, 48, 3))))
    network = Scratch(tmp_path, scene.grid, 2, np.float32)
    network.write(scene.grid.window, softmax(2 * np.eye(2)[index] + noise * rng.normal(size=(48, 48, 2)), -1))
    mnf = fit_mnf(scene.image)
    rows, cols = np.indices(index.shape)
    split = split_as(scene, labels_of(index, shapes=cols // 6 + 1), np.where(rows < 24, TRAIN, VALIDATION))
    candidates = [Settings(smoothing=steps) for steps in ((0, 16) if smoothed else (16, 0))]
    chooser = Chooser(candidates, Views(mnf, fit_guide(scene.image, mnf)), split, 0)
    for part, tiles in chooser.ground():
        chooser.add(part, tiles, network.read)
    assert chooser.best() == 1
