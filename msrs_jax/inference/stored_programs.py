"""Traced programs in the cache folder, so that a repeated command need not trace its network again.

JAX's own cache spares only the compilation, which it looks up by the traced program.
"""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax
import jax
import jaxlib
from flax import nnx

from msrs_jax import environment
from msrs_jax.fast.compiler import step_options
from msrs_jax.fast.cpu import native
from msrs_jax.fast.forms import as_written
from msrs_jax.fast.logits import call
from msrs_jax.fast.traces import digest
from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.own_source import source_digest
from msrs_jax.tasks.base import Task

_KEPT = 64  # programs, the most lately used
_SETTINGS = ("JAX_", "XLA_", "MSRS_CONV", "FLAX_")


def code_digest(task: Task[Any], network: Any) -> str:
    """Changes with our source, and with what the network computes, wherever the code for that lies."""
    inputs = [jax.ShapeDtypeStruct((2, *shape), task.dtype) for shape in task.input_shapes().values()]
    return source_digest("**/*.py") + digest(call, as_written(network), *inputs, derivatives=False)


def stored_for(network: Any, program: Callable[..., jax.Array], identity: Any) -> Callable[..., jax.Array]:
    """`stored`, unless the network has a user's class, which may act otherwise on another batch size."""
    if step_options(network):  # which an export would not keep
        return program
    kinds = {type(node) for _, node in nnx.iter_graph(as_written(network)) if isinstance(node, nnx.Module)}
    if any(kind.__module__.partition(".")[0] not in ("msrs_jax", "flax") for kind in kinds):
        return program
    return stored(program, identity)


def stored(program: Callable[..., jax.Array], identity: Any) -> Callable[..., jax.Array]:
    """`program`, for one device. `identity` is JSON, and with our source must decide all that it does."""

    @functools.cache
    def ready(tree: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
        settings = {name: value for name, value in os.environ.items() if name.startswith(_SETTINGS)}
        versions = [library.__version__ for library in (jax, jaxlib, flax)]
        # `enabled` loads the kernels, which know what the CPU has.
        device = [jax.devices()[0].device_kind, native.enabled(), native.has_dot_products]
        facts = [identity, str(tree), str(shapes), source_digest("**/*.py"), settings, versions, device]
        key = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]
        path = environment.cache_dir() / "programs" / key
        data = _read(path)
        if data is None:
            flat = jax.jit(lambda *leaves: program(*jax.tree.unflatten(tree, leaves)))
            ours = [jax.export.DisabledSafetyCheck.custom_call(name) for name in native.loaded]
            try:
                data = bytes(jax.export.export(flat, disabled_checks=ours)(*shapes).serialize())
            except (NotImplementedError, ValueError):  # such as a network that prints
                return flat
            _write(path, data)
        return jax.jit(jax.export.deserialize(bytearray(data)).call)

    def run(*arguments: Any) -> jax.Array:
        leaves, tree = jax.tree.flatten(arguments)
        return ready(tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))(*leaves)

    return run


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        contents = path.read_bytes()
        if hashlib.sha256(data := contents[32:]).digest() == contents[:32]:
            with contextlib.suppress(OSError):
                os.utime(path)
            return data
    return None


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):  # the cache may be full or read-only, which costs only time
        with atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(data).digest() + data)
        for old in sorted(path.parent.iterdir(), key=lambda x: -x.stat().st_mtime)[_KEPT:]:
            old.unlink()
