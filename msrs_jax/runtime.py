"""Setting a command's process up: the allocator, the compile cache and the other hosts.

These are process-wide, so the commands do them, and importing the package does not.
"""

import contextlib
import gc
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

from msrs_jax import environment
from msrs_jax.allocator import keep_freed_memory
from msrs_jax.parallel.hosts import join


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    # When a save fails, TensorStore's other writes report to an event loop that Orbax has closed.
    if not (isinstance(event.exc_value, RuntimeError) and str(event.exc_value) == "Event loop is closed"):
        sys.__unraisablehook__(event)


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Surrounds heavy imports. They leave no garbage, and looking for it takes much of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def cpu_only() -> None:
    """An accelerator may be in use for training, and starting a pod's waits for the other workers."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    if "jax" in sys.modules:  # which has read the variable already
        sys.modules["jax"].config.update("jax_platforms", "cpu")


def start(hosts: dict[str, Any] | None = None, *, announce: bool = True) -> None:
    """Call before JAX computes anything. `hosts` comes from `cluster`."""
    keep_freed_memory()
    environment.keeps_programs = True
    sys.unraisablehook = _report_unraisable
    import jax

    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", str(environment.cache_dir() / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if hosts is not None:
        join(hosts)
    if announce:
        from msrs_jax.parallel.mesh import Devices

        logging.getLogger(__name__).info("Running on %s.", Devices().summary())
