#!/usr/bin/env bash
#SBATCH --job-name=msrs
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
# Trains with one task a GPU. Two minutes before the time limit the tasks get SIGTERM and save.
set -euo pipefail

usage() {
  cat <<'END'
usage: sbatch [SBATCH OPTIONS] launch/slurm.sh CONFIG [TRAIN ARGUMENTS...]
       launch/slurm.sh --dry-run CONFIG [TRAIN ARGUMENTS...]

The tasks of a node divide its GPUs. The first node keeps the workdir, so put it where a requeued job finds it.
PYTHON names the interpreter that has msrs_jax (default: python3).
END
  exit "$1"
}

dry_run=false
case ${1:-} in
  --dry-run) dry_run=true && shift ;;
  -h | --help) usage 0 ;;
esac
[[ $# -gt 0 && $1 != -* ]] || usage 2 >&2

unset "${!SLURM_PTY_@}" # a job that is submitted from `srun --pty` inherits them

# Some Slurm versions do not hand --cpus-per-task on to srun. The wait lets every task finish saving.
command=(srun --wait=120 "--cpus-per-task=${SLURM_CPUS_PER_TASK:-1}")
command+=("${PYTHON:-python3}" -m msrs_jax.train --config "$@")
if $dry_run; then
  printf '%q ' "${command[@]}" && echo
elif [[ -z ${SLURM_JOB_ID:-} ]]; then
  usage 2 >&2
else
  exec "${command[@]}"
fi
