#!/bin/bash
# A scaling study on 1, 2, 4, ... ranks of one allocation. The arguments are those of `mpiflow scale`:
#   sbatch scale.sbatch strong GRAPH -o FOLDER
#   sbatch scale.sbatch weak --family segmentation3d --arcs 1e7 -o FOLDER
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --time=10:00
set -e

# Load your MPI module and activate your environment here. Open MPI needs --mpi=pmix.
counts=
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
    srun --mpi=pmi2 --nodes="$nodes" --ntasks="$ranks" mpiflow scale "$@" --measure
    counts+=${counts:+,}$ranks
done
mpiflow scale "$@" --ranks "$counts" --report
