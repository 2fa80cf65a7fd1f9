"""The forward model in SIMD kernels, for far-field frames. Only `frames` imports no Numba."""
