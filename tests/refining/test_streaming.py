"""Smoothing and refinement a tile at a time, against plain loops over the whole scene."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import softmax

from msrs_jax.datasets.normalise import Normaliser, fit_mnf, fit_standardiser
from msrs_jax.inference.refiner import Refiner
from msrs_jax.inference.tiles import FromLeader, Tile, stream
from msrs_jax.io.grid import Grid, Window, tile_windows
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.rasters.scratch import Scratch
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import Devices
from msrs_jax.refining.head import fit_head
from msrs_jax.refining.refinement import Refinement, Settings
from msrs_jax.refining.smoothing import SmoothedRaster, Smoothing, diffuse, fit_guide
from msrs_jax.refining.views import Views, _statistics_on_device, window_statistics


def plain_diffusion(values, guide, valid, steps):
    values = values.astype(float)
    for _ in range(steps):
        before = values.copy()
        for here in map(tuple, np.argwhere(valid)):
            others = [(here[0] + r, here[1] + c) for r, c in ((0, 1), (0, -1), (1, 0), (-1, 0))]
            others = [p for p in others if min(p) >= 0 and np.less(p, valid.shape).all() and valid[p]]
            weights = [np.exp(-np.square(guide[here] - guide[p]).sum()) for p in others]
            values[here] = np.average([before[p] for p in (here, *others)], 0, [0.1, *weights])
    return values


def scene_of(rows, cols, ratio=None):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(rows, cols, 3)) + 4 * (np.indices((rows, cols))[1] // 9 % 2)[..., None]
    values[rng.random((rows, cols)) < 0.05] = np.nan
    pan = ratio and ArrayRaster(rng.normal(size=(rows * ratio, cols * ratio)))
    scene = Scene(ArrayRaster(values.astype(np.float32)), pan, ratio or 1)
    mnf = fit_mnf(scene.image)
    return scene, Views(mnf, fit_guide(scene.image, mnf), pan and fit_standardiser(pan))


def test_diffusion_equals_the_plain_loop():
    rng = np.random.default_rng(0)
    (values, guide), valid = rng.normal(size=(2, 6, 7, 2)).astype(np.float32), rng.random((6, 7)) > 0.2
    expected = plain_diffusion(values, guide, valid, 3)
    np.testing.assert_allclose(diffuse(values, guide, valid, 3)[valid], expected[valid], atol=1e-5)


def test_smoothing_removes_specks_and_keeps_a_road_one_pixel_wide():
    rng = np.random.default_rng(0)
    truth = np.zeros((30, 30), int)
    truth[:, 14] = 1
    image = ArrayRaster(rng.normal(size=(30, 30, 4)) + 8 * truth[..., None])
    noisy = np.eye(2, dtype=np.float32)[np.where(rng.random(truth.shape) < 0.08, 1 - truth, truth)]
    guide = fit_guide(image, fit_mnf(image))(image.read()[0])
    mapped = diffuse(noisy, guide, np.ones(truth.shape, bool), 16).argmax(-1)
    assert np.mean(mapped != truth) < 0.01 and mapped[:, 14].mean() > 0.9


def test_a_smoothed_raster_reads_the_same_in_any_window():
    scene, views = scene_of(23, 31)
    values, valid = scene.image.read()
    expected = plain_diffusion(views.components(values, valid), views.guide(values, valid), valid, 3)
    raster = SmoothedRaster(scene.image, views.components, Smoothing(views.guide, 3))
    for window in (scene.grid.window, Window(5, 8, 4, 9), Window(19, 0, 4, 2)):
        read, good = raster.read(window)
        assert np.array_equal(good, valid[window.slices])
        np.testing.assert_allclose(read, expected[window.slices], atol=1e-5)


@pytest.mark.parametrize("statistics", [window_statistics, jax.jit(_statistics_on_device)])
def test_window_statistics_leave_out_nodata_and_keep_a_small_deviation(statistics):
    rng = np.random.default_rng(0)
    values, valid = rng.normal(3, 1e-3, (6, 7, 2)), rng.random((6, 7)) > 0.3
    mean, deviation = statistics(values, valid)
    near = values[:4, 2:7][valid[:4, 2:7]]
    np.testing.assert_allclose([mean[1, 4], deviation[1, 4]], [near.mean(0), near.std(0)], atol=1e-6)


def refined(scene, refinement, bare, side):
    """As a map's second stage makes it."""
    devices, result = Devices(), np.full(bare.shape, np.nan)
    refiner, padded = Refiner(refinement, FromLeader(devices), 3), np.pad(bare, ((0, 200), (0, 200), (0, 0)))
    tiles = [Tile(scene, window) for window in tile_windows(scene.grid, side, scene.largest)]
    read, run = partial(refiner.read, lambda _, at: padded[at.slices]), partial(refiner.run, refinement.head)
    for done in stream(devices, tiles, read, run, ("map", "probabilities")):
        for tile, layers in done.fetch():
            assert np.array_equal(layers["map"] > 0, scene.image.read(tile.inside)[1])
            result[tile.inside.slices] = layers["probabilities"]
    return result


