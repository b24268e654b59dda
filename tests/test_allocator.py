import os
import platform
import subprocess
import sys

import jax
import jaxlib
import pytest

from msrs_jax import allocator
from msrs_jax.fast.cpu import build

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
@pytest.mark.skipif(jaxlib.__version__ not in allocator.TESTED_JAXLIBS, reason="the cache is off")
def test_one_step_of_temporaries_is_kept_and_no_more():
    variables = os.environ | {"MSRS_CONV": "auto", "XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", STEPS], text=True, env=variables)
    kept, peak = map(int, output.split())
    assert 50 < kept < 115
    assert peak < 170


# Asks for a block just before its twin is freed. It tries several sizes, since a busy machine can be late.
TWINS = """
#include "buffer_cache.cc"
#include <thread>
int main() {
  msrs::keeping = true;
  for (size_t size = 16 << 20; size < 1 << 30; size *= 3) {
    void *first, *second;
    msrs::allocate(&first, 64, size);
    std::thread late([&] { usleep(20000), msrs::release(first); });
    msrs::allocate(&second, 64, size);
    late.join();
    if (first == second) return 0;
  }
  return 1;
}
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc" or not build.find_compiler(), reason="needs glibc, C++")
def test_a_block_that_is_freed_a_moment_late_is_still_reused(tmp_path):
    flags = ["-std=c++17", "-pthread", "-I", build.SOURCES, "-x", "c++", "-", "-o", tmp_path / "twins"]
    subprocess.run([*build.find_compiler(), *flags], input=TWINS, text=True, check=True)
    assert subprocess.run(tmp_path / "twins").returncode == 0


@pytest.mark.parametrize("switch", ["MSRS_BUFFER_CACHE", "MSRS_SINGLE_ARENA"])
@pytest.mark.parametrize("hindrance", [None, "switch", "platform", "plugin", "version"])
def test_each_measure_needs_its_switch_a_cpu_and_a_tested_jaxlib(switch, hindrance, monkeypatch, tmp_path):
    asked = {}
    monkeypatch.setattr(allocator, "keep_heap", asked.update)
    monkeypatch.setattr(allocator, "caching_buffers", False)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(allocator, "TESTED_JAXLIBS", () if hindrance == "version" else (jaxlib.__version__,))
    monkeypatch.setenv(switch, "0" if hindrance == "switch" else "")
    monkeypatch.setenv("JAX_PLATFORMS", {"platform": "cuda,cpu", "plugin": ""}.get(hindrance, "cpu"))
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    allocator.keep_freed_memory()
    on = {"MSRS_BUFFER_CACHE": allocator.caching_buffers, "MSRS_SINGLE_ARENA": asked["single_arena"]}
    assert on.pop(switch) == (hindrance is None)
    assert list(on.values()) == [hindrance in (None, "switch")]
