#!/bin/bash
# Track a file of updates, requeueing until it is done: sbatch track.sbatch GRAPH UPDATES RESULT.h5
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --time=10:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your MPI module and activate your environment here. Open MPI needs --mpi=pmix.
srun --mpi=pmi2 mpiflow track "$1" --updates "$2" -o "$3" --checkpoint "$3.checkpoint" --checkpoint-every 15m --resume
status=$?

# 75 means stopped with a checkpoint. scancel ends this script too, so a cancelled job never gets here.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 10 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
