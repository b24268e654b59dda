import functools
import http.server
import threading

import jax
import ml_dtypes
import numpy as np
import pytest
from flax import nnx
from safetensors.numpy import save_file

from msrs_jax.config import MsaNetOptions, load_config
from msrs_jax.errors import UserError
from msrs_jax.fast.accelerate import NumpyRngs
from msrs_jax.models import pretrained
from msrs_jax.models.resnet import ResNet
from msrs_jax.run.kinds import load_problem
from tests.chips.support import class_folders, load, noise, save_gdal


def torchvision_state(blocks=(2, 2, 2, 2), width=8):
    """A random ResNet of basic blocks, under torchvision's names."""
    rng, state = (
        np.random.default_rng(0),
        {"fc.weight": np.zeros((1000, 8 * width)), "fc.bias": np.zeros(1000)},
    )

    def layer(conv, norm, inputs, outputs, size):
        state[f"{conv}.weight"] = rng.normal(0, 1 / size / inputs**0.5, (outputs, inputs, size, size))
        for name, low in (("weight", 0.5), ("bias", -0.5), ("running_mean", -0.5), ("running_var", 0.5)):
            state[f"{norm}.{name}"] = low + rng.random(outputs)
        state[f"{norm}.num_batches_tracked"] = np.zeros(1)

    layer("conv1", "bn1", 3, width, 7)
    for stage, count in enumerate(blocks):
        for i in range(count):
            at, outputs = f"layer{stage + 1}.{i}", width << stage
            inputs = outputs // 2 if stage and not i else outputs
            layer(f"{at}.conv1", f"{at}.bn1", inputs, outputs, 3)
            layer(f"{at}.conv2", f"{at}.bn2", outputs, outputs, 3)
            if inputs != outputs:
                layer(f"{at}.downsample.0", f"{at}.downsample.1", inputs, outputs, 1)
    return {key: value.astype(np.float32) for key, value in state.items()}


def saved(folder, state):
    save_file(state, folder / "w.safetensors")
    return str(folder / "w.safetensors")


def test_pretrained_features_pass_through_the_new_modules(tmp_path):
    torch = pytest.importorskip("torch")
    from benchmarks.twins.msa_net import ResNet as TorchResNet

    state = torchvision_state()
    problem = load(class_folders(tmp_path / "c"), model__weights=saved(tmp_path, state))
    assert "model.weights" in problem.fingerprints
    chips = noise(0, (2, 64, 64, 3))
    image = problem.task.preprocess({"image": chips})["image"]
    np.testing.assert_allclose(
        image, (chips / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225], atol=1e-5
    )
    ours = nnx.jit(lambda network, x: network.features(x))(problem.task.initial_network(0), image)

    net = TorchResNet(18, 8, 3).eval()
    net.load_state_dict({k: torch.from_numpy(v) for k, v in state.items() if not k.startswith("fc.")})
    x = torch.max_pool2d(net.bn1(net.conv1(torch.from_numpy(image).permute(0, 3, 1, 2))).relu(), 3, 2, 1)
    theirs = net.layer4(net.layer3(net.layer2(net.layer1(x)))).detach().permute(0, 2, 3, 1).numpy()
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * theirs.max())


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_half_precision_and_a_data_parallel_prefix(tmp_path, dtype):
    state, backbone = torchvision_state(), ResNet(18, 8, 3, rngs=NumpyRngs(0))
    saved(tmp_path, {f"module.{key}": value.astype(dtype) for key, value in state.items()})
    pretrained.load_backbone(backbone, tmp_path / "w.safetensors")
    found = jax.device_get(backbone.layer4[1].bn2.var[...])
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, state["layer4.1.bn2.running_var"], rtol=1e-2)


def test_keys_that_do_not_fit_are_named_before_the_data_is_read(tmp_path):
    state = torchvision_state((3, 2, 2, 2))
    del state["layer2.0.bn1.bias"]
    state["conv1.weight"] = state["conv1.weight"][:, :2].copy()
    state["bn1.bias"][0] = np.nan
    with pytest.raises(UserError) as error:
        load(tmp_path / "absent", model__weights=saved(tmp_path, state))
    for part in (
        "missing: layer2.0.bn1.bias;",
        "unexpected: layer1.2.",
        "conv1.weight (8, 2, 7, 7) for (8, 3, 7, 7)",
        "not finite: bn1.bias",
    ):
        assert part in str(error.value)


def test_other_files_and_other_bands_are_refused(tmp_path):
    (tmp_path / "w.pth").write_bytes(b"PK\x03\x04" + bytes(60))
    with pytest.raises(UserError, match="not a whole safetensors file"):
        load(tmp_path, model__weights=str(tmp_path / "w.pth"))
    for i in range(4):
        save_gdal(tmp_path / "ms" / "ab"[i % 2] / f"{i}.tif", noise(i, (8, 8, 5)))
    with pytest.raises(UserError, match="model.weights must have 3 bands"):
        load(tmp_path / "ms", model__weights=saved(tmp_path, torchvision_state()))


@pytest.mark.parametrize("name", ["ucm", "aid", "nwpu"])
def test_a_paper_config_never_trains_without_its_weights(tmp_path, data_dir, name):
    with pytest.raises(UserError) as error:
        load_problem(load_config(f"msa_net_{name}", {"data.image": str(class_folders(tmp_path))}))
    assert str(data_dir / "weights/resnet101.tv_in1k.safetensors") in str(error.value)


def test_download_on_loopback(tmp_path, data_dir, monkeypatch):
    (tmp_path / "18").write_bytes(b"weights")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(pretrained, "IMAGENET_URL", f"http://127.0.0.1:{server.server_port}/{{depth}}")
        monkeypatch.setenv("MSRS_OFFLINE", "0")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            path = pretrained.weights_file(MsaNetOptions(weights="imagenet"))
            with pytest.raises(UserError, match="404"):
                pretrained.weights_file(MsaNetOptions(weights="imagenet", depth=34))
        finally:
            server.shutdown()
    assert (path.parent, path.read_bytes()) == (data_dir / "weights", b"weights")
