#!/bin/bash
# Reconstruct a night of scans on a Slurm cluster. The arguments are those of `lorepie batch`:
#
#     sbatch batch.slurm night/ -o out --energy 300keV --semiangle 1.03mrad --step 3.125nm
#
# Each task takes whole scans, so ask for no more tasks than scans, and for the memory of one scan
# on each. `lorepie inspect` states that. If the time runs out, submit the same line again: the
# batch keeps what is finished.
#
#SBATCH --job-name=lorepie-batch
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@120

set -euo pipefail

# Load the cluster's own MPI here, and the environment whose mpi4py was built against it:
#   module load openmpi
#   source ~/venvs/lorepie/bin/activate

export OMP_NUM_THREADS=1

# Your cluster may want `srun --mpi=pmix` or `mpiexec` in place of `srun`.
srun lorepie batch --workers "${SLURM_CPUS_PER_TASK:-1}" "$@"
