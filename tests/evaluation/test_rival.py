"""The rival."""

import numpy as np
import pytest
from scipy import ndimage

from msrs_jax.datasets.roles import TEST, TRAIN, VALIDATION
from msrs_jax.evaluation import rival
from msrs_jax.evaluation.ground import Ground
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.reporting import text
from tests.surveys import labels_of


def test_the_majority_filter_equals_counting_in_every_window():
    rng = np.random.default_rng(0)
    classes, valid = rng.integers(0, 3, (14, 11)), rng.random((14, 11)) > 0.1
    chosen = valid & (rng.random(valid.shape) < 0.5)
    labels, scene = labels_of(np.where(chosen, classes, -1)), Scene(ArrayRaster(classes, valid))
    ground = rival._sample(Ground(scene, labels, np.full(chosen.sum(), TEST), None), TEST, rng)[1]
    present = np.eye(3)[classes] * valid[..., None]
    for side in rival.MAJORITY_SIDES:
        votes = ndimage.convolve(present, np.ones((side, side, 1)), mode="constant") + present / 2
        filtered = rival.majority(classes.ravel()[ground.seen], ground, side, valid.shape)
        np.testing.assert_array_equal(filtered, votes.argmax(-1)[chosen])


@pytest.mark.parametrize("sampled", [False, True])
def test_the_rival_uses_context_where_it_helps_and_is_named_when_it_wins(sampled, monkeypatch):
    if sampled:
        monkeypatch.setitem(rival.LIMITS, TEST, 900)
    rng, (rows, cols) = np.random.default_rng(0), np.indices((64, 48))
    index = (cols // 24).astype(np.int16)
    scene = Scene(ArrayRaster(index[..., None] + rng.normal(size=(64, 48, 2))))  # a pixel alone gives 76%
    split = np.select([rows < 8, rows < 16], [TRAIN, VALIDATION], TEST)
    predicted = np.where(cols % 4 == 0, 1 - index, index)
    scores = rival.rival_scores(Ground(scene, labels_of(index), split.ravel(), predicted.ravel()), [TRAIN], 0)
    assert scores["oa"] > 0.93 and scores["map_oa"] == 0.75
    assert scores["subsampled"] == sampled == (scores["support"] < 48 * 48)
    assert "beats this map" in text.rival_sentence({"baselines": {"rival": scores}})
    assert text.rival_sentence({"baselines": {"rival": scores | {"map_oa": 1}}}) is None
