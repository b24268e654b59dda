#!/usr/bin/env bash
# Runs the tests in an environment of their own, .venv-test. Arguments go to pytest.
# MSRS_EXTRAS=bench adds PyTorch, without which the parity tests skip.
# MSRS_TEST_COMPILERS=1 adds the TPU and CUDA compilers, for tests/planning (Linux on x86-64; 1.3 GB).
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
unset PYTHONDONTWRITEBYTECODE # the tests start many processes
ensure_environment "$root/.venv-test" "dev,onnx${MSRS_EXTRAS:+,$MSRS_EXTRAS}"
cd "$root"
if [[ -n ${MSRS_TEST_COMPILERS:-} ]]; then
  # Each in a folder of its own, which only the compiling process is told of: a plug-in loads wherever it is found.
  compilers=$root/.venv-test/compilers
  install_compiler() {
    [[ $(cat "$compilers/$1/installed" 2>/dev/null) != "$*" ]] || return 0
    rm -rf "${compilers:?}/$1"
    "$root/.venv-test/bin/python" -m pip install --quiet --no-deps --target "$compilers/$1" "${@:2}"
    echo "$*" >"$compilers/$1/installed"
  }
  install_compiler tpu libtpu==0.0.42.1
  install_compiler gpu jax-cuda12-plugin==0.10.2 jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12==12.9.86
  export MSRS_TEST_TPU_COMPILER=$compilers/tpu MSRS_TEST_GPU_COMPILER=$compilers/gpu
fi
# In the order of collection, the long tests of the commands start early and leave no worker idle at the end.
PATH="$root/.venv-test/bin:$PATH" MSRS_OFFLINE=1 exec python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder "$@"
