"""What a run stores of its test pixels."""

import numpy as np
import pytest

from msrs_jax.config.schema import SplitConfig
from msrs_jax.datasets.roles import TEST, TRAIN
from msrs_jax.evaluation.earlier_runs import scene_parts
from msrs_jax.evaluation.predictions import BARE, MAP, RIVAL, SKIPPED, as_text, read_parts
from msrs_jax.evaluation.scenes import SceneScores
from msrs_jax.io import maps
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.sampling.subsets import Split
from tests.sampling.test_subsets import split_of, tile
from tests.surveys import labels_of, survey_of


@pytest.mark.parametrize("count", [1, 4])
def test_each_test_pixel_keeps_its_place_its_label_and_what_each_method_said(count, tmp_path):
    rng = np.random.default_rng(0)
    indexes = [rng.permutation([0, 1, 2, 2]).reshape(2, 2).repeat(12, 0).repeat(12, 1) for _ in range(count)]
    scenes = [Scene(ArrayRaster(index[..., None] + rng.normal(0, 0.01, (24, 24, 2)))) for index in indexes]
    labels = [labels_of(np.where(rng.random(index.shape) < 0.7, index, -1)) for index in indexes]
    sides = ["test", "train", "test", "train"] if count > 1 else None
    split = Split(survey_of(scenes, labels, sides), SplitConfig(kind="random", train=0.5, val=0), 0)
    split.divide(3, 1)
    scores, expected = SceneScores(split.subset(TRAIN), 3, 1, 0), []
    for part in map(split.scene, range(count)):
        tested = part.roles == TEST
        mapped, bare = rng.integers(-1, 2, (2, len(tested)))
        scores.add(part, mapped, as_text(bare[tested]))
        expected += [
            np.stack([part.labels.places, part.labels.codes, mapped, bare])[:, tested]
        ] * tested.any().item()
    metrics = scores.metrics()
    scores.recorder.write(tmp_path)

    parts = list(read_parts(tmp_path))
    assert len(parts) == max(count // 2, 1)
    for part, arrays in zip(parts, expected, strict=True):
        np.testing.assert_array_equal(
            [part.places, part.truth, part.predicted[MAP], part.predicted[BARE]], arrays
        )
        asked = part.predicted[RIVAL] != SKIPPED
        assert asked.mean() > 0.9 and np.mean((part.predicted[RIVAL] == part.truth)[asked]) > 0.97
    _, truth, _, bare = np.concatenate(expected, 1)
    assert metrics["network"]["producer_accuracies"][1] == np.mean(bare[truth == 1] == 1)


def test_an_earlier_list_s_test_pixels_are_found_again_without_those_on_training_ground(
    tmp_path, monkeypatch
):
    split = split_of([tile(0, 0), tile(0, 12), tile(0, 4)], ["train", "test", "train"], val=0)
    (tmp_path / "split.csv").write_text("scene,split\n0,train\n1,test\n2,train\n")
    monkeypatch.setattr(maps, "read_at", lambda path, classes, places: np.zeros(len(places), int))
    part = split.scene(1)
    for overlapping, chosen in ((True, part.roles == TEST), (False, ...)):
        (found,) = scene_parts(tmp_path, split.survey, overlapping)
        np.testing.assert_array_equal(found.places, part.labels.places[chosen])
    assert np.mean(part.roles == TEST) == 0.5
