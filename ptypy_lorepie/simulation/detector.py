"""What a counting detector records behind a thin object."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_BATCH_PIXELS = 2**17


def record(obj: NDArray, probe: NDArray, centres_px: NDArray, seeds: NDArray | None) -> NDArray:
    """Far-field frames, zero frequency at `shape // 2`, with the probe exactly at each centre.

    The expected counts at r_j are |F[P(r - r_j) O(r)]|^2, with F the unitary FFT.
    A row of `seeds` for each frame gives Poisson counts, in the smallest type that holds them.
    Without `seeds` the frames are the expected counts.
    """
    side = len(probe)
    whole = np.round(centres_px).astype(int)
    ramps = np.exp(-2j * np.pi * (centres_px - whole)[..., None] * fft.fftfreq(side))
    ramps = ramps.astype(np.complex64)
    spectrum = fft.fft2(probe)
    patches = np.lib.stride_tricks.sliding_window_view(obj, probe.shape)
    frames = np.empty((len(whole), side, side), np.float32 if seeds is None else np.uint8)
    stride = max(1, _BATCH_PIXELS // side**2)
    for start in range(0, len(frames), stride):
        batch = slice(start, start + stride)
        waves = fft.ifft2(spectrum * ramps[batch, 0, :, None] * ramps[batch, 1, None, :])
        waves *= patches[tuple((whole[batch] - side // 2).T)]
        waves = fft.fft2(waves, norm="ortho", overwrite_x=True)
        counts = fft.fftshift(waves.real**2 + waves.imag**2, axes=(1, 2))
        if seeds is not None:
            pairs = zip(seeds[batch], counts, strict=True)
            counts = np.array([np.random.default_rng(seed).poisson(mean) for seed, mean in pairs])
            needed = np.promote_types(frames.dtype, np.min_scalar_type(counts.max()))
            frames = frames.astype(needed, copy=False)
        frames[batch] = counts
    return frames
