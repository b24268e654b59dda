"""Named arrays and a JSON description in one Orbax folder: the form of checkpoints and of the model."""

import contextlib
import errno
import hashlib
import json
import logging
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tensorstore

from msrs_jax.formats import FORMAT_VERSION, NEWEST_MODEL_VERSION, check_version
from msrs_jax.io.atomic import remove
from msrs_jax.io.bucket_runs import send_changes

_one_at_a_time = threading.Lock()  # Orbax numbers its saves with one counter for the process


class DamagedError(Exception):
    """The folder cannot be read, or is not what was written."""


def named(tree: Any) -> dict[str, Any]:
    """A tree's arrays by dotted path, in the tree's own order."""
    paths = {
        jax.tree_util.keystr(path, simple=True, separator="."): x
        for path, x in jax.tree.leaves_with_path(tree)
    }
    # One link of the optimiser's chain has a state, and is stored without its place in the chain.
    return {re.sub(r"^(state\.optimiser)\.\d+|\.value$", r"\1", path): x for path, x in paths.items()}


def shapes(tree: Any) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(x) for name, x in named(tree).items() if np.size(x)}


def refill(template: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `named`, for a tree shaped like `template`."""
    wanted = named(template)
    arrays = arrays | {name: np.zeros(x.shape, x.dtype) for name, x in wanted.items() if not x.size}
    for name, leaf in wanted.items():
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise DamagedError(f"it has no {name} of shape {leaf.shape}")
    # Between hosts, NumPy keeps the bytes of bfloat16 and forgets its name.
    leaves = [
        arrays[k].view(x.dtype) if arrays[k].dtype.kind == "V" else arrays[k] for k, x in wanted.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _quieten() -> None:
    """Orbax logs each failure at length, and we report it in one message."""
    logging.getLogger("absl").setLevel(logging.CRITICAL)


def _checkpointer() -> Any:
    """One that involves no other host."""
    import orbax.checkpoint as ocp

    class OnAnyHost(ocp.type_handlers.NumpyHandler):
        """Orbax's own writes nothing, in silence, on any process but the first."""

        async def serialize(self, values: Any, infos: Any, args: Any = None) -> list[Any]:
            async def write() -> None:
                _write_arrays(infos[0].parent_dir, {x.name: y for x, y in zip(infos, values, strict=True)})

            # It waits for the folder, which Orbax makes in another thread and refuses to find made.
            return [ocp.future.CommitFutureAwaitingContractedSignals(write())]

    _quieten()
    own = jax.process_index()
    alone = {"multiprocessing_options": ocp.options.MultiprocessingOptions(own, {own})}
    handlers = ocp.DefaultCheckpointHandlerRegistry()
    types = ocp.type_handlers.create_type_handler_registry((np.ndarray, OnAnyHost()))
    arrays = ocp.PyTreeCheckpointHandler(
        use_ocdbt=True, use_zarr3=False, type_handler_registry=types, **alone
    )
    handlers.add("arrays", ocp.args.PyTreeSave, arrays)
    handlers.add("info", ocp.args.JsonSave, ocp.JsonCheckpointHandler(**alone))
    options = ocp.CompositeOptions(**alone)
    return ocp.Checkpointer(
        ocp.CompositeCheckpointHandler(handler_registry=handlers, composite_options=options), **alone
    )


def _store(folder: Path) -> Any:
    return tensorstore.KvStore.open(
        {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder}/"}}
    ).result()


def _write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    """As one process's part, which Orbax merges. Weights hardly compress, and trying takes most of a save."""
    with tensorstore.Transaction(atomic=True) as together:
        store = _store(folder / "ocdbt.process_0").with_transaction(together)
        for name, x in arrays.items():
            layout = {"compressor": None, "chunks": x.shape}
            spec = {"driver": "zarr", "metadata": layout, "store_data_equal_to_fill_value": True}
            made = tensorstore.open(
                spec, kvstore=store / f"{name}/", dtype=x.dtype, shape=x.shape, create=True
            )
            made.result().write(x).result()


def _digest(arrays: dict[str, np.ndarray], info: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(info, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).view(np.uint8).data)
    return digest.hexdigest()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Clears what a failed save to `path` leaves, and raises a full disk and the like as OSError."""
    _quieten()
    try:
        yield
    except (OSError, ValueError) as error:
        for debris in path.parent.glob(f"{path.name}.orbax-checkpoint-tmp*"):
            remove(debris)
        # TensorStore reports the system's errors as text.
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS):
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code), str(path)) from error
        raise


def save(path: Path, tree: Any, info: dict[str, Any]) -> None:
    """For the leader alone. The folder appears whole or not at all."""
    import orbax.checkpoint as ocp

    arrays = {
        name: np.asarray(x) for name, x in named(tree).items() if np.size(x)
    }  # Orbax refuses empty ones
    info = {"format_version": FORMAT_VERSION, **info}
    items = ocp.args.Composite(
        arrays=ocp.args.PyTreeSave(arrays), info=ocp.args.JsonSave(info | {"sha256": _digest(arrays, info)})
    )
    with _one_at_a_time, _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _checkpointer().save(path.absolute(), items, force=True)
    send_changes(path)


def load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays, on the host whatever devices saved them, and the description."""
    try:
        info = json.loads((path / "info" / "metadata").read_text(encoding="utf-8"))
        version = info["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedError("its description cannot be read") from error
    check_version(version, path, NEWEST_MODEL_VERSION)
    try:
        arrays = _arrays(path.absolute() / "arrays")
    except Exception as error:  # TensorStore raises many types
        raise DamagedError("its arrays cannot be read") from error
    if info.pop("sha256", None) != _digest(arrays, info):
        raise DamagedError("its checksum is wrong")
    return arrays, info


def _arrays(folder: Path) -> dict[str, np.ndarray]:
    """Read with TensorStore, which wrote them. Through Orbax, every command would start a second later."""
    facts = json.loads((folder / "_METADATA").read_text(encoding="utf-8"))
    names = [entry["key_metadata"][0]["key"] for entry in facts["tree_metadata"].values()]
    store, driver = _store(folder), "zarr3" if facts["use_zarr3"] else "zarr"
    opened = [tensorstore.open({"driver": driver}, kvstore=store / f"{name}/", read=True) for name in names]
    reads = [array.result().read() for array in opened]
    return {name: np.asarray(read.result()) for name, read in zip(names, reads, strict=True)}
