"""The specimen as the first-order model sees it, for a given geometry."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .parallax import Parallax
from .sidebands import Sidebands, select, shadow_contrast
from .spectrum import Spectrum

_WIENER_FLOOR = 0.03  # Empirical: relative to the strongest transfer.


@dataclass(frozen=True)
class WeakPhase:
    spectrum: Spectrum
    chosen: NDArray[np.intp]
    weights: NDArray[np.float64]
    amounts: NDArray[np.complex128]
    """(frequency, 2): how much of the even and the odd pattern the data hold."""
    norms: NDArray[np.float32]
    chi: NDArray[np.float64]
    fringes: NDArray[np.float64]
    """How many each frequency draws across the disc."""

    @classmethod
    def fit(cls, spectrum: Spectrum, parallax: Parallax, budget: int) -> "WeakPhase | None":
        selection = select(spectrum, parallax, budget)
        if selection is None:
            return None
        bands = Sidebands(spectrum, selection.chosen, parallax.orientation)
        amounts = bands.moments(parallax.matrix, selection.signal)[..., 0]
        q = bands.frequencies @ parallax.orientation.T
        chi = np.pi * np.einsum("ni,ij,nj->n", q, parallax.focus, q)
        fringes = parallax.fringes(bands.frequencies)
        return cls(
            spectrum, selection.chosen, selection.weights, amounts, bands.norms, chi, fringes
        )

    @property
    def contrast(self) -> float:
        return shadow_contrast(self.spectrum, self.weights, self.amounts)

    def project(self, chi: NDArray, odd_gain: float = 1.0) -> tuple[NDArray, NDArray]:
        """The data matched to a pure phase under the aberration `chi`, and that pattern's power."""
        transfer = self.norms * np.stack([-np.sin(chi), 1j * odd_gain * np.cos(chi)], axis=1)
        return (transfer.conj() * self.amounts).sum(1), (np.abs(transfer) ** 2).sum(1) + 1e-30

    def shadow_image(self) -> NDArray[np.float64]:
        """The sum of the pixels' images, each shifted back. It needs the parallax alone."""
        return self.spectrum.image(self.chosen, self.amounts[:, 0] * self.weights)

    def image(self) -> NDArray[np.float64]:
        """The phase, conj(H) data / (|H|**2 + floor) for the transfer H, in arbitrary units."""
        matched, strength = self.project(self.chi)
        phase = matched / (strength + _WIENER_FLOOR * strength.max())
        return self.spectrum.image(self.chosen, phase * self.weights)
