"""The phase of a patch as a plain image, free of the cut at ±π."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

JUMPS_PER_RESIDUE = 8
"""A true wrap is a long line of jumps with few loose ends. Noise has about one for each jump."""


def phasor(phase: NDArray) -> NDArray[np.complex64]:
    """exp(i phase) in single precision, much faster than np.exp."""
    single, wave = phase.astype(np.float32, copy=False), np.empty(phase.shape, np.complex64)
    wave.real, wave.imag = np.cos(single), np.sin(single)
    return wave


def relative_phase(patch: NDArray) -> tuple[NDArray, complex]:
    """The phase about that of the patch's mean, unwrapped if it truly wraps, and that phasor."""
    total = complex(patch.sum())
    reference = total / abs(total) if total else 1 + 0j
    phase = np.angle(patch * reference.conjugate())
    if np.ptp(phase) <= np.pi:
        return phase, reference
    down, across = np.diff(phase, axis=0), np.diff(phase, axis=1)
    turns_down, turns_across = np.round(down / (2 * np.pi)), np.round(across / (2 * np.pi))
    jumps = np.count_nonzero(turns_down) + np.count_nonzero(turns_across)
    residues = np.count_nonzero(np.diff(turns_down, axis=1) != np.diff(turns_across, axis=0))
    if jumps <= JUMPS_PER_RESIDUE * residues:
        return phase, reference
    turns = _integrate(turns_down, turns_across)
    turns -= np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
    return phase - 2 * np.pi * np.round(turns).astype(phase.dtype), reference


def _integrate(down: NDArray, across: NDArray) -> NDArray:
    """The image with these differences, in least squares (Ghiglia and Romero's DCT solution)."""
    laplacian = np.diff(down, axis=0, prepend=0, append=0)
    laplacian += np.diff(across, axis=1, prepend=0, append=0)
    by_row, by_column = (2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in laplacian.shape)
    eigenvalues = by_row[:, None] + by_column
    eigenvalues[0, 0] = np.inf
    return fft.idctn(fft.dctn(laplacian) / eigenvalues)
