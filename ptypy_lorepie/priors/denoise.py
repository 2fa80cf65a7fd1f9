"""The paper's l0 denoiser: hard thresholding of a patch's amplitude and phase, apart."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .bases import check_basis, keep_largest, term_count
from .phase import relative_phase


@dataclass(frozen=True)
class Denoiser:
    """`denoise` with its settings checked once. The solver has a compiled form of the DCT case."""

    keep_amplitude: float = 0.05
    keep_phase: float = 0.05
    amplitude_basis: str = "dct"
    phase_basis: str = "dct"

    def __post_init__(self) -> None:
        for name in ("keep_amplitude", "keep_phase"):
            fraction = getattr(self, name)
            if not isinstance(fraction, Real) or not 0 < float(fraction) <= 1:
                raise InputError(
                    f"{name} is {fraction!r}, but must be a fraction above 0 and at most 1, "
                    "such as 0.05 for 5%."
                )
        for name in ("amplitude_basis", "phase_basis"):
            object.__setattr__(self, name, check_basis(getattr(self, name), name))

    def counts(self, size: int) -> tuple[int, int]:
        """How many terms of the amplitude and of the phase survive in a patch of `size` pixels."""
        return term_count(self.keep_amplitude, size), term_count(self.keep_phase, size)

    def __call__(self, patch: NDArray) -> NDArray:
        amplitude_terms, phase_terms = self.counts(patch.size)
        if amplitude_terms == phase_terms == patch.size:
            return patch.copy()
        phase, reference = relative_phase(patch)
        amplitude = keep_largest(np.abs(patch), amplitude_terms, self.amplitude_basis)
        phase = keep_largest(phase, phase_terms, self.phase_basis)
        # Much faster than np.exp(1j * phase).
        denoised = np.empty_like(patch)
        denoised.real, denoised.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        denoised *= reference
        return denoised


def denoise(
    patch: ArrayLike,
    keep_amplitude: float = 0.05,
    keep_phase: float = 0.05,
    *,
    amplitude_basis: str = "dct",
    phase_basis: str = "dct",
) -> NDArray[np.complexfloating]:
    """Return a copy of a complex 2-D `patch` with only its largest terms.

    Of the amplitude's N terms `K = max(1, round(keep_amplitude * N))` survive, and likewise for
    the phase. The constant term is always one of them, and of equal terms the first wins.
    Fractions lie in (0, 1], and 1 changes nothing. A basis is "dct", "dft" or the name of an
    orthogonal PyWavelets wavelet, such as "db4". The result has the precision of `patch`.
    """
    denoiser = Denoiser(keep_amplitude, keep_phase, amplitude_basis, phase_basis)
    values = np.asarray(patch)
    if values.ndim != 2 or values.size == 0 or values.dtype.kind not in "iufc":
        raise InputError(
            f"The patch has shape {values.shape} and type {values.dtype}. "
            "Pass one 2-D array of complex numbers."
        )
    if not np.isfinite(values).all():
        raise InputError("The patch holds NaN or infinite values. Replace them first.")
    return denoiser(values.astype(np.result_type(values, np.complex64), copy=False))
