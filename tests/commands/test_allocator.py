import platform
import subprocess
import sys

import pytest

# Five steps, each of whose temporaries land in a new part of the heap.
STEPS = """
import ctypes, re, time
from msrs_jax.allocator import keep_freed_memory

def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10

libc = ctypes.CDLL(None)
libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
keep_freed_memory()
blocks = []
for size in range(200, 205):
    blocks.append((libc.malloc(size << 20), size))
    libc.malloc(4 << 20)
before = megabytes("VmRSS")
for block, size in blocks:
    for start in range(0, size, 10):
        ctypes.memset(block + (start << 20), 1, min(10, size - start) << 20)
        time.sleep(0.01)
    libc.free(block)
time.sleep(0.1)
print(megabytes("VmRSS") - before, megabytes("VmHWM") - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc")
def test_the_last_freed_block_is_kept_and_earlier_ones_do_not_pile_up():
    output = subprocess.run([sys.executable, "-c", STEPS], capture_output=True, text=True, check=True).stdout
    kept, peak = map(int, output.split())
    assert 190 < kept <= peak < 500  # all five would be 1,010