@pytest.mark.parametrize(
    ("view", "ratio", "steps", "side", "largest"),
    [
        (None, None, 7, 26, None),
        ("pixel", None, 0, 60, Grid(90, 200)),
        ("window", 2, 7, 26, None),
        ("region", None, 7, 35, Grid(70, 190)),
    ],
)
def test_refined_tiles_have_no_seams(view, ratio, steps, side, largest, monkeypatch):
    monkeypatch.setattr("msrs_jax.inference.refiner.CHUNK", 500)
    scene, views = scene_of(70, 120, ratio)
    rng, valid = np.random.default_rng(1), scene.image.read()[1]
    bare = (softmax(rng.normal(size=(70, 120, 3)), -1) * valid[..., None]).astype(np.float32)
    head, expected = None, bare
    if view:
        features = views.read(scene, scene.grid.window, view)
        x = features[valid][::40]
        options = {"scene_sample": x, "members": views.members(view), "gamma": 0.4, "classes": 3, "rng": rng}
        head = fit_head(x, np.digitize(x[:, 0], [-0.5, 0.5]), np.ones(len(x)), **options)
        logits = head(features.reshape(70 * 120, -1)).reshape(bare.shape)
        expected = softmax(0.25 * np.log(bare + 1e-30) + 0.75 * logits, -1)
    expected = diffuse(expected, np.sqrt(0.5) * views.guide(*scene.image.read()), valid, steps)

    made = Refinement(Settings(view, 0.75, steps), views, head)
    stored = Refinement.from_stored(made.to_json(), made.arrays())
    result = refined(replace(scene, largest=largest), stored, bare, side)
    np.testing.assert_allclose(result[valid], expected[valid], atol=2e-4)
    np.testing.assert_allclose(result[valid].sum(-1), 1, atol=1e-4)


@pytest.mark.parametrize(("side", "largest"), [(40, None), (11, None), (16, Grid(30, 60))])
def test_a_device_smooths_a_tile_s_input_as_the_host_does(side, largest):
    scene, views = scene_of(23, 31)
    scene, smoothing = replace(scene, largest=largest), Smoothing(views.guide, 3)
    whole = SmoothedRaster(scene.image, views.components, smoothing).read(scene.grid.window.grown(4))[0]
    apply = jax.jit(partial(smoothing.apply, views.components))
    for tile in tile_windows(scene.grid, side, largest):
        rows, cols = tile.within(scene.grid.window).grown(4)[2:]
        found = apply(smoothing.read(scene, tile, 4))[:rows, :cols]
        np.testing.assert_allclose(found, whole[tile.row :, tile.col :][:rows, :cols], atol=1e-5)


def test_a_scratch_file_gives_back_any_window(tmp_path):
    grid = Grid(300, 530)
    values, scratch = np.random.default_rng(0).random((300, 530, 2)), Scratch(tmp_path, grid, 2, np.float64)
    for window in tile_windows(grid, 110):
        scratch.write(window.within(grid.window), values[window.slices])
    assert np.array_equal(scratch.read(grid.window.grown(3)), np.pad(values, ((3, 3), (3, 3), (0, 0))))
    assert np.array_equal(scratch.read(Window(250, 500, 9, 20)), values[250:259, 500:520])


def test_mnf_puts_the_smooth_signal_before_louder_noise():
    rng = np.random.default_rng(0)
    signal = np.sin(np.indices((40, 50)).sum(0) / 9)
    sources = np.stack([signal, 30 * rng.normal(size=signal.shape), np.zeros(signal.shape)], -1)
    image = ArrayRaster(sources @ rng.normal(size=(3, 3)) * [1, 1e-4, 1e3] + 7)
    mnf = fit_mnf(image)
    components = Normaliser.of(mnf.mean, mnf.scale)(image.read()[0]).reshape(-1, 3)
    assert abs(np.corrcoef(components[:, 0], signal.ravel())[0, 1]) > 0.99
    np.testing.assert_allclose(np.cov(components.T), np.diag([1, 1, 0]), atol=0.01)
