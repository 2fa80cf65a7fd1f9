#!/bin/bash
# Reconstruct on a Slurm cluster. The arguments are those of `lorepie reconstruct`:
#
#     sbatch cluster.slurm scan.h5 -o out.ptyr --energy 300keV --semiangle 1.03mrad --step 3.125nm
#
# Two minutes before the time limit Slurm sends SIGTERM, and the run saves a checkpoint.
# Submit the same line with --resume to go on.
#
#SBATCH --job-name=lorepie
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --signal=TERM@120

set -euo pipefail

# Load the cluster's own MPI here, and the environment whose mpi4py was built against it:
#   module load openmpi
#   source ~/venvs/lorepie/bin/activate

export OMP_NUM_THREADS=1

# For a Ptypy script instead:  srun python cluster.py "$@"
srun lorepie reconstruct "$@"
