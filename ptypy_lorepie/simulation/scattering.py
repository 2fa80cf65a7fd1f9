"""From the probe, through the specimen's slices, to the intensity in front of the detector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..model.fallback import loading, with_fallback
from ..model.sizes import is_fast


@dataclass(frozen=True)
class Passage:
    """Distances are wavelength * length / pixel^2."""

    modes: NDArray
    """The probe's (mode, row, column), as vacuum would hold them at the specimen's mid-plane."""
    slices: NDArray
    """The specimen's (slice, row, column), in the beam's order."""
    spacing_px2: float
    lean_px: NDArray
    """How far (y, x) a tilt moves each slice from the one before."""
    near_px2: float | None
    """The distance from the mid-plane to the detector, or None for the far field."""
    stretch: NDArray | None
    """The matrix that takes a detector pixel (y, x), from the axis, to the pixel of a round one."""

    def intensities(self, centres_px: NDArray, descan_px: NDArray) -> NDArray:
        """Compute a frame with the probe exactly at each centre, and the axis at `shape // 2`.

        A thin specimen's far field is |F[P(r - r_j) O(r)]|^2, with F the unitary FFT. A thick
        one's follows Cowley and Moodie (Acta Cryst. 10, 609, 1957).
        """
        side = self.modes.shape[-1]
        whole = np.round(centres_px).astype(int)
        ramps = np.exp(-2j * np.pi * (centres_px - whole)[..., None] * fft.fftfreq(side))
        down, across = ramps.astype(np.complex64).swapaxes(0, 1)
        down, across = down[:, :, None], across[:, None, :]
        gaps = len(self.slices) - 1
        half_depth = self.spacing_px2 * gaps / 2
        to_top = np.outer(*_onward(side, -half_depth, -self.lean_px * gaps / 2))
        total: NDArray = np.zeros((), np.float32)
        for mode in self.modes:
            spectrum = fft.fft2(mode) * to_top
            waves = self._exit_waves(fft.ifft2(spectrum * down * across), whole - side // 2)
            if self.near_px2 is None:
                total = total + self._far_field(waves, descan_px)
            else:
                # The detector stays with the beam, so the beam's shift is taken back.
                back = (down * across).conj() * free_space(side, self.near_px2 - half_depth)
                total = total + np.abs(fft.ifft2(fft.fft2(waves) * back)) ** 2
        return total

    def _exit_waves(self, waves: NDArray, corners: NDArray) -> NDArray:
        side = waves.shape[-1]
        onward = _onward(side, self.spacing_px2, self.lean_px)

        def plain() -> NDArray:
            windows = np.lib.stride_tricks.sliding_window_view(self.slices, (side, side), (1, 2))
            passed, factor = waves * windows[0][tuple(corners.T)], np.outer(*onward)
            for window in windows[1:]:
                passed = fft.ifft2(fft.fft2(passed, overwrite_x=True) * factor, overwrite_x=True)
                passed *= window[tuple(corners.T)]
            return passed

        def compiled() -> NDArray:
            with loading():
                from .compiled import through_slices
            return through_slices(waves, self.slices, corners, onward)

        return with_fallback(compiled, plain) if len(self.slices) > 1 and is_fast(side) else plain()

    def _far_field(self, waves: NDArray, descan_px: NDArray) -> NDArray:
        side = waves.shape[-1]
        if descan_px.any():
            shifts = descan_px if self.stretch is None else descan_px @ self.stretch.T
            tilts = np.exp(2j * np.pi * shifts[..., None] * np.arange(side) / side).astype("c8")
            waves = waves * tilts[:, 0, :, None] * tilts[:, 1, None, :]
        if self.stretch is None:
            waves = fft.fft2(waves, norm="ortho", overwrite_x=True)
            return fft.fftshift(waves.real**2 + waves.imag**2, axes=(1, 2))
        # Sampled twice as finely, an intensity holds all of its fringes and can be interpolated.
        fine = fft.fftshift(np.abs(fft.fft2(waves, (2 * side, 2 * side)) / side) ** 2, axes=(1, 2))
        matrix = 2 * self.stretch
        offset = side - matrix @ np.full(2, side // 2)
        frames = [ndimage.affine_transform(each, matrix, offset, (side, side)) for each in fine]
        return np.maximum(frames, 0)


def free_space(side: int, distance_px2: float) -> NDArray[np.complex64]:
    """Fresnel's exp(-i pi wavelength z k^2), for a distance of wavelength z / pixel^2."""
    k = fft.fftfreq(side)
    return np.exp(-1j * np.pi * distance_px2 * (k[:, None] ** 2 + k**2)).astype(np.complex64)


def _onward(side: int, distance_px2: float, lean_px: NDArray) -> NDArray[np.complex64]:
    """`free_space` as a factor along y and one along x, to a slice that lies `lean_px` aside.

    Seen from the columns it is the wave that moves, so no slice has to be interpolated.
    """
    k = fft.fftfreq(side)
    return np.exp(1j * np.pi * k * (2 * lean_px[:, None] - distance_px2 * k)).astype(np.complex64)


def stretch_matrix(ratio: float, angle: float) -> NDArray | None:
    """Make a disc `ratio` times as long at `angle` as across it, and keep its area."""
    if ratio == 1:
        return None
    along = np.array([np.sin(angle), np.cos(angle)])
    return ratio**0.5 * np.eye(2) + (ratio**-0.5 - ratio**0.5) * np.outer(along, along)
