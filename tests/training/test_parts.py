import dataclasses
import os
import time
from types import SimpleNamespace

import numpy as np
import optax
import pytest
from sklearn.decomposition import PCA

from msrs_jax.config import TrainConfig, load_config
from msrs_jax.config.loading import with_even_batch
from msrs_jax.datasets.normalise import fit_pca, fit_standardiser
from msrs_jax.errors import UserError
from msrs_jax.io.rasters.raster import ArrayRaster
from msrs_jax.parallel.mesh import Devices
from msrs_jax.sampling.pipeline import ordered_batches, training_batches
from msrs_jax.sampling.samples import flip_and_rotate
from msrs_jax.training import orbax_folder
from msrs_jax.training.optimiser import Plateau, Schedule, optimiser


class Numbers:
    labels = np.arange(10)

    def batch(self, indices, randoms, augment):
        return {"index": indices} | ({} if randoms is None else {"draws": randoms})


def stream(share, steps, name="index"):
    return np.stack(
        [batch[name] for batch in training_batches(Numbers(), 4, share, steps, seed=1, augment=True)]
    )


def test_each_epoch_is_a_new_order_of_every_sample():
    first, second = stream(slice(4), range(5)).reshape(2, 10).tolist()
    assert sorted(first) == sorted(second) == list(range(10)) and first != second


@pytest.mark.parametrize("name", ["index", "draws"])
def test_a_host_that_resumes_reads_just_its_share_of_the_same_batches(name):
    np.testing.assert_array_equal(
        stream(slice(2, 4), range(3, 6), name), stream(slice(4), range(6), name)[3:, 2:]
    )


def test_the_last_ordered_batch_is_padded():
    batches = [batch["index"].tolist() for batch in ordered_batches(Numbers(), 4, slice(4))]
    assert batches == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 9, 9]]


def test_flips_and_turns_give_all_eight_symmetries():
    turned = flip_and_rotate(np.tile(np.arange(9).reshape(3, 3), (8, 1, 1)), np.arange(8) / 8)
    assert len({patch.tobytes() for patch in turned}) == 8 and (turned[:, 1, 1] == 4).all()


@pytest.mark.parametrize(
    ("keys", "devices", "batch"),
    [({}, 8, 152), ({}, 6, 150), ({}, 64, 150), ({"train.batch_size": 150}, 8, 150)],
)
def test_only_a_shipped_batch_grows_to_suit_the_devices_and_only_a_little(keys, devices, batch):
    assert with_even_batch(load_config("feedback_fcn_paper", keys), devices).train.batch_size == batch


def test_an_uneven_batch_is_refused_with_sizes_that_work():
    with pytest.raises(UserError, match="Use 144 or 152"):
        Devices.check_batch(SimpleNamespace(count=8), 150)


@pytest.mark.parametrize("name", ["sgd", "adam", "adamw"])
def test_optimisers_follow_pytorch(name):
    torch = pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    params = rng.standard_normal((3, 2), np.float32)
    theirs = torch.tensor(params, requires_grad=True)
    kind = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[name]
    reference = kind([theirs], lr=0.1, weight_decay=0.2, **({"momentum": 0.9} if name == "sgd" else {}))
    ours = optimiser(TrainConfig(optimizer=name, weight_decay=0.2, clip_norm=1.5), 0.1)
    state = ours.init(params)
    for grads in rng.standard_normal((4, 3, 2), np.float32):
        updates, state = ours.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        theirs.grad = torch.tensor(grads)
        torch.nn.utils.clip_grad_norm_([theirs], 1.5)
        reference.step()
    np.testing.assert_allclose(params, theirs.detach(), atol=1e-5)


def test_schedules():
    config = TrainConfig(learning_rate=2, schedule="cosine", warmup_steps=3, plateau_patience=2)
    assert [Schedule(config, 4000)(step, Plateau()) for step in (0, 2000, 4000)] == pytest.approx([0.5, 1, 0])
    config, plateau, rates = dataclasses.replace(config, schedule="plateau"), Plateau(), []
    for loss in (3, 4, 2, 2, 5, 5, 5):
        plateau.observe(loss, config)
        rates.append(Schedule(config, 100)(50, plateau))
    assert rates == pytest.approx([2, 2, 2, 2, 0.2, 0.2, 0.02])


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_pca_is_whitened_and_ignores_nodata(scale):
    rng = np.random.default_rng(0)
    values, valid = (
        scale * (5 + rng.normal(size=(9, 11, 6)) @ rng.normal(size=(6, 6))),
        rng.random((9, 11)) > 0.2,
    )
    values[~valid] = np.nan
    ours = fit_pca(ArrayRaster(values, valid), 3)(values, valid)
    theirs = PCA(3, whiten=True).fit_transform(values[valid]) * np.sqrt(valid.sum() / (valid.sum() - 1))
    np.testing.assert_allclose(np.abs(ours[valid]), np.abs(theirs), atol=1e-4)
    assert not ours[~valid].any()


def test_constant_and_missing_bands_become_zero():
    values = np.random.default_rng(0).normal(size=(8, 8, 3))
    values[..., 1] = 0.1
    raster = ArrayRaster(values)
    np.testing.assert_allclose(fit_standardiser(raster)(values).std((0, 1)), [1, 0, 1], atol=1e-5)
    np.testing.assert_allclose(fit_pca(raster, 5)(values).std((0, 1)), [1, 1, 0, 0, 0], atol=1e-5)
    with pytest.raises(UserError, match="same value"):
        fit_standardiser(ArrayRaster(values[..., 1:2]))


def test_a_save_waits_for_orbax_to_make_its_folders(tmp_path, monkeypatch):
    make = os.makedirs

    def slowly(path, *more, **options):
        time.sleep(0.3 * ("arrays" in str(path)))
        make(path, *more, **options)

    monkeypatch.setattr(os, "makedirs", slowly)
    orbax_folder.save(tmp_path / "model", {"x": np.arange(3.0)}, {})
    assert orbax_folder.load(tmp_path / "model")[0]["x"].tolist() == [0, 1, 2]
