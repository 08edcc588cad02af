#!/bin/bash
# Solve a graph, requeueing until it is done: sbatch solve.sbatch GRAPH RESULT.h5
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --time=10:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your MPI module and activate your environment here. Open MPI needs --mpi=pmix.
export SLURM_EXPORT_ENV=ALL # or a job started with --export=NONE hides them from the ranks

# Each task of a job array has its own files, and is requeued alone.
job=$SLURM_JOB_ID result=$2
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID result=${2%.h5}-$SLURM_ARRAY_TASK_ID.h5
    [[ $2 != *%a* ]] || result=${2//%a/$SLURM_ARRAY_TASK_ID}
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi

srun --mpi=pmi2 --kill-on-bad-exit=1 mpiflow solve "$1" -o "$result" \
    --checkpoint "$result.checkpoint" --checkpoint-every 15m --resume
status=$?

# 75 means stopped and resumable. scancel ends this script too, so a cancelled job never gets here.
if [ "$status" -eq 75 ]; then
    [ "${SLURM_RESTART_COUNT:-0}" -ge 10 ] || scontrol requeue "$job"
elif [ "$status" -ne 0 ] && [ "$status" -ne 2 ]; then
    echo "mpiflow: the run ended with status $status. Unless a message above says why, a rank was killed," \
        "probably for lack of memory. Submit again, with more memory or nodes, to go on." >&2
fi
exit "$status"
