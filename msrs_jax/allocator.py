"""Keeping freed memory in a process that wants the same buffers on every step."""

import contextlib
import ctypes
import importlib.metadata
import importlib.util
import os
import sys

from msrs_jax import environment

# The buffer cache rewrites two of jaxlib's imports, and one arena makes all its threads share a lock. Add a
# version once tests/test_allocator.py and the throughput benchmark have passed with it.
TESTED_JAXLIBS = ("0.10.2",)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8

caching_buffers = False  # the CPU kernels read this as they load


def keep_heap(*, any_size: bool = False, single_arena: bool = True) -> None:
    """Stops glibc handing buffers back to the system: those up to 32 MiB, unless `any_size`."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # musl has no mallopt
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(*(_M_MMAP_MAX, 0) if any_size else (_M_MMAP_THRESHOLD, 32 << 20))
            mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
            if single_arena:
                mallopt(_M_ARENA_MAX, 1)  # other arenas unmap their heaps whatever the settings above


def _cpu_only() -> bool:
    """Whether JAX will compute on the CPU. Asking JAX would start its threads, and then it is too late."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return platforms.split(",")[0].strip().lower() == "cpu"
    packages = map(importlib.util.find_spec, ("jax_plugins", "libtpu"))
    return not any(packages) and not importlib.metadata.entry_points(group="jax_plugins")


def permitted(switch: str) -> bool:
    """Whether the measure that the environment variable `switch` turns off applies here."""
    tested = importlib.metadata.version("jaxlib") in TESTED_JAXLIBS
    return environment.flag(switch, default=True) and tested and _cpu_only()


def keep_freed_memory() -> None:
    """Saves the page faults of refilling buffers on every step. Call it before JAX computes anything."""
    global caching_buffers
    caching_buffers = permitted("MSRS_BUFFER_CACHE")
    keep_heap(single_arena=permitted("MSRS_SINGLE_ARENA"))
    import jax

    # A step that is queued behind another takes its temporaries before the other has let go of its own.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
