"""Tuning glibc's allocator for programs that want the same large buffers on every step."""

import ctypes
import functools
import mmap
import os
import sys
import threading
import time
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MADV_HUGEPAGE = 14
_STATM = Path("/proc/self/statm")
_SLACK_BYTES = 32 << 20
_WATCH_SECONDS = 0.01


@functools.cache
def keep_freed_memory() -> None:
    """Stops glibc handing large buffers back to the system, which costs page faults on every step."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "malloc_trim") or not _STATM.exists():
        return
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)  # never
    libc.mallopt(_M_ARENA_MAX, 1)  # other arenas unmap their heaps whatever the settings above
    threading.Thread(target=_tend_heap, args=(libc,), name="heap", daemon=True).start()


def _tend_heap(libc: ctypes.CDLL) -> None:
    """Hands free memory back whenever the process grows past its peak, and asks for huge pages.

    A step's temporaries are one aligned block, and glibc often cannot fit it into the hole that the last one
    left. Kept for ever, those holes would take several times the step's memory. Huge pages make it cheap to
    fill the block's new place.
    """
    statm = os.open(_STATM, os.O_RDONLY)
    libc.sbrk.restype, libc.sbrk.argtypes = ctypes.c_size_t, [ctypes.c_ssize_t]
    libc.madvise.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]

    def resident() -> int:
        return int(os.pread(statm, 128, 0).split()[1]) * mmap.PAGESIZE

    peak, advised = resident(), libc.sbrk(0)
    start = advised - advised % mmap.PAGESIZE
    while True:
        time.sleep(_WATCH_SECONDS)
        if resident() > peak + _SLACK_BYTES:
            libc.malloc_trim(0)
            peak, advised = max(peak, resident()), start
        if (end := libc.sbrk(0)) > advised:
            libc.madvise(start, end - start, _MADV_HUGEPAGE)
            advised = end
