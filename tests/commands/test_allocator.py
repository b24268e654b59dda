import os
import platform
import subprocess
import sys

import pytest

from msrs_jax.ops import build

# Steps with 128 MiB of temporaries, then one with 96 MiB.
STEPS = """
import re
from msrs_jax.allocator import keep_freed_memory
keep_freed_memory()
import jax, numpy as np
from msrs_jax import ops

def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10

def compiled(channels):
    def step(x):
        return ops.conv(x, np.ones((1, 1, 1, channels), np.float32))[..., -1:] + 1
    return jax.jit(step).lower(x).compile()

x = jax.device_put(np.zeros((1, 512, 512, 1), np.float32))
large, small, tiny = map(compiled, (128, 96, 2))
tiny(x).block_until_ready()
before = megabytes("VmRSS")
for step in [large] * 8 + [small]:
    x = step(x)
assert (np.asarray(x) == 9).all()
print(megabytes("VmRSS") - before, megabytes("VmHWM") - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc" or not build.find_compiler(), reason="needs glibc, C++")
def test_one_step_of_temporaries_is_kept_and_no_more():
    variables = os.environ | {"MSRS_CONV": "auto", "XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", STEPS], text=True, env=variables)
    kept, peak = map(int, output.split())
    assert 50 < kept < 115
    assert peak < 170
