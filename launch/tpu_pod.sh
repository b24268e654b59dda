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
  --send PATH       also send this file or folder, such as what a config file or a list of scenes names
  --no-copy         send and fetch nothing
  --fetch-only      fetch the --workdir as it is now, and do not train
  --dry-run         print the command and start nothing

Files under the current folder that the arguments name go to the same place under each worker's home. Other
paths are the workers' own, or gs://. Afterwards the --workdir, without checkpoints, comes into fetched/.
END
  exit "$1"
}

# Single quotes, which any remote shell understands.
quoted() {
  local word quote="'\\''"
  for word; do printf "'%s' " "${word//\'/$quote}"; done
}

tpu="" zone="" project="" python="" install="" dry_run=false copy=true train=true asked=() sent=()
while [[ ${1:-} == -* ]]; do
  case $1 in
    --tpu) tpu=${2:-} && shift ;;
    --zone) zone=${2:-} && shift ;;
    --project) project=${2:-} && shift ;;
    --python) python=${2:-} && shift ;;
    --install) install=${2:-} && shift ;;
    --send) asked+=("${2:-}") && shift ;;
    --no-copy) copy=false ;;
    --fetch-only) train=false ;;
    --dry-run) dry_run=true ;;
    -h | --help) usage 0 ;;
    *) usage 2 >&2 ;;
  esac
  shift || usage 2 >&2
done
[[ $# -gt 0 && -n $tpu && -n $zone ]] || usage 2 >&2

# Adds a file or folder to those to send, with the files that are named after it, such as its header.
add() {
  local path
  case $1 in
    /* | .. | ../* | */../*) return 1 ;;
  esac
  for path in "$1" "${1%.*}".*; do
    if [[ $path == "$1" || (-f $1 && ${1##*/} == ?*.* && -f $path) ]]; then sent+=("./$path"); fi
  done
}

# Adds what a value names: a path, PATH:PART, a pattern, or several of those with commas.
add_named() {
  local parts part path
  if [[ -e $1 ]]; then parts=("$1"); else IFS=, read -r -d '' -a parts < <(printf '%s\0' "$1"); fi
  for part in ${parts[@]+"${parts[@]}"}; do
    while [[ ! -e $part && $part == *:* && $part != *://* ]]; do part=${part%:*}; done
    while IFS= read -r path; do
      add "$path" || echo "$path lies outside this folder, and is not sent: the workers must have it." >&2
    done < <(if [[ -e $part ]]; then echo "$part"; elif [[ -n $part ]]; then compgen -G "$part"; fi)
  done
}

workdir=runs flag=--config
for word in "$@"; do
  if [[ -z $flag ]]; then
    flag=${word%%=*}
    [[ $word == *=* ]] || continue
    word=${word#*=}
  fi
  if [[ $flag == --sweep && $word == *=* ]]; then flag=--config.${word%%=*} word=${word#*=}; fi
  case $flag in
    --workdir) workdir=$word ;;
    --config | --config.config | --network | --sweep) [[ $word != *.py* ]] || add_named "$word" ;;
    --config.data.image | --config.data.pan | --config.data.*labels | --config.data.classes | \
      --config.data.scenes | --config.model.weights | --config.model.module | --config.train.init | \
      --config.split.reuse) add_named "$word" ;;
  esac
  flag=""
done
for path in ${asked[@]+"${asked[@]}"}; do
  if [[ ! -e $path ]] || ! add "$path"; then
    echo "error: --send takes a relative path within this folder, and $path is none." >&2
    exit 2
  fi
done

here=$(dirname "${BASH_SOURCE[0]}") pins="" archive=.msrs-$$-$RANDOM.tar
vm=(gcloud compute tpus tpu-vm) place=("--zone=$zone" ${project:+"--project=$project"})
on_all=("${vm[@]}" ssh "$tpu" "${place[@]}" --worker=all)
files() { "${on_all[@]}" "--command=$(quoted bash -c "$(<"$here/tpu_files.sh")" tpu_files "$@")"; }

[[ -z $install ]] || pins=$(<"$here/../constraints.txt")
remote=$(quoted bash -c "$(<"$here/tpu_worker.sh")" tpu_worker "$python" "${install:+msrs-jax[tpu] @ $install}" "$pins")
remote+=$(quoted -m msrs_jax.train --config "$@")
if $dry_run; then
  if $copy && ((${#sent[@]})); then printf 'Would send %s\n' "${sent[@]}" >&2; fi
  quoted "${on_all[@]}" "--command=$remote" && echo
  exit
fi

scratch=$(mktemp -d) status=0
trap 'rm -rf "$scratch"' EXIT
if $train && $copy && ((${#sent[@]})); then
  printf 'Sending %s\n' "${sent[@]}" >&2
  COPYFILE_DISABLE=1 tar -chf "$scratch/sent.tar" "${sent[@]}"
  "${vm[@]}" scp "$scratch/sent.tar" "$tpu:$archive" "${place[@]}" --worker=all
  files receive "$archive"
fi
if $train; then "${on_all[@]}" "--command=$remote" || status=$?; fi
if ! $copy || [[ $workdir == gs://* ]]; then exit "$status"; fi

# After a failure too, since a sweep's other runs are done. Workers' copies may differ, so they stay apart.
files pack "$archive" "$workdir"
addresses=$("${vm[@]}" describe "$tpu" "${place[@]}" '--format=value(networkEndpoints[].ipAddress)')
others=${addresses//[^;]/} into=""
for ((worker = 0; worker <= ${#others}; worker++)); do
  "${vm[@]}" scp "$tpu:$archive" "$scratch/fetched.tar" "${place[@]}" "--worker=$worker"
  [[ -n $(tar -tf "$scratch/fetched.tar") ]] || continue
  [[ -n $into ]] || into=$(mkdir -p fetched && mktemp -d "fetched/$tpu-$(date +%Y%m%d-%H%M)-XXXXXX")
  mkdir "$into/worker_$worker"
  tar -xf "$scratch/fetched.tar" -C "$into/worker_$worker"
  echo "Fetched $workdir into $into/worker_$worker" >&2
done
"${on_all[@]}" "--command=rm -f $archive"
[[ -n $into ]] || echo "No worker has $workdir." >&2
exit "$status"
