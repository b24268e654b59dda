#!/usr/bin/env bash
# Runs the tests in an environment of their own, .venv-test. Arguments go to pytest.
# MSRS_EXTRAS=bench adds PyTorch, without which the parity tests skip.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
unset PYTHONDONTWRITEBYTECODE # the tests start many processes
ensure_environment "$root/.venv-test" "dev,onnx${MSRS_EXTRAS:+,$MSRS_EXTRAS}"
cd "$root"
# In the order of collection, the long tests of the commands start early and leave no worker idle at the end.
PATH="$root/.venv-test/bin:$PATH" MSRS_OFFLINE=1 exec python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder "$@"
