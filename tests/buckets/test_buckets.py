"""Google's clients look for a metadata server, so cases.py runs in a network namespace of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from msrs_jax import environment
from tests.tiny import ROOT

UNSHARE = ["unshare", "--map-root-user", "--net"]


def test_buckets_against_a_stand_in(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace, which `unshare` cannot make here")
    kept = {k: v for k, v in os.environ.items() if k.startswith(("PATH", "PYTHON", "MSRS_", "LD_", "LANG"))}
    env = kept | {"HOME": str(tmp_path), "OUTER_NETWORK": str(Path("/proc/self/ns/net").readlink())}
    env["MSRS_CACHE_DIR"] = str(environment.cache_dir())  # which spares compiling the kernels again
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--basetemp",
        tmp_path / "cases",
        "tests/buckets/cases.py",
    ]
    done = subprocess.run([*UNSHARE, *command], cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr
