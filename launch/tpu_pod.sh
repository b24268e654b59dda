#!/usr/bin/env bash
# Trains on every worker of a Cloud TPU pod slice. The workers find each other by themselves.
set -euo pipefail

usage() {
  cat <<'END'
usage: launch/tpu_pod.sh --tpu NAME --zone ZONE [OPTIONS] CONFIG [TRAIN ARGUMENTS...]

  --project ID      the Google Cloud project (default: gcloud's own)
  --python PATH     the workers' interpreter (default: the one that --install set up, else python3)
  --install SOURCE  first install msrs-jax[tpu] on each worker from a wheel's URL or a git+ URL, with the
                    versions in constraints.txt and, without --python, a Python 3.11 of its own
  --dry-run         print the command and start nothing

CONFIG and all paths are the workers'. Each needs the input files, and host 0 alone keeps the --workdir.
END
  exit "$1"
}

# Single quotes, which any remote shell understands.
quoted() {
  local word quote="'\\''"
  for word; do printf "'%s' " "${word//\'/$quote}"; done
}

tpu="" zone="" project="" python="" install="" dry_run=false
while [[ ${1:-} == -* ]]; do
  case $1 in
    --tpu) tpu=${2:-} && shift ;;
    --zone) zone=${2:-} && shift ;;
    --project) project=${2:-} && shift ;;
    --python) python=${2:-} && shift ;;
    --install) install=${2:-} && shift ;;
    --dry-run) dry_run=true ;;
    -h | --help) usage 0 ;;
    *) usage 2 >&2 ;;
  esac
  shift || usage 2 >&2
done
[[ $# -gt 0 && -n $tpu && -n $zone ]] || usage 2 >&2

here=$(dirname "${BASH_SOURCE[0]}") pins=""
[[ -z $install ]] || pins=$(<"$here/../constraints.txt")
remote=$(quoted bash -c "$(<"$here/tpu_worker.sh")" tpu_worker "$python" "${install:+msrs-jax[tpu] @ $install}" "$pins")
remote+=$(quoted -m msrs_jax.train --config "$@")
command=(gcloud compute tpus tpu-vm ssh "$tpu" "--zone=$zone" ${project:+"--project=$project"})
command+=(--worker=all "--command=$remote")
if $dry_run; then
  quoted "${command[@]}" && echo
else
  exec "${command[@]}"
fi
