"""ResNet weights from a safetensors file with torchvision's and timm's key names."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx
from safetensors import SafetensorError, safe_open

from msrs_jax.config.msa_net import MsaNetOptions
from msrs_jax.data.normalise import Normaliser
from msrs_jax.errors import UserError, some
from msrs_jax.io.downloads.catalogue import RemoteFile, fetch

# torchvision's IMAGENET1K_V1 weights, as timm publishes them.
IMAGENET_URL = "https://huggingface.co/timm/resnet{depth}.tv_in1k/resolve/main/model.safetensors"
IMAGENET_NORMALISER = Normaliser.of(
    255 * np.array([0.485, 0.456, 0.406]), 1 / (255 * np.array([0.229, 0.224, 0.225]))
)

_TORCH_NAMES = {
    "kernel": "weight",
    "scale": "weight",
    "offset": "bias",
    "mean": "running_mean",
    "var": "running_var",
}


def weights_file(options: MsaNetOptions) -> Path:
    """The file that `model.weights` names, downloaded if need be."""
    if options.weights == "imagenet":
        name, url = (
            f"weights/resnet{options.depth}.tv_in1k.safetensors",
            IMAGENET_URL.format(depth=options.depth),
        )
        advice = "Or give your own file with --config.model.weights=PATH, or train from scratch with =none."
        return fetch(RemoteFile(name, [url], None, advice))
    path = Path(str(options.weights)).expanduser()
    if not path.is_file():
        raise UserError(f"model.weights: {path} is not a file. Give a safetensors file, imagenet or none.")
    return path


def load_backbone(backbone: Any, path: Path) -> None:
    """Fills a ResNet. The file must hold exactly its variables, apart from a classifier and step counters."""
    stored = _read(path)
    variables = {
        ".".join([*map(str, place[:-1]), _TORCH_NAMES[place[-1]]]): variable
        for place, variable in nnx.to_flat_state(nnx.state(backbone))
    }
    shapes = {
        key: v.shape if v.ndim == 1 else (v.shape[3], v.shape[2], *v.shape[:2])
        for key, v in variables.items()
    }
    shared = [key for key in shapes if key in stored]
    faults = {
        "missing": [key for key in shapes if key not in stored],
        # A ResNet-34 file has every key of ResNet-18, and in the right shape.
        "unexpected": [key for key in stored if key not in shapes],
        "misshapen": [
            f"{k} {stored[k].shape} for {shapes[k]}" for k in shared if stored[k].shape != shapes[k]
        ],
        "not finite": [key for key in shared if not np.isfinite(stored[key]).all()],
    }
    if found := [f"{fault}: {some(keys)}" for fault, keys in faults.items() if keys]:
        raise UserError(
            f"model.weights: {path} does not fit the network ({'; '.join(found)}). "
            "Set model.depth and model.width to the file's, or give another file."
        )
    for key, variable in variables.items():
        value = stored[key] if variable.ndim == 1 else stored[key].transpose(2, 3, 1, 0)
        variable.set_value(jax.device_put(np.ascontiguousarray(value)))


def _read(path: Path) -> dict[str, np.ndarray]:
    try:
        with safe_open(path, "numpy") as file:
            keys = {key.removeprefix("module."): key for key in file.keys()}  # noqa: SIM118 (not a dict)
            return {
                name: file.get_tensor(key).astype(np.float32)
                for name, key in keys.items()
                if not name.startswith("fc.") and not name.endswith("num_batches_tracked")
            }
    except SafetensorError as error:
        raise UserError(
            f"model.weights: {path} ({path.stat().st_size:,} bytes) is not a whole safetensors file: "
            f"{error}. Delete it and fetch it again. A .pth file is a pickle, which is never read: convert "
            "it with safetensors.torch.save_file."
        ) from None
