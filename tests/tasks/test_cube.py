import jax
import numpy as np
import pytest

from msrs_jax import ops
from msrs_jax.fast.sms_aacf import tiles
from msrs_jax.inference.tiles import classify_scene
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.models.hybrid_sn import HybridSnOptions
from msrs_jax.parallel.mesh import Devices
from msrs_jax.sampling.pixels import Pixels
from msrs_jax.tasks.base import ModelSpec
from msrs_jax.tasks.cube import CubeTask
from tests.networks import SMS_AACF_ABLATIONS, disturb, jitted, plain_of
from tests.networks import tiny_sms_aacf as tiny
from tests.tiny import LONG


def scene_of(rows, cols):
    values = np.random.default_rng(0).normal(100, 10, (rows, cols, 12)).astype(np.float32)
    values[1, 2, 5] = np.nan
    return Scene(ArrayRaster(values))


def task_for(options, scene):
    return CubeTask(ModelSpec(options, ClassTable.of((1, 2, 3)), 12, 1, CubeTask.fit(options, scene)))


def every_patch(task, scene, randoms=None, augment=False):
    rows, cols = np.indices(scene.grid.shape).reshape(2, -1)
    return task.samples(scene, Pixels(rows, cols, 0 * rows)).batch(np.arange(len(rows)), randoms, augment)


def assert_map_equals_patches(options, scene, tile_size):
    task = task_for(options, scene)
    network = disturb(task.build())
    expected = jitted(task.probabilities, plain_of(task), every_patch(task, scene))
    assert np.ptp(expected, axis=0).max() > 3e-3, "the probabilities ignore the input"

    mapped, valid = np.full((*scene.grid.shape, 3), np.nan), np.zeros(scene.grid.shape, bool)
    for window, *tile in classify_scene(
        task, network, Devices(jax.devices()[:1]), scene, tile_size=tile_size
    ):
        mapped[window.slices], valid[window.slices] = tile
    np.testing.assert_allclose(mapped.reshape(-1, 3), expected, rtol=0, atol=1e-5)
    assert np.argwhere(~valid).tolist() == [[1, 2]]


def test_tiles_of_several_blocks_equal_patches_at_seams_borders_and_nodata():
    assert_map_equals_patches(tiny(), scene_of(3, 19), tile_size=10)


@pytest.mark.parametrize("platform", ["tpu", *["gpu"] * LONG])
def test_the_path_that_accelerators_take_equals_patches(monkeypatch, platform):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr("msrs_jax.inference.tiles.step_options", lambda _: None)  # which a CPU refuses
    blocks = tiles.in_blocks
    monkeypatch.setattr(
        tiles, "in_blocks", lambda network, image, _=None: blocks(network, image, 2)
    )  # of three
    with ops.xla_only():
        assert_map_equals_patches(tiny(), scene_of(3, 17), tile_size=None)


@pytest.mark.parametrize("changes", SMS_AACF_ABLATIONS, ids=str)
def test_each_ablation_maps_a_scene_smaller_than_its_patch(changes):
    assert_map_equals_patches(tiny(**changes), scene_of(4, 5), tile_size=None)


def test_a_network_with_no_fast_path_maps_patch_by_patch():
    assert_map_equals_patches(HybridSnOptions(components=13, patch=9), scene_of(5, 11), tile_size=6)


def test_patches_are_centred_and_turn_only_when_asked():
    scene = scene_of(4, 5)
    task = task_for(tiny(), scene)
    randoms = np.full((20, 8), 0.2)
    plain = every_patch(task, scene, randoms)["image"]
    components = task.spec.normalisers["image"](*scene.image.read())
    np.testing.assert_allclose(plain[:, 5, 5], components.reshape(20, 9), atol=1e-5)
    np.testing.assert_array_equal(
        every_patch(task, scene, randoms, True)["image"], np.rot90(plain, 1, (1, 2))
    )
