#!/bin/bash
# Reconstruct on a Slurm cluster. The arguments are those of `lorepie reconstruct`:
#
#     sbatch cluster.slurm scan.h5 -o out.ptyr --energy 300keV --semiangle 1.03mrad --step 3.125nm
#
# Three minutes before the time limit Slurm sends SIGUSR1. The run finishes its sweep, saves a
# checkpoint and stops, and the job goes back in the queue to continue with --resume.
# SIGTERM would not do: Open MPI's mpiexec kills the ranks before they have saved.
#
#SBATCH --job-name=lorepie
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail

# Load the cluster's own MPI here, and the environment whose mpi4py was built against it:
#   module load openmpi
#   source ~/venvs/lorepie/bin/activate

export OMP_NUM_THREADS=1
most_restarts=10

restarts=${SLURM_RESTART_COUNT:-0}
if ((restarts > 0)); then
    set -- "$@" --resume
fi

# Your cluster may want `srun --mpi=pmix` or `mpiexec` in place of `srun`. Each passes SIGUSR1 on.
# For a Ptypy script:  srun python cluster.py "$@" &
srun lorepie reconstruct "$@" &
launcher=$!

# The signal comes to this shell alone. It cuts `wait` short, so the shell waits again.
trap 'signalled=1; kill -USR1 "$launcher" 2>/dev/null || true' USR1
signalled=1
while ((signalled)); do
    signalled=0 status=0
    wait "$launcher" || status=$?
done

if ((status == 128 + $(kill -l USR1) && restarts < most_restarts)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
