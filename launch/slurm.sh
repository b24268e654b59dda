#!/usr/bin/env bash
#SBATCH --job-name=msrs
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# Trains with one task a GPU. Two minutes before the time limit the tasks save, and the job is queued again.
set -euo pipefail

usage() {
  cat <<'END'
usage: sbatch [SBATCH OPTIONS] launch/slurm.sh CONFIG [TRAIN ARGUMENTS...]
       launch/slurm.sh --dry-run CONFIG [TRAIN ARGUMENTS...]

The tasks of a node divide its GPUs. A requeued job may get other nodes, so put the workdir where all find it.
MSRS_REQUEUES is how often a job may be queued again at its time limit (default: 20).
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
  exit
fi
[[ -n ${SLURM_JOB_ID:-} ]] || usage 2 >&2

# --requeue covers preemption and failed nodes only. The warning comes to this shell as a signal of its own,
# so that a job which its owner cancels stays cancelled.
out_of_time=false
trap 'out_of_time=true; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
"${command[@]}" &
while kill -0 $! 2>/dev/null; do wait $! || true; done # a signal ends `wait` early
wait $! && status=0 || status=$?
if $out_of_time && ((status != 0 && status != 2)); then
  if ((${SLURM_RESTART_COUNT:-0} < ${MSRS_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "The job has been queued again ${SLURM_RESTART_COUNT:-0} times. Submit it again to go on." >&2
  fi
fi
exit "$status"
