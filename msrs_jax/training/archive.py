"""Named arrays and a JSON description in one Orbax folder: the form of checkpoints and of the model."""

import errno
import hashlib
import json
import logging
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from msrs_jax.files.atomic import remove
from msrs_jax.formats import FORMAT_VERSION, RECIPE_VERSION, check_version
from msrs_jax.training.mesh import Devices, named, to_host


class DamagedError(Exception):
    """The folder cannot be read, or is not what was written."""


def refill(template: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `named`, for a tree shaped like `template`."""
    wanted = named(template)
    for name, leaf in wanted.items():
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise DamagedError(f"it has no {name} of shape {leaf.shape}")
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in wanted])


def _checkpointer() -> Any:
    # Orbax logs each failure at length, and we report it in one message.
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    return ocp.Checkpointer(ocp.CompositeCheckpointHandler())


def _digest(arrays: dict[str, np.ndarray], info: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(info, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return digest.hexdigest()


def save(path: Path, tree: Any, info: dict[str, Any], devices: Devices) -> None:
    """Every host calls this, and they share the writing. The folder appears whole or not at all."""
    arrays, info = named(to_host(tree)), {"format_version": FORMAT_VERSION, **info}
    items = ocp.args.Composite(
        arrays=ocp.args.PyTreeSave(devices.replicate(arrays) if jax.process_count() > 1 else arrays),
        info=ocp.args.JsonSave(info | {"sha256": _digest(arrays, info)}),
    )
    try:
        _checkpointer().save(path.absolute(), items, force=True)
    except (OSError, ValueError) as error:
        for debris in path.parent.glob(f"{path.name}.orbax-checkpoint-tmp*"):
            remove(debris)
        # TensorStore reports the system's errors as text.
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS):
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code), str(path)) from error
        raise


def load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays, on the host whatever devices saved them, and the description."""
    try:
        info = json.loads((path / "info" / "metadata").read_text(encoding="utf-8"))
        version = info["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedError("its description cannot be read") from error
    check_version(version, path, RECIPE_VERSION)
    try:
        names = ocp.PyTreeCheckpointHandler().metadata(epath.Path(path.absolute()) / "arrays").tree
        as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
        request = ocp.args.Composite(arrays=ocp.args.PyTreeRestore(restore_args=as_numpy))
        arrays = dict(_checkpointer().restore(path.absolute(), request)["arrays"])
    except Exception as error:  # Orbax and TensorStore raise many types, the bare Exception among them
        raise DamagedError("its arrays cannot be read") from error
    if info.pop("sha256", None) != _digest(arrays, info):
        raise DamagedError("its checksum is wrong")
    return arrays, info
