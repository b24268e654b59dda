"""Keeping freed memory in a process that wants the same buffers on every step."""

import contextlib
import ctypes
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8

keeping = False  # the CPU kernels read this as they load, and then keep the largest blocks


def keep_heap(*, any_size: bool = False) -> None:
    """Stops glibc handing buffers back to the system: those up to 32 MiB, unless `any_size`."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # musl has no mallopt
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(*(_M_MMAP_MAX, 0) if any_size else (_M_MMAP_THRESHOLD, 32 << 20))
            mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
            mallopt(_M_ARENA_MAX, 1)  # other arenas unmap their heaps whatever the settings above


def keep_freed_memory() -> None:
    """Saves the page faults of refilling buffers on every step. Call it before JAX computes anything."""
    global keeping
    keeping = True
    keep_heap()
    import jax

    # A step that is queued behind another takes its temporaries before the other has let go of its own.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
