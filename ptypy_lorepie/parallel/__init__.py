"""MPI ranks, threads, their sums and their memory."""
