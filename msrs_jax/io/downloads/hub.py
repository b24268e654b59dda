"""Models on the Hugging Face Hub, through its own client and cache."""

import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msrs_jax.environment import offline
from msrs_jax.errors import UserError

PREFIX = "hf:"
_FILES = ("config.json", "model.safetensors")


class HubModel(NamedTuple):
    weights: Path
    mean: tuple[float, ...]  # of each input channel, for values from 0 to 1
    deviation: tuple[float, ...]


def fetch_model(name: str) -> HubModel:
    """A timm model named as hf:REPO[@REVISION]. Offline, or if the Hub cannot be reached, a cached copy."""
    from huggingface_hub import hf_hub_download

    if not (parts := re.fullmatch(rf"{PREFIX}(\w[\w.-]*(?:/\w[\w.-]*)?)(?:@(\w[\w./-]*))?", name)):
        raise UserError(f"model.weights is {name!r}, but must be like hf:timm/resnet18.a1_in1k[@REVISION].")
    repo, revision = parts.groups()
    try:
        config, weights = (
            Path(hf_hub_download(repo, file, revision=revision, local_files_only=offline()))
            for file in _FILES
        )
    except Exception as error:  # the client raises its own errors, and those of its HTTP library
        command = shlex.join(
            ["hf", "download", repo, *_FILES, *(["--revision", revision] if revision else [])]
        )
        cause = "MSRS_OFFLINE is set" if offline() else " ".join(str(error).split())[:200]
        raise UserError(
            f"model.weights: {name} is not in the Hugging Face cache, and cannot be fetched ({cause}). Check"
            f" the name, or run `{command}` where there is a network, and copy its HF_HOME here."
        ) from None
    try:
        described = json.loads(config.read_bytes())
        described = described.get("pretrained_cfg", described)
        mean, deviation = np.array([described["mean"], described["std"]], float).reshape(2, 3)
        if not (np.isfinite([mean, deviation]).all() and deviation.min() > 0):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(
            f"model.weights: the config.json of {name} gives no RGB mean and std. Choose one of timm's"
            " ResNets, such as hf:timm/resnet18.a1_in1k."
        ) from None
    return HubModel(weights, tuple(mean), tuple(deviation))
