# shellcheck shell=bash
# Sourced by run.sh and test.sh: a virtual environment with this checkout installed in it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
  local candidate
  for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "error: msrs_jax needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
  return 2
}

# ensure_environment FOLDER EXTRAS: installs on first use, and again when the requirements change.
ensure_environment() {
  local folder=$1 extras=$2 wanted python compile=--no-compile
  wanted=$({ echo "$root $extras" && cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum)
  if [[ $(cat "$folder/installed" 2>/dev/null) != "$wanted" ]]; then
    echo "Installing into $folder, which takes a few minutes the first time." >&2
    python=$(find_python)
    "$python" -m venv "$folder"
    # Python compiles only what it imports. If it may not keep the result, every launch would take seconds more.
    [[ -z ${PYTHONDONTWRITEBYTECODE:-} ]] || compile=--compile
    # From inside the checkout, since pip cannot parse every path with extras after it.
    (cd "$root" && "$folder/bin/python" -m pip install --quiet "$compile" -c constraints.txt -e ".${extras:+[$extras]}")
    echo "$wanted" >"$folder/installed"
  fi
}
