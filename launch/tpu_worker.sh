#!/usr/bin/env bash
# What tpu_pod.sh runs on each worker: tpu_worker.sh PYTHON REQUIREMENT CONSTRAINTS ARGUMENTS...
# The first three may be empty. CONSTRAINTS is the text of constraints.txt.
set -euo pipefail
python=$1 requirement=$2 constraints=$3 folder=$HOME/.msrs-venv
shift 3

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' >/dev/null 2>&1; }

if [[ -n $requirement ]]; then
  # The usual images have Python 3.10 and no venv module. uv needs neither, and fetches a newer Python.
  # Ubuntu 24.04 refuses pip's --user, but not --target.
  PATH=$PATH:$HOME/.local/bin:$HOME/.msrs-uv/bin
  if ! command -v uv >/dev/null && ! python3 -m pip install --quiet --upgrade --target "$HOME/.msrs-uv" uv; then
    echo "error: pip could not install uv on $HOSTNAME. Install python3-pip or uv on every worker." >&2
    exit 2
  fi
  if [[ -z $python ]]; then
    python=$folder/bin/python
    recent "$python" || uv venv --quiet --clear --python 3.11 "$folder"
  fi
elif [[ -z $python ]]; then
  python=$folder/bin/python
  recent "$python" || python=python3
fi
if ! recent "$python"; then
  echo "error: $python on $HOSTNAME is not Python 3.11 or later. Give --install without --python." >&2
  exit 2
fi
if [[ -n $requirement ]]; then
  pins=$(mktemp)
  printf '%s\n' "$constraints" >"$pins"
  uv pip install --quiet --python "$python" --reinstall-package msrs-jax --constraint "$pins" "$requirement"
  rm "$pins"
fi
exec "$python" "$@"
