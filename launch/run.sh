#!/usr/bin/env bash
# Runs `msrs ARGUMENTS...` from this checkout, and sets up .venv first if need be.
# MSRS_EXTRAS=cuda (CUDA 12), cuda13 or tpu installs JAX for that accelerator.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
ensure_environment "$root/.venv" "${MSRS_EXTRAS:-}"
exec "$root/.venv/bin/msrs" "$@"
