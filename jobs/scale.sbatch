#!/bin/bash
# A scaling study on 1, 2, 4, ... ranks of one allocation. The arguments are those of `mpiflow scale`:
#   sbatch scale.sbatch strong GRAPH -o FOLDER
#   sbatch scale.sbatch strong segment SCAN --threshold 128 -o FOLDER
#   sbatch scale.sbatch weak --family segmentation3d --arcs 1e7 -o FOLDER
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --time=10:00

# Load your MPI module and activate your environment here. Open MPI needs --mpi=pmix.
export SLURM_EXPORT_ENV=ALL # or a job started with --export=NONE hides them from the ranks

# Each task of a job array has its own folder.
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    folder=scaling previous=
    for word; do
        case $previous in -o | --output) folder=$word ;; esac
        case $word in --output=*) folder=${word#*=} ;; esac
        previous=$word
    done
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}" "--output=${folder%/}-$SLURM_ARRAY_TASK_ID"
fi

counts=
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
    srun --mpi=pmi2 --kill-on-bad-exit=1 --nodes="$nodes" --ntasks="$ranks" mpiflow scale "$@" --measure
    status=$?
    if [ "$status" -ne 0 ] && [ "$status" -ne 2 ]; then
        echo "mpiflow: the run ended with status $status. Unless a message above says why, a rank was killed," \
            "probably for lack of memory. Submit again, with more memory or nodes, to go on." >&2
    fi
    [ "$status" -eq 0 ] || exit "$status"
    counts+=${counts:+,}$ranks
done
mpiflow scale "$@" --ranks "$counts" --report
