import jax
import numpy as np
import pytest

from msrs_jax.config import AgcNetOptions
from msrs_jax.fast import agcnet, agcnet_gpu, forms
from msrs_jax.fast.logits import call
from msrs_jax.models.layers import SqueezeExcite
from tests.networks import disturb, jitted, plain_of, task_of
from tests.tiny import LONG


@pytest.mark.parametrize(
    ("form", "variant", "patch", "ratio", "rows", "cols"),
    [
        (agcnet, "agcnet", 32, 4, 2, 3),
        (agcnet, "cnn_pan", 20, 2, 1, 67),  # which ends on a part-filled chunk
        (agcnet_gpu, "agcnet", 20, 2, 2, 18),
        *[(agcnet_gpu, "agcnet", 32, 4, 3, 2), (agcnet_gpu, "sfnet", 16, 4, 1, 5)] * LONG,
    ],
)
def test_shared_work_equals_patch_by_patch(form, variant, patch, ratio, rows, cols):
    rng = np.random.default_rng(0)
    task = task_of(AgcNetOptions(patch=patch, variant=variant), classes=5, ratio=ratio)
    ms = rng.normal(size=(rows + patch - 1, cols + patch - 1, 3)).astype(np.float32)
    pan = rng.normal(size=(ratio * ms.shape[0], ratio * ms.shape[1], 1)).astype(np.float32)
    patches = {
        name: np.stack(
            [x[r * i : r * (i + patch), r * j : r * (j + patch)] for i, j in np.ndindex(rows, cols)]
        )
        for name, x, r in (("ms", ms, 1), ("pan", pan, ratio))
    }
    plain = jitted(task.logits, plain_of(task), patches)
    shared = jitted(
        lambda network, *x: form.classify_centred(network, *x, patch), disturb(task.build()), ms, pan
    )
    scale = np.abs(plain).max()
    assert np.ptp(plain, axis=0).max() > 1e-2 * scale
    np.testing.assert_allclose(shared, plain.reshape(rows, cols, 5), rtol=0, atol=2e-5 * scale)


def test_a_gpu_takes_its_kernel_unless_an_attention_unit_has_changed(monkeypatch):
    network = task_of(AgcNetOptions(patch=16), classes=5, ratio=2).build()
    patches = np.ones((2, 16, 16, 3), np.float32), np.ones((2, 32, 32, 1), np.float32)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert forms.form_for(network, forms.PATCHES, call, *patches) is agcnet_gpu.classify_centred
    monkeypatch.setattr(SqueezeExcite, "__call__", lambda _, x: (2 * x, x.mean((1, 2))))
    assert forms.form_for(network, forms.PATCHES, call, *patches) is agcnet.classify_centred
