import contextlib
from threading import Event

import numpy as np
import pytest
from flax import nnx

from msrs_jax.errors import UserError
from msrs_jax.inference.tiles import Tile, _rounds, classify_scene, stream, tile_windows
from msrs_jax.io.grid import Grid
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Progress


class Echo:
    """A task that gives twice the scene's values as probabilities."""

    tile_size = 4

    def __init__(self):
        self.asked = []

    arithmetic = contextlib.nullcontext

    def tile_reader(self, scene):
        def read(window):
            self.asked.append(window)
            return {"image": scene.image.read(window)[0]}

        return read

    def classify_tile(self, network, tile):
        return 2 * tile["image"]


def test_tiles_cover_each_pixel_once():
    for rows, cols, size in np.random.default_rng(0).integers(1, 60, (50, 3)):
        covered = np.zeros((rows, cols), int)
        for window in tile_windows(Grid(rows, cols, None, None), size):
            assert max(window.rows, window.cols) <= size
            covered[window.slices] += 1
        assert (covered == 1).all()


def test_tiles_of_nodata_are_never_computed():
    values, valid, task = np.ones((11, 12, 2), np.float32), np.zeros((11, 12), bool), Echo()
    valid[10, 5] = True
    ((window, result, mask),) = classify_scene(
        task, nnx.Module(), Devices(), Scene(ArrayRaster(values, valid))
    )
    assert task.asked == [(8, 4, 4, 4)] and window == (8, 4, 3, 4)
    assert result.shape == (3, 4, 2) and mask.sum() == 1


def test_an_overflow_is_an_error_and_not_a_class():
    scene = Scene(ArrayRaster(np.full((3, 3, 1), 3e38, np.float32)))
    with pytest.raises(UserError, match="nodata"):
        list(classify_scene(Echo(), nnx.Module(), Devices(), scene))


@pytest.mark.parametrize(("platform", "queued"), [("cpu", 1), ("tpu", 2)])
def test_the_next_round_is_read_meanwhile_and_only_an_accelerator_has_it_queued(platform, queued):
    devices, scene, launched, read_next = Devices(), Scene(ArrayRaster(np.ones((4, 12, 1)))), [], Event()
    devices.platform = platform

    def read(tiles, device):
        if tiles[device].window.col:
            read_next.set()
        return np.ones((4, 4, 1), np.float32)

    def run(stack):
        assert read_next.wait(60)
        launched.append(stack)
        return stack

    rounds = stream(devices, [Tile(scene, at) for at in tile_windows(scene.grid, 4)], read, run, ("map",))
    assert [len(launched) for _ in rounds] == [queued, queued + 1, 3]


def test_a_round_takes_tiles_of_several_scenes_but_only_of_one_type():
    scenes = [Scene(ArrayRaster(np.ones((4, 8, 1), dtype))) for dtype in ("u2", "u2", "u2", "f4")]
    tiles = [Tile(scene, at, i) for i, scene in enumerate(scenes) for at in tile_windows(scene.grid, 4)]
    rounds = _rounds(tiles, 4, Progress(""))
    assert [[tile.job for tile in some] for some in rounds] == [[0, 0, 1, 1], [2, 2], [3, 3]]
