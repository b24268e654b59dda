import dataclasses

import jax
import numpy as np
import pytest

from msrs_jax.config import FeedbackFcnOptions
from msrs_jax.io.grid import Window
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import Devices
from msrs_jax.run.stored_model import load_model, save_model
from msrs_jax.tasks.base import task_class
from msrs_jax.training import orbax_folder
from tests.networks import task_of, tiny_sms_aacf

SCENE = Scene(ArrayRaster(np.random.default_rng(0).random((9, 9, 12), np.float32)))


def program(run):
    task, network = load_model(run)
    tile = task.tile_reader(SCENE)(Window(0, 0, 9, 9))
    return jax.jit(lambda tile: task.classify_tile(network, tile)).lower(tile).as_text()


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        (FeedbackFcnOptions(width=8, modules=1), "conv_chain"),
        (tiny_sms_aacf(scales="small", subpixel="none"), "hfse_branch"),
    ],
)
def test_a_new_model_maps_in_float32_and_an_older_one_as_it_did(kernels, tmp_path, options, kernel):
    normalisers = task_class(options).fit(options, SCENE)
    spec = dataclasses.replace(task_of(options, bands=12).spec, precision="bfloat16", normalisers=normalisers)
    task = task_class(options)(spec)
    save_model(tmp_path, spec, task.build(), Devices())
    assert kernel in program(tmp_path)

    arrays, info = orbax_folder.load(tmp_path / "model")
    del info["float32_maps"]
    orbax_folder.save(tmp_path / "model", arrays, info)
    assert kernel not in (old := program(tmp_path)) and "xbf16" in old
