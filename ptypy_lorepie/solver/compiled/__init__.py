"""Algorithm 1 and the merges in SIMD kernels, on the compiled forward model."""
